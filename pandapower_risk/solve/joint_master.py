"""The joint master, which is itself a wind study. It is solved with the shares free, or with them held."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..diagnosis.nominal import economic_dispatch
from ..model.margins.after_outages import OutageMargins
from ..settings import Settings
from ..wind.duals import Duals
from ..wind.policy_margins import PolicyMargins
from ..wind.problem import Policy
from .bias import Bias
from .repair import Repair
from .security_search import NoSecureDispatch
from .working_set import WorkingSet


@dataclass(frozen=True)
class Relaxed:
    """A solution whose margins may be understated, and the outsiders that could lower its objective."""

    policy: Policy
    objective: float
    entering: Ints

    @property
    def bound(self) -> float:
        return -np.inf if len(self.entering) else self.objective


@dataclass(frozen=True)
class Held:
    """A solution that keeps every margin."""

    output: Floats
    margins: PolicyMargins
    objective: float


class JointMaster:
    def __init__(self, after_outages: OutageMargins, settings: Settings) -> None:
        self.after_outages, self.margins, self.wind = after_outages, after_outages.margins, after_outages.wind
        self.model, self.lp, grid = after_outages.model, after_outages.lp, self.wind.grid
        forecast = economic_dispatch(grid, settings.solver)
        self.working_set, self._repair = (
            WorkingSet(self.wind, forecast),
            Repair(self.wind, self.margins.dispatch),
        )
        size = max(abs(forecast.lp.objective), grid.price_scale * grid.power_scale)
        self.bias = Bias.within(settings.tol, self.wind, size)
        self.margins.price_size(self.bias.on_size)
        self.working_set.open(self.margins)

    def solve_freely(self) -> Relaxed:
        while not self.model.solve():
            if not self.working_set.widen(self.margins):
                raise NoSecureDispatch
        return self._relaxed()

    def _relaxed(self) -> Relaxed:
        duals, noise = self.after_outages.duals(), self.bias.noise(self.wind)
        entering = self.working_set.promising(self.margins, duals, self.unit_prices(), noise)
        return Relaxed(self.margins.policy(), self.lp.objective - self.margins.size_cost, entering)

    def tighten_nominal(self, policy: Policy, entering: Ints, steadier: Policy | None = None) -> bool:
        """Cut off what a policy breaks in the nominal state, and admit units. False if there is nothing."""
        added = self.margins.separate(policy, self.wind.excess(policy), steadier or policy)
        if len(entering):
            self.margins.admit(entering)
        return bool(added or len(entering))

    @contextmanager
    def holding(self, held: PolicyMargins) -> Iterator[None]:
        """Within this block the margins are constants, and the LP's own shares have no effect.

        Fixing those columns would leave many rows alike, on which the simplex method stalls.
        """
        lp, rows = self.lp, np.append(self.margins.cut_rows, self.after_outages.share_rows)
        bounds = lp.row_lower[rows], lp.row_upper[rows]
        lp.set_row_bounds(rows, -np.inf, np.inf)
        self.margins.price_size(0.0)
        try:
            with self.after_outages.holding(held):
                yield
        finally:
            lp.set_row_bounds(rows, *bounds)
            self.margins.price_size(self.bias.on_size)
            self.margins.dispatch.restrict(self.wind.lower, self.wind.upper)

    def solve_while_held(self, held: PolicyMargins) -> Held | None:
        policy = self._repair.policy_near(Policy(np.zeros(len(held.shares)), held.shares), 0.0)
        return None if policy is None else Held(policy.output, held, self.lp.objective)

    def solve_held(self, held: PolicyMargins) -> Held | None:
        """The best outputs for these shares, if there are any."""
        with self.holding(held):
            return self.solve_while_held(held)

    def proved_bound(self) -> tuple[float, Duals, Ints]:
        """The master without bias, less what the outsiders could gain; its duals; and those to admit."""
        self.margins.price_size(0.0)
        if not self.model.solve():
            self.solve_freely()
        objective, duals = self.lp.objective, self.after_outages.duals()
        gain, wanted = self.working_set.gain(self.margins, duals, self.unit_prices())
        self.margins.price_size(self.bias.on_size)
        return objective - gain, duals, wanted

    def weaken_bias(self) -> None:
        self.bias = self.bias.weaker()
        self.margins.price_size(self.bias.on_size)

    def unit_prices(self) -> Floats:
        dispatch = self.margins.dispatch
        return dispatch.fuel.offered_prices(dispatch.solution())


@dataclass(frozen=True)
class Shares:
    """What a search for the shares ends with. `bound` is the master's own, and not yet proved."""

    held: Held
    bound: float
    exact: bool = False
    """Whether nothing could be added that the master's solution breaks."""
    provable: bool = True
    """Whether it is fine enough to end the search with."""
