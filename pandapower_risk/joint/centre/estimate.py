"""The joint master with exact CVaRs in place of its tail cuts.

Its solution is a policy to hold, and its duals name for each margin the one tail that matters. It is never
trusted: the plan and the bound both come from the LP.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...arrays import Bools, Floats, Ints, clip
from ...lp.model import Solver
from ...wind.centre.terms import Cvars, Samples
from ...wind.problem import Policy, WindProblem
from ..outage_margins import OutageMargins
from ..policy_margins import PolicyMargins
from .interior import MarginRows, iterates
from .scaling import Steps, scaled

_MOST_VARIABLES, _MOST_SAMPLES = 4000, 20_000_000
"""Past this many columns, or margins times samples, the dense matrices take too long and too much memory."""
_LEAST_PRICE = 1e-9
"""In typical prices. A margin that is worth less needs no cut."""
_LEAST_SHARE = 1e-7
"""An interior point leaves traces of shares with every unit."""
_LEAST_POWER = 0.01
"""In typical powers of the grid: the unit of power where the errors are tiny."""


@dataclass(frozen=True)
class _Limits:
    """Nominal limits, each in one direction: `sign * value + margin <= sign * bound`."""

    limits: Ints
    sign: Floats
    bound: Floats
    margin: Ints
    """Its column, where it has one."""

    def __getitem__(self, some: Bools) -> _Limits:
        return _Limits(self.limits[some], self.sign[some], self.bound[some], self.margin[some])


class Estimate:
    """Made right after a solve of the LP, from whose solution it is measured. The policy must be nodal.

    Of the margins after outages, the `exact` ones are CVaRs. The `linear` ones keep their tails under `near`.
    """

    def __init__(self, part: OutageMargins, exact: Ints, linear: Ints, near: PolicyMargins) -> None:
        self._part, self._exact, self._linear, self._near = part, exact, linear, near
        margins, wind, lp = self._margins, self._wind, self._lp = part.margins, part.wind, part.lp
        self._power = max(float(np.linalg.norm(wind.signal_mw)), _LEAST_POWER * wind.grid.power_scale)
        limits = np.tile(np.append(margins.working, margins.units + margins.branches), 2)
        sides = np.repeat([0, 1], len(limits) // 2)
        own = np.array([part.of_unit(*key) for key in zip(limits.tolist(), sides.tolist())], dtype=np.int64)
        nominal = _Limits(
            limits, 1.0 - 2 * sides, np.where(sides, wind.lower[limits], wind.upper[limits]), own
        )
        nominal = nominal[np.isfinite(nominal.bound) & (wind.levels[limits] > 0)]
        # Where a unit's margin is a column already, its nominal limit is a plain row.
        has_column = np.isin(nominal.margin, exact)
        self._plain, self._nominal = nominal[has_column], nominal[~has_column]

        self._live = np.isfinite(lp.row_lower) | np.isfinite(lp.row_upper)
        self._live[margins.share_rows] = self._live[part.share_rows] = False
        self._matrix, self._responses = lp.matrix()[self._live], margins.response[margins.working].ravel()
        moves = (lp.lower < lp.upper) & (self._matrix.getnnz(axis=0) > 0)
        moves[self._responses] = moves[linear] = False
        moves[margins.value[nominal.limits]] = moves[exact] = True
        self._columns = np.append(self._responses, np.flatnonzero(moves))
        self._position = np.full(len(moves), -1)
        self._position[self._columns] = np.arange(len(self._columns))

    @property
    def fits(self) -> bool:
        cvars = len(self._nominal.limits) + len(self._exact)
        return len(self._columns) <= _MOST_VARIABLES and 0 < cvars * len(self._wind.weights) <= _MOST_SAMPLES

    def solve(self, accuracy: float, solver: Solver) -> tuple[Policy, float]:
        """Its policy and about the least objective, within `accuracy`. Its cuts replace those after outages."""
        lp, wind, margins, units = self._lp, self._wind, self._margins, self._wind.grid.units
        in_mw = np.isin(self._columns, np.concatenate([self._responses, self._exact, margins.value]))
        program, scale, money = scaled(self._steps(), in_mw, self._power)
        with np.errstate(all="ignore"):
            for found in iterates(
                program, self._cvars(), Samples(wind.errors @ wind.to_signal, wind.weights), solver
            ):
                if found.error * money < accuracy:
                    break
        self._replace_cuts(found.cvars)
        x = lp.x.copy()
        x[self._columns] += found.z * scale
        response = np.zeros((len(units), len(wind.signal_mw)))
        response[margins.working] = x[margins.response[margins.working]]
        policy = Policy(clip(x[margins.dispatch.output], units.lower, units.upper), _tidy(wind, response))
        return policy, float(lp.cost @ x - margins.size_cost - found.error * money)

    def _room(self, of: _Limits) -> Floats:
        return of.sign * (of.bound - self._lp.x[self._margins.value[of.limits]])

    def _steps(self) -> Steps:
        """The LP's rows with the linear margins substituted, then the plain nominal limits."""
        lp, part, plain, columns = self._lp, self._part, self._plain, self._columns
        tangents = part.deviations(self._linear, part.measure(self._linear, self._near)[1])
        slopes, on_linear = (
            part.response_slopes(tangents, self._margins.working),
            self._matrix[:, self._linear],
        )
        x = lp.x.copy()
        x[self._linear] = [tangent.direct.sum() for tangent in tangents] + slopes @ x[self._responses]
        through_linear = sp.csr_matrix(on_linear @ slopes)
        through_linear.resize(on_linear.shape[0], len(columns))
        count, activity = len(plain.limits), self._matrix @ x
        at = (
            np.tile(np.arange(count), 2),
            self._position[np.append(self._margins.value[plain.limits], plain.margin)],
        )
        limits = sp.csr_matrix((np.append(plain.sign, np.ones(count)), at), (count, len(columns)))
        return Steps(
            lp.cost[columns],
            sp.vstack([self._matrix[:, columns] + through_linear, limits], format="csr"),
            np.append(lp.row_lower[self._live] - activity, np.full(count, -np.inf)),
            np.append(lp.row_upper[self._live] - activity, self._room(plain) - x[plain.margin]),
            (lp.lower - x)[columns],
            (lp.upper - x)[columns],
        )

    def _cvars(self) -> MarginRows:
        """The nominal limits, then the exact margins."""
        wind, margins, working, nominal = self._wind, self._margins, self._margins.working, self._nominal
        shape, is_branch = (len(working), len(wind.sources)), nominal.limits >= margins.units
        weights = (nominal.limits[:, None] == working).astype(float)
        weights[is_branch] = wind.grid.unit_factors(nominal.limits[is_branch] - margins.units)[:, working]
        after = self._part.deviations(self._exact, [np.ones((1, shape[1]))] * len(self._exact))
        slopes = np.array(
            [
                *(np.broadcast_to(-row[:, None], shape) for row in nominal.sign[:, None] * weights),
                *(part.slopes[working] for part in after),
            ]
        )
        direct = np.vstack(
            [nominal.sign[:, None] * wind.direct[nominal.limits], *(part.direct for part in after)]
        )
        direct = direct * wind.signal_mw + np.einsum(
            "kus,us->ks", slopes, self._lp.x[self._responses].reshape(shape)
        )
        limits = [
            *nominal.limits,
            *(self._part.margin_of[column].limits[0] for column in self._exact.tolist()),
        ]
        return MarginRows(
            self._position[np.append(margins.value[nominal.limits], self._exact)],
            np.append(-nominal.sign, np.ones(len(after))),
            np.append(self._room(nominal), self._lp.x[self._exact]) / self._power,
            direct / self._power,
            slopes,
            wind.levels[limits],
        )

    def _replace_cuts(self, cvars: Cvars) -> None:
        count, priced = len(self._nominal.limits), cvars.price > _LEAST_PRICE
        nominal, after = np.split(cvars.tail_weights() @ self._wind.errors, [count])
        self._margins.drop_idle_cuts()
        self._margins.add_cuts(self._nominal.limits[priced[:count]], nominal[priced[:count]])
        self._margins.add_cuts(self._plain.limits, after[np.searchsorted(self._exact, self._plain.margin)])
        self._part.drop_cuts()
        self._part.add_cuts(self._exact[priced[count:]], list(after[priced[count:], None]))


def _tidy(wind: WindProblem, response: Floats) -> Floats:
    """Shares without traces, that balance, and whose margins fit each unit's range to the last digit."""
    span = wind.grid.units.upper - wind.grid.units.lower
    response = response * (np.abs(response / wind.signal_mw).max(axis=1, keepdims=True) > _LEAST_SHARE)
    used = wind.margins_along(response @ wind.to_signal.T, np.arange(len(span))).sum(axis=0)
    response *= np.minimum(span / np.maximum(used, 1e-300), 1.0)[:, None]
    # What is missing goes to units that have both a share and range to spare.
    spare = np.maximum(span - used, 0.0) ** 2 / np.maximum(span, 1e-300)
    weighted = wind.supply * np.minimum(spare, np.abs(response).sum(axis=1))
    response += (
        weighted.T @ np.linalg.pinv(weighted @ wind.supply.T) @ (wind.signal_demand - wind.supply @ response)
    )
    return response @ wind.to_signal.T
