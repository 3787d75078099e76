"""What the outages add to the model: the master LP's rows for them, their terms, and the bound that they give."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Bools, Floats, Ints
from ..recourse.states import INTACT
from ..wind.duals import Duals
from ..wind.margin_sums import Deviation
from .matrices import in_use
from .outage_terms import ExactMargins, Rows
from .tangents import Tangents
from .terms import Linear

if TYPE_CHECKING:
    from .model import Model

_FAR = 1e3
"""A column with no bound is taken to end within this many times its value and the errors' cost. Only the rounding of
its reduced cost is multiplied by that."""


class _Block(NamedTuple):
    """`matrix @ columns <= bound`, over the LP's columns."""

    names: list[Hashable]
    matrix: sp.csr_matrix
    bound: Floats


class OutageRows:
    """The master's inequalities, in MW and money. The cuts come first, and the fuel last.

    The model has the dispatch and the branches already, and exact margins need no tail cuts. So those rows are
    left out. The other margins, which only cuts rest on, give way to their tangents in `cuts`.
    """

    def __init__(self, tangents: Tangents) -> None:
        part = self.part = tangents.part
        lp, dispatch, self.working = part.lp, part.margins.dispatch, part.margins.working
        self.output, self.fuel, self.responses = (
            dispatch.output,
            dispatch.fuel.column,
            part.margins.response[self.working],
        )
        of_units = self._unit_limits(tangents)
        tangents.make_exact(np.array(list(part.wanted_exact), dtype=np.int64))
        self.exact, self.deviations = (
            np.array(list(tangents.exact), dtype=np.int64),
            list(tangents.exact.values()),
        )
        self.levels = part.wind.levels[[part.margin_of[column].limits[0] for column in tangents.exact]]
        self.cuts = {name: tangents.linear(cut) for name, cut in tangents.cuts.items()}
        self.margins = np.array(list(part.margin_of), dtype=np.int64)
        self.inexact = np.setdiff1d(self.margins, self.exact)
        self.bounds = np.array([lp.upper, lp.lower])
        self.bounds[:, self.margins] = [[np.inf], [-np.inf]]

        self.priced = _stack([*self._master_rows(tangents), of_units])
        """The rows that enter the Lagrangian. It keeps the columns' bounds and the fuel cost as they are."""
        used = self.priced.matrix.getnnz(axis=0) > 0
        used[self.output] = used[self.responses] = used[self.margins] = False
        used[self.fuel] = used[self.exact] = used[tangents.kinks] = True
        self.cost, self.columns = lp.cost * used, np.flatnonzero(used & (self.bounds[1] < self.bounds[0]))
        """The LP's columns that are variables, besides the outputs and the responses."""
        sides, at = np.nonzero(np.isfinite(self.bounds[:, self.columns]))
        bounds = _block("bound", self.columns[at], sides, self._at(self.columns[at, None]), self.bounds)
        self.all = _stack([self.priced, bounds, *self._fuel_rows(tangents.kinks)])

    def _at(self, columns: Ints, values: Floats | float = 1.0) -> sp.csr_matrix:
        """A row for each row of columns."""
        count, width = columns.shape
        entries = (
            np.broadcast_to(values, columns.shape).ravel(),
            columns.ravel(),
            np.arange(count + 1) * width,
        )
        return sp.csr_matrix(entries, (count, len(self.part.lp.cost)))

    def _unit_limits(self, tangents: Tangents) -> _Block:
        wind, risky = self.part.wind, self.working[self.part.wind.levels[self.working] > 0]
        sides, units = np.repeat([0, 1], len(risky)), np.tile(risky, 2)
        margins = self.part.columns([(INTACT, *key) for key in zip(units.tolist(), sides.tolist())])
        tangents.make_exact(margins)
        entries = np.column_stack([np.ones(len(units)), 1.0 - 2 * sides])
        matrix = self._at(np.column_stack([self.output[units], margins]), entries)
        return _block("unit", units, sides, matrix, np.array([wind.upper, wind.lower]))

    def _master_rows(self, tangents: Tangents) -> list[_Block]:
        part, lp, matrix = self.part, self.part.lp, self.part.lp.matrix().tocsr()
        cuts = np.array([cut.row for cut in tangents.cuts.values()], dtype=np.int64)
        least = lp.row_lower[cuts] + [deviation.direct.sum() for deviation in self.cuts.values()]
        bounds, nominal = np.array([lp.row_upper, lp.row_lower]), part.margins
        bounds[
            :,
            [
                *nominal.dispatch.limit_rows,
                *nominal.limit_rows,
                *part.share_rows,
                *part.resting.keys() - part.covering,
            ],
        ] = np.inf
        bounds[:, matrix[:, self.inexact].getnnz(axis=1) > 0] = np.inf
        sides, others = np.nonzero(np.isfinite(bounds) & (bounds[0] != bounds[1]))
        self._lp_rows, self._lp_signs = np.append(cuts, others), np.append(np.ones(len(cuts)), 2 * sides - 1)
        return [
            _Block([("cut", name) for name in self.cuts], -matrix[cuts], -least),
            _block("row", others, sides, matrix[others], bounds),
        ]

    def _fuel_rows(self, kinks: Ints) -> list[_Block]:
        """What a unit's kinks add is at least what the first few add. `Outages` adds the quadratic terms."""
        costs = self.part.wind.grid.units.costs
        real = costs.jumps > 0
        units, position = np.nonzero(real)[0], np.cumsum(real.any(axis=1)) - 1
        slopes = np.cumsum(costs.jumps, axis=1)[real]
        offsets = np.cumsum(costs.jumps * np.where(real, costs.kinks, 0.0), axis=1)[real]
        columns = np.column_stack([self.output[units], kinks[position[units]]])
        of_kinks = self._at(columns, np.column_stack([slopes, -np.ones(len(units))]))
        total = self._at(
            np.r_[self.output, kinks, self.fuel][None], np.r_[costs.linear, np.ones(len(kinks)), -1]
        )
        return [
            _Block([("kink", at) for at in range(len(units))], of_kinks, offsets),
            _Block(["fuel"], total, -costs.constant.sum(keepdims=True)),
        ]

    def tangent_slopes(self) -> sp.csr_matrix:
        """The entries of the responses, which only the cuts have."""
        slopes = self.part.response_slopes(list(self.cuts.values()), self.working)
        matrix = self._at(np.tile(self.responses.ravel(), (len(slopes), 1)), slopes)
        matrix.resize(self.all.matrix.shape)
        return matrix

    def set_duals(self, prices: Floats) -> None:
        """Make the prices the LP's own duals, from which its parts take theirs."""
        lp = self.part.lp
        lp.duals = np.zeros(len(lp.row_lower))
        np.add.at(lp.duals, self._lp_rows, self._lp_signs * prices[: len(self._lp_rows)])


