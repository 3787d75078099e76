"""Where tail cuts close in slowly, an interior-point estimate takes over. This says when, and on which units."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import NO_INTS, Floats, Ints, largest
from ..errors import InputError
from ..model.margins.nominal import Margins
from ..settings import Settings
from ..wind.admission import Admission
from ..wind.problem import Policy, WindProblem
from .estimate import Estimate, readings
from .model import Iterate, Model
from .outages import OutageRows
from .tangents import Tangents

MANY_SHARES = 300
"""With more, one LP that may be infeasible takes longer than a whole estimate."""
_MOST_TERMS = 40_000_000
"""Samples times limits and cost pieces. Each takes about 120 bytes."""
_MOST_ORDER, _MOST_WITH_OUTAGES = 7_000, 4_000
"""Of the matrix that each Newton step factorises: a few seconds a step."""
_MOST_ENTRIES = 50_000_000
"""In the units' blocks and a curved cost's dense rows, where those are larger than that matrix."""
_LEAST_OBJECTIVE = 1e-2
"""In the model's units. Errors are relative to this where the objective is near zero."""


@dataclass(frozen=True)
class Candidate:
    estimate: Estimate
    lower: float
    """The bound that its duals prove."""
    converged: bool
    """Before that, its prices are too rough to report."""
    last: bool = False
    """Its descent is given up for one on more units or branches."""


