"""The master where there are forecast errors. It is solved with the shares free, or with them held.

Tail cuts understate a margin, so the free master gives a bound, and as a rule no plan. With the shares held every
margin is a constant, which gives a plan. Tail cuts end after finitely many rounds, and are quick while the shares are
few. Where they are many, an interior-point estimate takes over.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from ...arrays import Ints
from ...errors import NotConvergedError
from ...model.horizon import Horizon
from ...model.margins.held import HeldMargins
from ...model.security.part import Binding
from ...model.statement import HorizonModel, StepParts, state_plain
from ...recourse.states import Trial
from ...settings import Settings
from ...wind.duals import Duals
from ...wind.policy_margins import margins_of, policy_of
from ..loop import EXACT
from ..master import Master, NoPlan, Proposal, Searching
from ..plan import Decisions, StepPrices
from ..step import SearchStep
from .estimate import EstimatedShares, WithOutages, WithoutOutages
from .step import StepShares


class SharesMaster(Master):
    WIDEST_GAP, TAILS_SHARE = 1e-3, 0.2
    """Recourse is next solved once tail cuts leave this share of the gap, which is taken to be at most the first."""
    MOST_ROUNDS, HOPELESS = 30, 2000
    """After the first, new recourse cuts tell more than finer tails. After the second, no policy will be found."""

    def __init__(
        self, horizon: Horizon, decisions: Decisions, parts: HorizonModel[SearchStep], settings: Settings
    ) -> None:
        super().__init__(horizon, decisions, parts)
        plain = state_plain(horizon, settings.solver, decisions.on)
        if not plain.model.solve():
            raise NoPlan
        self._plain_cost = self.money(plain.model.lp.objective)
        self.windy = {
            at: StepShares(step.after_outages, plain.steps[at].dispatch, settings.tol)
            for at, step in enumerate(self.steps)
            if step.after_outages
        }
        self._has_outages = any(step.problem.outages for step in self.steps)
        self._few_tails = self._has_outages and all(
            len(own.wind.signal_mw) == 1 for own in self.windy.values()
        )
        """With one signal a few tails make every margin exact, which is sooner done than holding the shares."""
        # With no outages, held shares need none of the master's rows, and the plain dispatch is far smaller.
        self._held_parts: HorizonModel[StepParts] = parts if self._has_outages else plain
        self._held = {
            at: HeldMargins(self._held_parts.steps[at].dispatch, own.wind) for at, own in self.windy.items()
        }
        self._duals: dict[int, Duals] = {}
        self._holding: list[Trial] = []
        self._estimate: EstimatedShares | None = None
        if horizon.is_one_period and self.windy[0].margins.is_cut_master:
            self._estimate = (WithOutages if self._has_outages else WithoutOutages)(self, settings)
        self.begin(horizon.alpha)

    def begin(self, alpha: float) -> None:
        super().begin(alpha)
        # By Jensen's inequality no policy costs less than the forecast alone, unless an outage's saving counts.
        if not any(step.problem.savings_count(alpha) for step in self.steps):
            self.lower = self._plain_cost
        if self._estimate:
            self._estimate.begin()

    @property
    def _in_charge(self) -> EstimatedShares | None:
        """The estimate, if the last proposal was its own."""
        return self._estimate if self._estimate and self._estimate.found else None

    def propose(self, search: Searching) -> Proposal | None:
        self.grows, self.provable, self.polishing_rounds = True, True, 0
        proposal = self._estimate.propose(search) if self._estimate else None
        return proposal if self._in_charge else self._propose_by_tails(search)

    def _propose_by_tails(self, search: Searching) -> Proposal | None:
        """Cut until the best held objective is near the bound. With no recourse to wait for, that is one round."""
        best = None
        self.polishing_rounds = Master.polishing_rounds if self._has_outages else self.MOST_ROUNDS
        for rounds in range(1, self.HOPELESS):
            if (free := self.solve_freely(search)) is None:
                return None
            self.model.prune(self.CUT_PATIENCE)
            is_plan = self._tighten(free)
            if self._few_tails and self.grows and not is_plan:
                continue
            proposal = free if is_plan else self.solve_held(free.trials)
            for at, own in self.windy.items() if proposal and not is_plan else ():
                own.after_outages.cut_priced(margins_of(free.trials[at]))
            if not (self.grows and self._has_outages):
                return proposal
            if proposal and (best is None or proposal.objective < best.objective):
                best = proposal
            gap = min(search.gap(search.upper, self.bound), self.WIDEST_GAP)
            near = best and search.gap(best.objective, self.bound) <= max(self.TAILS_SHARE * gap, EXACT)
            if near or (best and rounds >= self.MOST_ROUNDS):
                if self._estimate:
                    self._estimate.observe_tails(rounds)
                return best
        raise NotConvergedError(
            "The risk levels leave no room to spare at working precision. Lower beta or gamma slightly."
        )

    def solve_freely(self, search: Searching | None = None) -> Proposal | None:
        """Its margins may be understated. None if an estimate has taken over from the `search` meanwhile."""
        for own in self.windy.values():
            # Not before, since an estimate may make the shares' columns needless.
            if not len(own.margins.working):
                own.widen()
        while (objective := self.solve(self.parts)) is None:
            if not sum(own.widen() for own in self.windy.values()):
                raise NoPlan
            if search and self._estimate and self._estimate.takes_over(search):
                return None
        tie_break = self.horizon.hours * sum(own.tie_break_cost() for own in self.windy.values())
        return Proposal([step.solution() for step in self.steps], self.parts.values(), objective - tie_break)

    def _tighten(self, free: Proposal) -> bool:
        """Add what a free solution lacks, and note its bound. Returns whether it is a plan as it stands."""
        entering = {at: own.entering() for at, own in self.windy.items()}
        # With many signals these rows pile up into LPs that the solver cannot settle.
        eager = self.windy if self._few_tails else ()
        ranges = sum(self.steps[at].security.separate_ranges(free.trials[at]) for at in eager)
        found = [own.separate(free.trials[at]) for at, own in self.windy.items()]
        self.bound = -np.inf if self._admit(entering) else free.objective
        self.grows = self.bound == -np.inf or ranges > 0 or any(added for added, _ in found)
        return not ranges and all(is_plan for _, is_plan in found)

    def _admit(self, units: dict[int, Ints]) -> bool:
        for at, own in units.items():
            self.windy[at].margins.admit(own)
        return any(map(len, units.values()))

    def solve_held(self, trials: list[Trial]) -> Proposal | None:
        """The best dispatch for the trials' shares, if there is any."""
        with self.holding(trials):
            return self.propose_dispatch()

    @contextmanager
    def holding(self, trials: list[Trial]) -> Iterator[None]:
        self._holding = trials
        with ExitStack() as stack:
            for at, own in self.windy.items():
                stack.callback(self._held[at].release)
                self._held[at].hold(policy_of(trials[at]))
                if self._has_outages:
                    stack.callback(own.set_tie_break, True)
                    own.set_tie_break(False)
                    stack.enter_context(own.after_outages.holding(margins_of(trials[at])))
            yield

    def propose_dispatch(self) -> Proposal | None:
        parts, held = self._held_parts, self._held.values()
        objective = self.solve(parts) if all(own.fits for own in held) else None
        if objective is None or not all(own.fits for own in held):
            return None
        found = zip(self.steps, parts.steps, self._holding)
        trials = [step.trial(own.dispatch.solution(), trial.margins) for step, own, trial in found]
        return Proposal(trials, parts.values(), objective)

    def raise_bound(self) -> dict[int, Ints]:
        """The master without tie-break, less what the outsiders could gain. Returns those that stand in its way."""
        if estimate := self._in_charge:
            bound, duals, wanted = estimate.proved_bound()
            self.lower, self._duals = max(self.lower, self.money(bound)), {0: duals}
            return {0: wanted}
        for own in self.windy.values():
            own.set_tie_break(False)
        while (objective := self.solve(self.parts)) is None:
            self.solve_freely()
        self._duals = {at: own.after_outages.duals() for at, own in self.windy.items()}
        gains = {at: own.outsiders_gain() for at, own in self.windy.items()}
        self.lower = max(self.lower, objective - self.horizon.hours * sum(gain for gain, _ in gains.values()))
        for own in self.windy.values():
            own.set_tie_break(True)
        return {at: wanted for at, (_, wanted) in gains.items()}

    def prove(self) -> bool:
        if self._admit(self.raise_bound()):
            self.bound, self.grows = -np.inf, True
            return False
        return True

    def sharpen(self) -> bool:
        self.bound = min(self.bound, self.lower)
        if estimate := self._in_charge:
            estimate.sharpen()
        return sum(own.weaken_tie_break() for own in self.windy.values()) > 0

    def step_prices(self, at: int) -> StepPrices:
        if at not in self.windy:
            return super().step_prices(at)
        duals, binding = self._duals[at], Binding()
        if self.steps[at].problem.outages:
            nodal, binding = self.steps[at].security.prices()
            duals = replace(duals, prices=replace(duals.prices, security=nodal.security))
        return StepPrices(duals.prices, binding, duals)