def _block(kind: str, index: Ints, sides: Ints, matrix: sp.csr_matrix, bounds: Floats) -> _Block:
    """`bounds` has a row of upper bounds and one of lower bounds."""
    sign = 1.0 - 2 * sides
    names: list[Hashable] = [(kind, *name) for name in zip(index.tolist(), sides.tolist())]
    return _Block(names, sp.diags(sign) @ matrix, sign * bounds[sides, index])


def _stack(blocks: list[_Block]) -> _Block:
    names, matrices, bounds = zip(*blocks)
    return _Block([name for own in names for name in own], sp.vstack(matrices, "csr"), np.concatenate(bounds))


class Outages:
    """Scales the rows and adds them to a model. The fuel is among their columns, so the objective is linear."""

    def __init__(self, rows: OutageRows, model: Model) -> None:
        x, count, self._rows = model.x, len(model.working), rows
        self._x, self._free, self._worth = x, in_use(len(x), count, x.shape[1]), model.power * model.money
        columns = np.zeros(x.shape, dtype=np.int64)
        columns[:, 0], columns[:count, 1:] = np.append(rows.output[model.units], rows.columns), rows.responses
        self._moving = columns[self._free]
        # An LP column is its origin, plus its unit times an entry of x.
        self._origin = np.where(rows.bounds[0] == rows.bounds[1], rows.bounds[0], 0.0)
        self._unit = unit = self._worth / np.maximum(rows.cost, 1.0)
        self._origin[rows.output] = model.start
        unit[rows.output] = unit[rows.responses] = unit[rows.margins] = model.power
        self.objective = Linear((rows.cost * unit / self._worth)[columns] * self._free)
        if not model.earlier:
            solution = np.pad(rows.part.lp.x, (0, len(unit) - len(rows.part.lp.x)))
            x[len(model.units) :, 0] = (solution / unit)[rows.columns]
        margins = len(model.units) + np.searchsorted(rows.columns, rows.exact)
        slopes = self._start_margins(model, margins)
        term, self._cvars = self._add_rows(model), None
        self.limits = term.limits
        if names := [("margin", column) for column in rows.exact.tolist()]:
            if resumed := model.resumed(names):
                resumed = replace(resumed, prices=np.maximum(term.gradient()[margins, 0], resumed.barrier))
            exact = ExactMargins(x, margins, *slopes, rows.levels, model.samples, resumed)
            self._cvars = exact.cvars
            model.add(exact, names, exact.cvars)

    def _start_margins(self, model: Model, margins: Ints) -> tuple[Floats, Floats]:
        """Those that are new start at their true value. Returns the direct part and the slopes of all."""
        rows, wind = self._rows, model.problem
        shape = len(margins), len(model.working), len(wind.sources)
        direct = (
            np.reshape([part.direct for part in rows.deviations], shape[::2]) * wind.signal_mw / model.power
        )
        slopes = np.reshape([part.slopes[model.working] for part in rows.deviations], shape)
        new = np.flatnonzero(
            [not model.earlier or model.variables[at] not in model.earlier.x for at in margins]
        )
        along = (direct + np.einsum("kus,us->ks", slopes, model.x[: shape[1], 1:]))[new] / wind.signal_mw
        model.x[margins[new], 0] = (along * wind.tail_means(along, rows.levels[new])).sum(axis=1)
        return direct, slopes

    def _add_rows(self, model: Model) -> Rows:
        """A row's size leaves out its tangents, so that its slack and price carry over when those move."""
        rows, origin, unit, moving = self._rows, self._origin, self._unit, self._moving
        names, matrix, bound = rows.all
        sizes = abs(matrix @ sp.diags(unit)).max(axis=1).toarray().ravel()
        sizes = self._sizes = np.where(sizes > 0, sizes, self._worth)
        room, quadratic = bound - matrix @ origin, np.zeros(len(origin))
        quadratic[rows.output] = model.problem.grid.units.costs.quadratic
        room[-1] -= quadratic @ origin**2
        curve = np.array([2 * origin, unit]) * quadratic * unit / sizes[-1]
        scaled = sp.diags(1 / sizes) @ (matrix + rows.tangent_slopes())[:, moving] @ sp.diags(unit[moving])
        term = Rows(model.x, self._free, scaled, room / sizes, curve[:, moving], model.resumed(names))
        model.add(term, names)
        return term

    def read(self) -> OutageEstimate:
        rows, values, priced = self._rows, self._origin.copy(), slice(len(self._rows.priced.bound))
        values[self._moving] += self._unit[self._moving] * self._x[self._free]
        prices = self._worth * self.limits.price[0] / self._sizes
        tails = list(self._cvars.tail_weights() @ rows.part.wind.errors) if self._cvars else []
        return OutageEstimate(rows, values, prices[priced], self.limits.binding()[0, priced], tails)


