"""One descent toward the joint master's optimum, which is taken up again whenever the master has grown."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...arrays import NO_INTS, Floats, Ints, or_default
from ...lp.model import Solver
from ...wind.problem import WindProblem
from ..terms import PENALTY, Samples, nearest_tail
from .interior import Descent, FuelRow, MarginRows, Point, Program
from .reading import Reading
from .rows import Statement

_MOST_VARIABLES, _MOST_SAMPLES = 4000, 20_000_000
"""Past this many columns, or margins times samples, the dense matrices take too long and too much memory."""
_PATH_BYTES, _STATION_GAIN = 200e6, 2.5
"""An iterate is kept to resume from once the error has fallen by this factor, within this much memory."""
_LEAST_POWER = 0.01
"""In typical powers of the grid: the unit of power where the errors are tiny."""
_PENALISED = 0.9
"""A price only nears the penalty from the interior. From this part on, its row counts as broken."""


@dataclass(frozen=True)
class _Station:
    """An iterate, with the names by which a larger statement finds its own rows and columns in it."""

    x: Floats
    rows: Ints
    margins: Ints
    equations: Ints
    point: Point


def fits(statement: Statement) -> bool:
    samples = len(statement.exact) * len(statement.wind.weights)
    return len(statement.moving) <= _MOST_VARIABLES and 0 < samples <= _MOST_SAMPLES


class Estimate:
    """The policy must be nodal. Power is measured in the errors' spread, and prices in the grid's typical one."""

    BACK = 400
    """A descent resumes where its error was this many times the upset. From any later point its steps are blocked."""
    ROUGH = 0.02
    """Unsettled prices count this little while no bound is drawn from them."""
    PATIENCE, FALLEN_SHORT = 30, 100
    """It ends after so many steps with no gain. If it resumed and is still this far off, it starts afresh."""

    def __init__(self, wind: WindProblem, solver: Solver) -> None:
        self._wind, self._solver = wind, solver
        self._power = max(float(np.linalg.norm(wind.signal_mw)), _LEAST_POWER * wind.grid.power_scale)
        self._money = self._power * wind.grid.price_scale
        self._samples = Samples(wind.errors @ wind.to_signal, wind.weights)
        self._path: list[_Station] = []
        self._row_sizes: dict[int, float] = {}

    def solve(self, statement: Statement, accuracy: float, upset: float, *, provable: bool) -> Reading:
        """An iterate within `accuracy`, if precision allows.

        `upset` is what the new rows and columns may be worth. For a `provable` one the prices must settle too.
        """
        while self._path and self._path[-1].point.error * self._money < self.BACK * upset:
            self._path.pop()
        resumed = bool(self._path)
        reading = self._descend(statement, accuracy / self._money, upset / self._money, provable)
        if resumed and (reading.penalised or reading.error > self.FALLEN_SHORT * accuracy):
            self._path.clear()
            reading = self._descend(statement, accuracy / self._money, 0.0, provable)
        if reading.penalised:
            self._path.clear()
        return reading

    def _descend(self, statement: Statement, accuracy: float, upset: float, provable: bool) -> Reading:
        last = self._path[-1] if self._path else None
        origin, keys = self._origin(statement, last), statement.rows.keys
        program, scale, sizes, equation_sizes = self._scaled(statement, origin)
        start = (
            None
            if last is None
            else last.point.among(
                _positions(last.rows, keys),
                _positions(last.margins, statement.exact),
                _positions(last.equations, statement.equation_rows),
            )
        )
        best, least, idle = None, np.inf, 0
        with np.errstate(all="ignore"):
            for z, point in Descent(program, self._samples, start, upset).iterates(self._solver):
                x, error = origin.copy(), max(point.error, point.full_error * (1 if provable else self.ROUGH))
                x[statement.moving] += scale * z
                station = _Station(x, keys, statement.exact, statement.equation_rows, point)
                self._remember(station)
                idle += 1
                if error < least or best is None:
                    best, least, idle, sample_prices = station, error, 0, point.samples[2].copy()
                if error < accuracy or idle > self.PATIENCE:
                    break
        assert best is not None
        point, priced, wind = best.point, slice(len(statement.priced.bound)), self._wind
        caps = wind.weights / (1 - self._levels(statement, statement.exact)[:, None])
        return Reading(
            statement,
            best.x,
            error=least * self._money,
            penalised=bool(point.prices.max() > _PENALISED * PENALTY),
            prices=(self._money * point.prices / sizes)[priced],
            binding=point.binding[priced],
            balance=self._money * point.balance / equation_sizes,
            tails=nearest_tail(sample_prices, caps) @ wind.errors,
        )

    def _remember(self, station: _Station) -> None:
        """Where memory is short, every other one of the earlier iterates is let go."""
        last, point = self._path[-1] if self._path else None, station.point
        if last and last.rows is station.rows and last.point.error < _STATION_GAIN * point.error:
            return
        self._path.append(replace(station, point=replace(point, samples=point.samples.astype(np.float32))))
        if sum(kept.point.samples.nbytes for kept in self._path) > _PATH_BYTES:
            del self._path[-2::-2]

    def _origin(self, statement: Statement, last: _Station | None) -> Floats:
        """The last iterate, or else the LP's last solution. A margin that is new starts at its true value."""
        wind, x = self._wind, np.zeros(statement.size)
        known = np.append(np.zeros(statement.first), statement.part.lp.x) if last is None else last.x
        x[: len(known)] = known
        x = np.where(statement.lower == statement.upper, statement.lower, x)
        x[statement.output] = or_default(statement.resting, x[statement.output])
        new = statement.exact[_positions(NO_INTS if last is None else last.margins, statement.exact) < 0]
        if len(new):
            directions = self._directions(statement, new, x)[0] / wind.signal_mw
            x[new] = (directions * wind.tail_means(directions, self._levels(statement, new))).sum(axis=1)
        return x

    def _directions(self, statement: Statement, margins: Ints, x: Floats) -> tuple[Floats, Floats]:
        """How some exact margins' limits move with each signal at `x`, and the slopes of that in the responses."""
        working = statement.part.margins.working
        deviations = [statement.tangents.exact[column] for column in (margins - statement.first).tolist()]
        slopes = np.array([deviation.slopes[working] for deviation in deviations])
        direct = np.array([deviation.direct for deviation in deviations]) * self._wind.signal_mw
        return direct + np.einsum(
            "kus,us->ks", slopes, x[statement.responses].reshape(len(working), -1)
        ), slopes

    def _levels(self, statement: Statement, margins: Ints) -> Floats:
        margin_of = statement.part.margin_of
        return self._wind.levels[
            [margin_of[column].limits[0] for column in (margins - statement.first).tolist()]
        ]

    def _scaled(self, statement: Statement, origin: Floats) -> tuple[Program, Floats, Floats, Floats]:
        """The program in steps from the origin, the unit of each step, and the size of each row and equation."""
        moving, rows, costs = statement.moving, statement.rows, self._wind.grid.units.costs
        unit = self._money / np.maximum(statement.cost, 1.0)
        unit[np.concatenate([statement.responses, statement.exact, statement.output])] = self._power
        scale, position = unit[moving], np.full(statement.size, -1)
        position[moving] = np.arange(len(moving))
        matrix = rows.matrix[:, moving] @ sp.diags(scale)
        equations = statement.equations[:, moving].toarray() * scale
        # A row keeps its first size, so that its slack and price carry over.
        largest = abs(matrix).max(axis=1).toarray().ravel().tolist()
        sizes = np.array(
            [
                self._row_sizes.setdefault(key, size or self._money)
                for key, size in zip(rows.keys.tolist(), largest)
            ]
        )
        equation_sizes = np.abs(equations).max(axis=1)
        equation_sizes[equation_sizes == 0] = np.inf

        output, (slope, curvature) = origin[statement.output], np.zeros((2, statement.size))
        slope[statement.output], slope[: statement.first], slope[statement.fuel] = (
            costs.linear + 2 * costs.quadratic * output,
            1.0,
            -1.0,
        )
        curvature[statement.output] = costs.quadratic
        smooth = (costs.constant + (costs.linear + costs.quadratic * output) * output).sum()
        over = smooth + origin[: statement.first].sum() - origin[statement.fuel]
        direct, slopes = self._directions(statement, statement.exact, origin)
        program = Program(
            statement.cost[moving] * scale / self._money,
            equations / equation_sizes[:, None],
            (statement.demand - statement.equations @ origin) / equation_sizes,
            sp.diags(1 / sizes) @ matrix,
            (rows.bound - rows.matrix @ origin) / sizes,
            FuelRow(
                over / self._money,
                slope[moving] * scale / self._money,
                curvature[moving] * scale**2 / self._money,
            ),
            MarginRows(
                position[statement.exact],
                origin[statement.exact] / self._power,
                direct / self._power,
                slopes,
                self._levels(statement, statement.exact),
            ),
        )
        return program, scale, sizes, equation_sizes


def _positions(known: Ints, wanted: Ints) -> Ints:
    """Where each wanted name is among the known ones, or -1."""
    order = np.argsort(known)
    at = np.append(order, -1)[np.searchsorted(known[order], wanted)]
    return np.where(np.append(known, -1)[at] == wanted, at, -1)
