"""What an iterate of the estimate says: a policy, prices, and a bound that holds however rough they are."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...arrays import Bools, Floats, Ints, clip
from ...wind.admission import Admission
from ...wind.duals import Duals
from ...wind.margin_sums import Deviation
from ...wind.problem import Policy, WindProblem
from .rows import Kind, Statement

_LEAST_SHARE = 1e-7
"""An interior point leaves traces of shares with every unit."""
_FAR = 1e3
"""A column with no bound is taken to end within this many times its value and the errors' cost. Only the rounding of
its reduced cost is multiplied by that."""


class Reading:
    """`prices` and `binding` are those of the statement's priced rows, and `tails` the exact margins' mean errors."""

    def __init__(
        self,
        of: Statement,
        x: Floats,
        *,
        error: float,
        penalised: bool,
        prices: Floats,
        binding: Bools,
        balance: Floats,
        tails: Floats,
    ) -> None:
        self._of, self._x, self._prices, self._binding = of, x, prices, binding
        self._balance, self._tails, self.working = balance, tails, of.part.margins.working
        self.penalised = penalised
        self.objective, self.error = float(of.cost @ x), error
        self.cuts, self._of_cuts = list(of.linear), of.priced.kind == Kind.CUT
        cuts = zip(self.cuts, prices[self._of_cuts].tolist(), binding[self._of_cuts].tolist())
        self.cut_prices = {name: price for name, price, binds in cuts if binds}
        units = of.wind.grid.units
        self._response = np.zeros((len(units), len(of.wind.signal_mw)))
        self._response[self.working] = x[of.responses].reshape(len(self.working), -1)
        self._output = clip(x[of.output], units.lower, units.upper)
        self._reduced = of.cost + of.priced.matrix.T @ prices - of.equations.T @ balance
        self._fuel_weight = max(float(self._reduced[of.fuel]), 0.0)

    @cached_property
    def policy(self) -> Policy:
        return Policy(self._output, _tidy(self._of.wind, self._response))

    @cached_property
    def duals(self) -> Duals:
        return self._duals(self._prices)

    def final_duals(self) -> Duals:
        """Without the traces of prices on idle rows. The LP's own duals are set to match."""
        return self._duals(self._prices * self._binding)

    def _duals(self, prices: Floats) -> Duals:
        of, part, count = self._of, self._of.part, len(self._of.limits)
        of_lp, on_limits, on_rows = of.priced[count:], prices[:count], prices[count:]
        part.lp.duals = np.zeros(len(part.lp.row_lower))
        part.lp.duals[of.equation_rows] = self._balance
        np.add.at(part.lp.duals, of.lp_rows, (2 * of_lp.side - 1) * on_rows)
        duals, sign = part.margins.duals(), 1.0 - 2 * of.sides
        tail_of = dict(zip((of.exact - of.first).tolist(), self._tails))
        tails = np.reshape(
            [tail_of[column] for column in of.nominal_margins.tolist()], (-1, self._tails.shape[1])
        )
        duals.limit[of.sides, of.limits] += on_limits
        np.add.at(duals.pull, of.limits[of.risky], (sign * on_limits)[of.risky, None] * tails)
        is_branch = of.limits >= len(of.output)
        np.subtract.at(
            duals.prices.branch, of.limits[is_branch] - len(of.output), (sign * on_limits)[is_branch]
        )

        worth = (of_lp.matrix.T @ on_rows)[of.exact].tolist()
        exact = [
            (price * tail, of.tangents.exact[at])
            for price, (at, tail) in zip(worth, tail_of.items())
            if price
        ]
        linear = list(zip(prices[self._of_cuts].tolist(), of.linear.values()))
        return part.with_outages(duals, Deviation.total(exact + linear, duals.exposure.shape))

    @cached_property
    def unit_prices(self) -> Floats:
        """For each unit, the price at which its output would be its own choice."""
        slope = self._of.wind.grid.units.costs.slope(self._output)
        return (1 - self._fuel_weight) * slope - self._reduced[self._of.output]

    def bound(self, idle: Ints, admission: Admission) -> float:
        """The Lagrangian's minimum over each column's bounds. `idle` units gain by no share."""
        of, reduced, wind = self._of, self._reduced.copy(), self._of.wind
        units, duals = wind.grid.units, self.duals
        total = self._balance @ of.demand - self._prices @ of.priced.bound
        # Each exact margin gives way to its tangent, and the fuel to its true cost.
        direct = np.array([of.tangents.exact[column].direct for column in (of.exact - of.first).tolist()])
        total += reduced[of.exact] @ (direct * self._tails).sum(axis=1)
        costs = units.costs.times(self._fuel_weight)
        total -= costs.best_profit(-reduced[of.output], units.lower, units.upper).sum()

        residual = duals.response_value + duals.pull[: len(units)] @ wind.to_signal
        gain = admission.largest_gain(residual * wind.responsive[:, None])
        gain[idle] = admission.conceded(idle)

        reduced[of.fuel] -= self._fuel_weight
        reduced[np.concatenate([of.exact, of.output, of.responses])] = 0.0
        far = _FAR * (np.abs(self._x) + wind.grid.price_scale * wind.signal_mw.sum())
        best = np.where(reduced > 0, of.lower, of.upper)
        return float(total - gain.sum() + reduced @ np.where(np.isfinite(best), best, np.copysign(far, best)))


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