class OutageEstimate:
    """Whatever the prices, the objective is at least `offset`, plus `costs` of the outputs, plus a slope in the shares.

    For that, the fuel gives way to its true cost, and each exact margin to its tangent at its tail's mean error.
    """

    def __init__(
        self, rows: OutageRows, values: Floats, prices: Floats, binding: Bools, tails: list[Floats]
    ) -> None:
        self.rows, self.prices, self.binding_prices, self._tails = rows, prices, prices * binding, tails
        self.cut_prices = {
            name: price for name, price in zip(rows.cuts, self.binding_prices.tolist()) if price
        }
        self.objective, wind = float(rows.cost @ values), rows.part.wind
        reduced, worth = rows.cost + rows.priced.matrix.T @ prices, self._worth(prices)
        on_fuel = max(reduced[rows.fuel], 0.0)
        costs = wind.grid.units.costs.times(on_fuel)
        self.costs = replace(costs, linear=costs.linear + reduced[rows.output])
        direct = sum(price * part.direct @ tail for price, part, tail in zip(worth, rows.deviations, tails))
        reduced[rows.fuel] -= on_fuel
        reduced[rows.output] = reduced[rows.inexact] = 0.0
        reduced[rows.exact] -= worth
        far = _FAR * (np.abs(values) + wind.grid.price_scale * wind.signal_mw.sum())
        best = np.where(reduced > 0, rows.bounds[1], rows.bounds[0])
        best = np.where(np.isfinite(best), best, np.copysign(far, best))
        self.offset = float(direct - prices @ rows.priced.bound + reduced @ best)

    def _worth(self, prices: Floats) -> Floats:
        """Of a MW of each exact margin."""
        return np.maximum((self.rows.priced.matrix.T @ prices)[self.rows.exact], 0.0)

    def added_to(self, nominal: Duals, prices: Floats) -> Duals:
        """Add what the margins make each share worth, at these prices of the rows."""
        exact = zip(self._worth(prices).tolist(), self._tails, self.rows.deviations)
        parts = [(price * tail, deviation) for price, tail, deviation in exact if price]
        total = Deviation.total(
            [*parts, *zip(prices.tolist(), self.rows.cuts.values())], nominal.exposure.shape
        )
        return self.rows.part.with_outages(nominal, total)
