"""The shares of one period by an interior-point estimate, where tail cuts would close in slowly."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...arrays import NO_INTS, Ints
from ...interior.estimate import Estimate
from ...interior.estimator import MANY_SHARES, Estimator
from ...interior.tangents import Tangents
from ...recourse.states import Trial
from ...settings import Settings
from ...wind.duals import Duals
from ...wind.policy_margins import PolicyMargins, policy_of
from ...wind.problem import Policy
from ...wind.shares import shares_by_range
from ..master import Proposal, Searching
from .feasibility import require_feasible

if TYPE_CHECKING:
    from .master import SharesMaster


class EstimatedShares(ABC):
    """It stands in for the master's tail cuts. Its costs are by the hour, like the LP's."""

    def __init__(self, master: SharesMaster, settings: Settings) -> None:
        self._master, self._settings, self._shares = master, settings, master.windy[0]
        self._wind, self._margins = self._shares.wind, self._shares.margins
        self.found: Estimate | None = None
        """The estimate behind the last proposal. None if tail cuts had the turn."""

    @abstractmethod
    def propose(self, search: Searching) -> Proposal | None:
        """Where it sets `found`, it sets the master's bound too."""

    @abstractmethod
    def proved_bound(self) -> tuple[float, Duals, Ints]:
        """With the prices that prove it, and the outsiders that stand in the way of a better one."""

    def begin(self) -> None:
        self.found = None

    def takes_over(self, search: Searching) -> bool:
        """The master was infeasible, and has been given more units. True if an estimate has made it needless."""
        return False

    def observe_tails(self, rounds: int) -> None:  # noqa: B027
        """Tail cuts have taken so many rounds for one proposal."""

    def sharpen(self) -> None:  # noqa: B027
        """A proof has failed."""


class WithoutOutages(EstimatedShares):
    """One descent goes all the way. If that does not close the gap, the master gets its tails."""

    def __init__(self, master: SharesMaster, settings: Settings) -> None:
        super().__init__(master, settings)
        self._estimator = Estimator(self._wind, self._shares.forecast, settings)
        self._patience, self._lower = self._estimator.patience(len(self._shares.next_units())), -np.inf

    def propose(self, search: Searching) -> None:
        """Its plans go straight to the search, which may be stopped in the middle of a descent."""
        self._patience, self.found = self._patience - 1, None
        if self._patience < 0:
            self._descend(search)

    def takes_over(self, search: Searching) -> bool:
        if len(self._margins.working) * len(self._wind.signal_mw) > MANY_SHARES:
            self._descend(search)
        return self.found is not None

    @np.errstate(all="ignore")
    def _descend(self, search: Searching) -> None:
        master, estimator, tol, last = self._master, self._estimator, self._settings.tol, None
        if search.incumbent is None and self._lower == -np.inf:
            self._offer(Policy(self._shares.forecast, shares_by_range(self._wind)), search)
        for candidate in estimator.candidates(
            self._margins.working if len(self._margins.working) else self._shares.next_units()
        ):
            found, self._lower = candidate.estimate, candidate.lower
            master.lower = max(master.lower, master.money(candidate.lower))
            last = found if candidate.converged else last
            # A bound above the estimate's own cost shows that it breaks a limit, even if none pays its whole penalty.
            suspect = found.infeasible or search.gap(candidate.lower, found.objective) > tol
            if candidate.converged and suspect and search.incumbent is None:
                require_feasible(estimator.seed(self._margins, found), self._settings.solver)
            final = candidate.converged or (
                candidate.last and search.gap(found.objective, candidate.lower) <= tol
            )
            if final or search.incumbent is None or self._settings.keep:
                self._offer(found.policy, search)
            if final and search.gap(search.upper, master.money(candidate.lower)) <= tol:
                self.found, master.bound = found, master.money(candidate.lower)
                return
        if last:
            estimator.seed(self._margins, last)

    def _offer(self, policy: Policy, search: Searching) -> None:
        trial = self._master.steps[0].trial(
            policy.output, self._shares.after_outages.of_policy(policy.shares)
        )
        if self._wind.balances(policy.shares) and (held := self._master.solve_held([trial])):
            search.consider(held)

    def proved_bound(self) -> tuple[float, Duals, Ints]:
        assert self.found is not None
        return self._lower, self.found.duals, NO_INTS