class Estimator:
    """`start` is a balanced dispatch. A study with outages gives the `tangents` of its master."""

    FEW_SHARES, MANY_SIGNALS = 24, 8
    """Plain cuts as a rule finish with this few shares or with one signal, and hardly ever with more signals."""
    ROUNDS_IF_LIKELY, ROUNDS_IF_UNLIKELY = 60, 3
    TERMS_A_ROUND = 20_000
    """The cuts get one more round for this many terms, on which an estimate would spend about as long."""
    FIRST_READING = 1e-3
    """The relative error at which prices first tell which units are missing."""
    FIRST_HEADROOM, HEADROOM = 0.05, 0.02
    """Branches with less of their limit to spare are taken in: at the start, and at an estimate."""
    UNITS_AT_ONCE, BRANCHES_AT_ONCE = 15, 25
    """Each addition starts the descent afresh. The working set may also grow by half, where that is more."""
    UNITS_A_SPARE_BRANCH, CHEAP_ORDER = 4, 400
    """Nearly tied shares wander, and break further branches late in a descent. So the next in line come in too,
    while they are few beside the units and their Newton matrix is this small."""
    MOST_OF_THE_UNITS = 0.5
    """A working set that grows past this part takes in the rest, which costs less than more starts."""
    NEAR_MISS = 1.5
    """Along with a unit that gains come those that would if responses were worth this many times more."""
    PRICE_NOISE = 1e-6
    """In typical prices. A smaller gain is no reason to start afresh."""
    CONCESSION = 0.1
    """The part of tol that is given up so that nearly tied outsiders count as proved."""
    NEAR_MARGIN = 0.05
    """In typical prices. With outages, a unit is no variable until its price comes this near to its cost."""
    BACK = 400
    """A descent resumes where its error was this many times what the new rows are worth. Later steps are blocked."""
    PATH_GAIN, PATH_BYTES = 2.5, 200e6
    """An iterate is kept to resume from once the error has fallen by this factor, within this much memory."""

    def __init__(
        self, problem: WindProblem, start: Floats, settings: Settings, tangents: Tangents | None = None
    ) -> None:
        self._problem, self._start, self._settings, self._tangents = problem, start, settings, tangents
        self._admission, self._working = Admission(problem), NO_INTS
        flows, branches = problem.grid.flows(start), problem.grid.branches
        headroom = np.minimum(branches.most_flow - flows, flows - branches.least_flow)
        self._branches = np.flatnonzero(headroom < self.FIRST_HEADROOM * branches.size)
        self._path: list[tuple[float, Iterate]] = []
        self.resumed = False
        """Whether the last descent took up an earlier one, so that a fresh one might do better."""
        self._resting = NO_INTS
        if tangents:
            self._resting = self._at_rest(tangents.part.margins.dispatch.fuel.offered_prices(start))

    def patience(self, working: int) -> int:
        """How many rounds of plain cuts to try before an estimate is worth its cost."""
        signals, terms = len(self._problem.signal_mw), _term_count(self._problem, working, 0)
        if self._problem.curved_objective:
            if terms > _MOST_TERMS or not _order_fits(self._problem, working, len(self._branches)):
                raise InputError(
                    f"With quadratic or piecewise costs, runriskprocure is limited to {_MOST_TERMS:,} samples times "
                    f"unit limits and cost pieces, and with many samples or farms to {_MOST_ORDER:,} shares. This "
                    f"study has {terms:,} and {working * signals:,}. Use fewer samples, policy='participation' or "
                    "method='primal_dual'."
                )
            return 0
        # A price on margins draws in many more units than the first few.
        few = working * signals <= self.FEW_SHARES and not self._problem.grid.units.sells_reserve.any()
        if signals == 1 or few:
            return self.ROUNDS_IF_LIKELY + terms // self.TERMS_A_ROUND
        if signals <= self.MANY_SIGNALS:
            return self.ROUNDS_IF_UNLIKELY + terms // self.TERMS_A_ROUND
        return 0

    def candidates(self, working: Ints) -> Iterator[Candidate]:
        """Ever finer estimates, on as many units and branches as they turn out to need.

        There are none for units tried already, or past the size limits. With more units or branches the
        descent starts afresh: resuming it is about as often slower as faster.
        """
        units, grew = np.setdiff1d(working, self._working), False
        while len(units) or grew:
            self._working, units, grew = np.append(self._working, units), NO_INTS, False
            for found, converged in self.estimates(self._working):
                self._settings.progress.show(0.0, f"centring on {len(self._working)} units")
                units, grew = (NO_INTS, False) if found.infeasible else self.widen(found)
                if found.infeasible or (converged and not grew):
                    lower, units = self.prove(found)
                    yield Candidate(found, lower, True)
                else:
                    yield Candidate(found, found.bound(NO_INTS, self._admission), False, last=grew)
                if found.infeasible or grew or len(units):
                    break
            part = (len(self._working) + len(units)) / self._problem.responsive.sum()
            if len(units) and part > self.MOST_OF_THE_UNITS:
                units = found.outsiders

    def estimates(
        self, working: Ints, size: float = 0.0, due: float = FIRST_READING, change: float = np.inf
    ) -> Iterator[tuple[Estimate, bool]]:
        """The `readings` of one descent, or none past the size limits.

        `size` is the objective's, by default the cost at the start, and the first reading is `due` at that part of it.
        With outages it resumes an earlier descent, since which the master has grown by rows worth `change`.
        """
        problem, outages = self._problem, OutageRows(self._tangents) if self._tangents else None
        if not fits(problem, len(working), len(self._branches), outages):
            return
        while self._path and self._path[-1][0] < self.BACK * change:
            self._path.pop()
        self.resumed = bool(self._path)
        earlier = self._path[-1][1] if self._path else None
        model = Model(problem, working, self._branches, self._start, outages, earlier, self._resting)
        worth = model.money * model.power
        if model.outages and self.resumed:
            model.outages.limits.clipped = change / worth
        size = size or max(abs(problem.grid.units.costs.total(self._start)), _LEAST_OBJECTIVE * worth)
        errors = self._remembered(model) if outages else model.steps(self._settings.solver)
        for found, converged in readings(model, errors, size, self._settings.tol, due):
            if found.infeasible and len(self._resting):
                self._resting = NO_INTS
                yield from self.estimates(working, size, due)
                return
            yield found, converged

    def _remembered(self, model: Model) -> Iterator[float]:
        """Where memory is short, every other one of the earlier iterates is let go."""
        kept = np.inf
        for error in model.steps(self._settings.solver):
            gap = sum(part.complementarity + part.clipped for term in model.terms for part in term.parts)
            if self.PATH_GAIN * gap <= kept:
                self._path.append(((kept := gap) * model.money * model.power, Iterate(model)))
                if sum(iterate.nbytes for _, iterate in self._path) > self.PATH_BYTES:
                    del self._path[-2::-2]
            yield error

    def widen(self, found: Estimate) -> tuple[Ints, bool]:
        """Take in the branches that an estimate should have had. Returns such units, and whether it lacked either."""
        problem, price, before = self._problem, found.unit_prices, len(self._branches)
        working, noise = (
            problem.responsive.sum() - len(found.outsiders),
            self.PRICE_NOISE * problem.grid.price_scale,
        )
        self._resting = np.intersect1d(self._resting, self._at_rest(price))
        most, excess = max(self.UNITS_AT_ONCE, working // 2), self._excess(found.policy)
        value, promising = found.duals.response_value, self._admission.promising
        units, spare = promising(found.outsiders, price, value, most, noise), 0
        if not len(units) and not (excess > 0).any():
            return NO_INTS, False
        if not found.outages:
            # This descent cannot resume, so it is worth taking in what the next one might lack.
            units = promising(found.outsiders, price, self.NEAR_MISS * value, most, noise)
            spare = min(
                working // self.UNITS_A_SPARE_BRANCH, self.CHEAP_ORDER // (1 + len(problem.signal_mw))
            )
        self._take_in(excess, max(spare - before, 0))
        return units, len(units) + len(self._branches) > before

    def _at_rest(self, prices: Floats) -> Ints:
        """The units that these prices hold on the limit where they start."""
        grid, start = self._problem.grid, self._start
        units, margin = grid.units, self.NEAR_MARGIN * grid.price_scale
        low = (start == units.lower) & (prices < units.costs.slope(start) - margin)
        high = (start == units.upper) & (prices > units.costs.slope(start, from_left=True) + margin)
        return np.flatnonzero(low | high)

    def _excess(self, policy: Policy) -> Floats:
        """Of the branches that are left out, relative to their limits."""
        excess = self._problem.excess(policy).max(axis=0)[len(policy.output) :]
        excess[self._branches] = -np.inf
        return np.nan_to_num(excess / self._problem.grid.branches.size, nan=-np.inf, neginf=-np.inf)

    def watch(self, policy: Policy) -> None:
        """Take in the branches that a policy breaks, or nearly does."""
        self._take_in(self._excess(policy), 0)

    def _take_in(self, excess: Floats, spare: int) -> None:
        near = largest(excess, self.BRANCHES_AT_ONCE, -self.HEADROOM)
        self._branches = np.union1d(self._branches, np.append(near, largest(excess, spare, -np.inf)))

    def prove(self, found: Estimate) -> tuple[float, Ints]:
        """The bound with every outsider examined, and those that weaken it."""
        admission = Admission(self._problem, self.CONCESSION * self._settings.tol * abs(found.objective))
        unproved = admission.unproved(
            found.outsiders, found.unit_prices, found.duals.response_value, found.cost_tail
        )
        return found.bound(np.setdiff1d(found.outsiders, unproved), admission), unproved

    def seed(self, master: Margins, found: Estimate) -> Margins:
        """Give a master the estimate's units, branches and cuts, and return it."""
        master.admit(np.setdiff1d(self._working, master.working))
        master.watch(
            np.setdiff1d(np.intersect1d(self._branches, found.limits - master.units), master.branches)
        )
        master.add_cuts(found.limits, found.means)
        if found.cost_cut:
            master.add_cost_cut(found.cost_cut)
        return master


def fits(problem: WindProblem, working: int, branches: int, outages: OutageRows | None = None) -> bool:
    """Whether an estimate is within the limits of time and memory."""
    terms = _term_count(problem, working, branches)
    if outages:
        # The iterates that are kept take as much memory again.
        terms += len(outages.exact) * len(problem.errors)
        order = problem.flexible.sum() + working * len(problem.signal_mw) + len(outages.columns)
        return 2 * terms <= _MOST_TERMS and order <= _MOST_WITH_OUTAGES
    # A curved cost has no other method, so its branches may take as many terms again as its units.
    return terms <= (1 + problem.curved_objective) * _MOST_TERMS and _order_fits(problem, working, branches)


def _term_count(problem: WindProblem, working: int, branches: int) -> int:
    kinks = np.count_nonzero(problem.grid.units.costs.jumps[problem.flexible]) * problem.curved_objective
    return int(len(problem.errors) * (2 * (working + branches) + kinks + 1))


def _order_fits(problem: WindProblem, working: int, branches: int) -> bool:
    """Whether Newton's equations are small enough, over the units or over the couplings."""
    width = 1 + len(problem.signal_mw)
    variables = int(problem.flexible.sum()) + working * (width - 1)
    dense = len(problem.errors) * problem.curved_objective
    couplings, entries = (branches + len(problem.supply)) * width + dense, variables * (width + dense)
    return variables <= _MOST_ORDER or (couplings <= _MOST_ORDER and entries <= _MOST_ENTRIES)