class WithOutages(EstimatedShares):
    """The descent pauses for each round of recourse cuts."""

    FEW_SHARES, TAIL_ROUNDS = 40, 25
    """With up to this many shares, tail cuts are used for as long as they need no more rounds than this."""
    WARM_UP_ROUNDS = 10
    """A few rounds of tail cuts find most of the units that the nominal state needs."""
    MOST_CHANGE, PAUSE = 1e-2, 0.2
    """New cuts are worth what the last plan cost beyond its estimate, and at most this share of the objective.
    The descent pauses for the next ones once its error is this share of that."""
    LAST_PAUSE, LAST_SHARE = 5, 0.03
    """A pause within this many times tol is put off until this share of tol, where the bound can be proved."""
    PATIENCE = 10
    """So many rounds may fail to halve the gap. Tail cuts, which always end, then take a turn."""
    ATTEMPTS, SHARPER = 10, 10
    """A policy that is not feasible is sought again: with the limits that it broke, or else this much finer."""
    FALLEN_SHORT = 100
    """A descent that ends this many times above the error wanted has failed."""

    def __init__(self, master: SharesMaster, settings: Settings) -> None:
        super().__init__(master, settings)
        wind = self._wind
        # With one signal a margin has just two tails.
        self._possible = not wind.participation and len(wind.sources) > 1 and bool(wind.levels.any())
        shares = wind.responsive.sum() * len(wind.sources)
        self.in_use = bool(self._possible and shares > self.FEW_SHARES)

    @cached_property
    def _tangents(self) -> Tangents:
        return Tangents(self._shares.after_outages)

    @cached_property
    def _estimator(self) -> Estimator:
        shares, trial = self._shares, self._solve_freely()
        for _ in range(self.WARM_UP_ROUNDS if len(self._margins.outsiders) else 0):
            entering = shares.entering()
            shares.separate(trial)
            self._margins.admit(entering)
            trial = self._solve_freely()
            if not len(shares.entering()):
                break
        estimator = Estimator(self._wind, trial.output, self._settings, self._tangents)
        estimator.watch(policy_of(trial))
        return estimator

    def _solve_freely(self) -> Trial:
        free = self._master.solve_freely()
        assert free is not None
        return free.trials[0]

    def begin(self) -> None:
        super().begin()
        self._last_share, self._least_gap, self._idle = self.LAST_SHARE, np.inf, 0

    def observe_tails(self, rounds: int) -> None:
        self.in_use |= self._possible and rounds > self.TAIL_ROUNDS

    def sharpen(self) -> None:
        self._last_share /= self.SHARPER

    @np.errstate(all="ignore")
    def propose(self, search: Searching) -> Proposal | None:
        """None where tail cuts should take the turn: the estimate is too large, has stalled, or finds no policy."""
        last, self.found = self.found, None
        if not self.in_use or self._has_stalled(search.gap(search.upper, self._master.bound)):
            return None
        master, estimator, tangents, tol = self._master, self._estimator, self._tangents, self._settings.tol
        tried = search.tried
        near = tried.trials[0].margins if tried else self._shares.after_outages.at_solution()
        assert isinstance(near, PolicyMargins)
        tangents.add_cuts(near)
        size = max(abs(last.objective if last else master.lp.objective), self._wind.grid.least_cost)
        change = np.inf
        if last and tried:
            change = min(max(tried.risks[0] - last.objective, 0.0), self.MOST_CHANGE * size)
        pause = self.PAUSE * min(change / size, self.MOST_CHANGE)
        provable = pause <= self.LAST_PAUSE * tol
        due = self._last_share * tol if provable else pause
        # The last estimate's own error may hide what the cuts are worth.
        change = max(change, self.PAUSE * last.error) if last else change
        for _ in range(self.ATTEMPTS):
            found, _ = next(estimator.estimates(self._margins.working, size, due, change), (None, False))
            if found is None:
                self._possible = self.in_use = False
                break
            if found.infeasible or not found.error < max(self.FALLEN_SHORT * due, tol) * size:
                if not (estimator.resumed or (found.infeasible and self._shares.widen())):
                    break
                change = np.inf
                continue
            margins, (units, grew) = (
                self._shares.after_outages.of_policy(found.policy.shares),
                estimator.widen(found),
            )
            self._margins.admit(units)
            assert found.outages is not None
            change = tangents.follow(margins, found.outages.cut_prices, due * size)
            if held := master.solve_held([master.steps[0].trial(found.policy.output, margins)]):
                self.found = found
                tangents.drop_idle(
                    list(found.outages.rows.cuts), found.outages.cut_prices, found.objective - found.error
                )
                master.bound, master.provable = (
                    master.money(found.objective - found.error),
                    provable and not len(units),
                )
                return held
            if grew:
                change = np.inf
            elif change <= due * size:
                due /= self.SHARPER
        return None

    def _has_stalled(self, gap: float) -> bool:
        if gap == np.inf or gap < self._least_gap / 2 or self._idle > self.PATIENCE:
            self._least_gap, self._idle = gap, 0
        self._idle += 1
        return self._idle > self.PATIENCE

    def proved_bound(self) -> tuple[float, Duals, Ints]:
        assert self.found is not None
        bound, unproved = self._estimator.prove(self.found)
        return bound, self.found.final_duals(), np.intersect1d(unproved, self._margins.outsiders)
