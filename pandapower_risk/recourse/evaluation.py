"""The cost of every outage at one nominal dispatch.

A provisional response holds, but may not be the cheapest. It bounds an outage's cost from above, and proves no cut.
"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import Bools, Floats, Ints, sum_by
from ..cvar import cvar
from ..lp.model import Solver, TimeIsUp
from .cuts import Cut, Response, drastic_cut
from .deadline import ReservingSolver
from .engine import Recourse, Request
from .problem import Problem
from .samples import SampleResponses, SampleStates
from .screening import Pairs, Screen
from .states import ContingencyStates, Trial
from .workers import Workers

# Few limits bind, and the worst ones mend many others.
_DRASTIC_ROWS_AT_ONCE = 60
# Fewer outages are solved in less time than it takes to find which of them can be spared.
_MANY_OUTAGES = 200
# A first round that takes more than this share of the time that is left turns to quicker responses for a while.
_FIRST_SHARE = 0.5
_COMPLETED_AT_ONCE = 1024


@dataclass(frozen=True)
class Evaluation:
    """`costs` holds F(g), then each outcome's cost: F(g) where it was not solved, infinite where it cannot be."""

    trial: Trial
    costs: Floats
    insecure: Bools
    responses: dict[int, Response]
    distribution: Floats
    samples: SampleResponses | None = None

    @property
    def feasible(self) -> bool:
        return bool(np.isfinite(self.costs).all())

    @property
    def provisional(self) -> list[int]:
        return [outage for outage, response in self.responses.items() if response.provisional]

    def risk(self, alpha: float) -> float:
        """The CVaR, with the cost of the reserve that is bought."""
        if not self.feasible:
            return np.inf
        return cvar(self.costs, self.distribution, alpha) + self.trial.reserve_cost

    @property
    def expected_burden(self) -> float:
        """What decides among plans of equal CVaR: the expected cost, counting no outage as a saving.

        Samples may leave the cost at the forecast undecided, so with them it is that.
        """
        if not self.feasible:
            return np.inf
        if self.samples is not None:
            return self.trial.fuel + self.trial.reserve_cost
        return float(self.distribution @ np.maximum(self.costs, self.trial.fuel)) + self.trial.reserve_cost


class Evaluator:
    """Screens the outages, and has the recourse solved for those that need it."""

    def __init__(self, problem: Problem, solver: Solver, *, use_regions: bool, n_jobs: int = 1) -> None:
        self.problem, self._solver = problem, solver
        self.states = ContingencyStates(problem)
        self.screen = Screen(self.states, solver.seconds_left)
        self.workers = Workers(self.states, solver, use_regions, n_jobs)
        self._samples = None if problem.samples is None else SampleStates(problem)
        self._all_workers = [self.workers]
        if self._samples is not None:
            self._all_workers.append(Workers(self._samples, solver, use_regions, n_jobs))

    @property
    def counts(self) -> Counter[str]:
        return sum((workers.counts for workers in self._all_workers), Counter[str]())

    def close(self) -> None:
        for workers in self._all_workers:
            workers.close()

    def __enter__(self) -> Evaluator:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def evaluate(
        self,
        trial: Trial,
        alpha: float,
        accuracy: float,
        *,
        with_regions: bool = False,
        spare: bool = False,
        once: bool = False,
        keep: Callable[[Evaluation], None] | None = None,
    ) -> Evaluation:
        """With `spare`, an outage that is seen to cost no more than F may get a provisional response. With `once`,
        no other trial follows, and responses may lack their cuts.

        If the time limit or Ctrl-C cuts this short, `keep` is given the best that is known of each outage.
        """
        problem, samples = self.problem, self._respond_to_samples(trial, accuracy)
        evaluation = partial(self._evaluation, trial, samples)
        if not problem.outages:
            return evaluation(np.zeros(0, dtype=bool), {})
        drastic, insecure = self.screen.overloads(trial)
        if problem.penalty is None and (barriers := self._drastic_limits(trial, *drastic)):
            return evaluation(insecure, barriers)
        savings_count = problem.savings_count(alpha) and not (spare and self._fill_the_tail(samples, alpha))
        outages = np.flatnonzero(insecure | savings_count)
        if isinstance(self._solver, ReservingSolver):
            self._solver.allow_for(self.screen.pass_seconds, len(outages) / max(len(insecure), 1))
        within = frozenset(outages[problem.simple[outages]].tolist()).difference(
            np.flatnonzero(np.bincount(drastic[0])).tolist()
        )
        request = Request(trial, accuracy, with_regions, within_drastic=within, once=once)
        keep = keep if trial.margins is None else None
        all_take = partial(with_one_action, problem, self.screen, trial, drastic, outages=outages)
        responses = all_take(Response(trial.fuel)) if keep else {}
        try:
            spare &= not with_regions and self._can_spare(trial, alpha, outages)
            if spare and (saving := self.workers.own.respond_to_nothing(request)):
                spared = {at: found for at, found in all_take(saving).items() if found.cost <= trial.fuel}
                responses, outages = responses | spared, np.setdiff1d(outages, list(spared))
            if keep and self._seeks_any_plan(outages):
                responses |= with_least_action(problem, self._solver, outages.tolist(), request)
                if all(np.isfinite(found.cost) for found in responses.values()):
                    self._finish(outages.tolist(), request, responses)
            elif keep:
                self._dearest_first(outages.tolist(), request, responses)
            else:
                responses |= self.workers.respond_to(outages.tolist(), request)
        except (TimeIsUp, KeyboardInterrupt):
            if keep:
                keep(evaluation(insecure, responses))
            raise
        return evaluation(insecure, responses)

    def _respond_to_samples(self, trial: Trial, accuracy: float) -> SampleResponses | None:
        if self._samples is None:
            return None
        every = list(range(len(self._samples.samples.weights)))
        found = self._all_workers[1].respond_to(
            every, Request(trial, accuracy, within_drastic=frozenset(every))
        )
        return SampleResponses(self._samples, trial, list(found.values()))

    def _fill_the_tail(self, samples: SampleResponses | None, alpha: float) -> bool:
        """Whether those that cost at least F do, so that no outage's saving counts."""
        if samples is None:
            return False
        dear = self.problem.distribution[-len(samples.costs) :] @ (samples.costs >= samples.trial.fuel)
        return bool(dear > 1 - alpha)

    def _can_spare(self, trial: Trial, alpha: float, outages: Ints) -> bool:
        priced, many = self.problem.recourse == "priced", len(outages) >= _MANY_OUTAGES
        return priced and many and trial.margins is None and not self.problem.savings_count(alpha)

    def _seeks_any_plan(self, outages: Ints) -> bool:
        """One outage that cannot meet a hard limit spoils the trial, and the least action shows that far sooner."""
        problem = self.problem
        return problem.penalty is None and problem.recourse == "priced" and len(outages) >= _MANY_OUTAGES

    def _evaluation(
        self, trial: Trial, samples: SampleResponses | None, insecure: Bools, responses: dict[int, Response]
    ) -> Evaluation:
        costs = np.full(len(self.problem.distribution), trial.fuel)
        costs[1 + np.array(list(responses), dtype=np.int64)] = [found.cost for found in responses.values()]
        if samples is not None:
            costs[1 + len(insecure) :] = samples.costs
        return Evaluation(trial, costs, insecure, responses, self.problem.distribution, samples)

    def _dearest_first(self, outages: list[int], request: Request, responses: dict[int, Response]) -> None:
        """Replace provisional responses, so that the plan is as good as it can be whenever time runs out."""
        pause = time.monotonic() + _FIRST_SHARE * self._solver.seconds_left()
        responses |= self.workers.respond_to(_waiting(outages, responses), replace(request, until=pause))
        waiting, to_the_end = _waiting(outages, responses), replace(request, until=np.inf)
        if waiting and self.problem.recourse == "priced" and self._solver.seconds_left():
            for outage, found in with_least_action(self.problem, self._solver, waiting, to_the_end).items():
                responses[outage] = min(responses[outage], found, key=lambda response: response.cost)
        self._finish(outages, request, responses)

    def _finish(self, outages: list[int], request: Request, responses: dict[int, Response]) -> None:
        """Raises at the time limit, but only after it has stored what was found."""
        responses |= self.workers.respond_to(_waiting(outages, responses), replace(request, until=np.inf))
        if _waiting(outages, responses):
            self._solver.seconds_left()

    def completed(self, evaluation: Evaluation, accuracy: float) -> Evaluation:
        """With the cheapest recourse in place of each provisional one, for as long as time lasts."""
        responses, request = dict(evaluation.responses), Request(evaluation.trial, accuracy, until=np.inf)
        waiting = evaluation.provisional
        # In portions, since the cuts that come with them would take much memory, and are not needed.
        for first in range(0, len(waiting), _COMPLETED_AT_ONCE):
            for outage, found in self.workers.respond_to(
                waiting[first : first + _COMPLETED_AT_ONCE], request
            ).items():
                best = min(found, responses[outage], key=lambda response: response.cost)
                responses[outage] = replace(best, cuts=(), provisional=False)
        return self._evaluation(evaluation.trial, evaluation.samples, evaluation.insecure, responses)

    def _drastic_limits(
        self, trial: Trial, outages: Ints, branches: Ints, excess: Floats
    ) -> dict[int, Response]:
        """For each branch over its hard drastic limit, a feasibility cut from its worst outage."""
        over = np.argsort(-excess / self.problem.drastic_limit[branches], kind="stable")
        worst = over[np.sort(np.unique(branches[over], return_index=True)[1])][:_DRASTIC_ROWS_AT_ONCE]
        cuts: dict[int, list[Cut]] = {}
        for outage, branch in zip(outages[worst].tolist(), branches[worst, None]):
            state = self.states[outage]
            start = state.start(trial)
            after, limits = state.drastic_flows(start), state.drastic_limits(start)
            cut = drastic_cut(
                state, start, branch, limits.direction(after, branch), limits.excess(after)[branch[0]]
            )
            cuts.setdefault(outage, []).append(replace(cut, feasibility=True))
        return {outage: Response(np.inf, tuple(found)) for outage, found in cuts.items()}


def _waiting(outages: list[int], responses: dict[int, Response]) -> list[int]:
    """Those with a provisional response, the dearest first."""
    return sorted((at for at in outages if responses[at].provisional), key=lambda at: -responses[at].cost)


def with_one_action(
    problem: Problem, screen: Screen, trial: Trial, drastic: Pairs, action: Response, outages: Ints
) -> dict[int, Response]:
    """Some outages all take the same action, and pay for what it leaves over the limits. Only simple ones can."""
    grid, (at_fault, _, excess) = problem.grid, drastic
    overload = sum_by(at_fault, excess, len(problem.outages))
    if problem.recourse != "none":
        flows = trial.flows + grid.network.flows(grid.resource_injection @ action.dense_move(grid))
        overload += screen.overloads_mw(replace(trial, flows=flows), problem.emergency_limit)
    charge = np.where(overload > 0, np.inf, 0.0) if problem.penalty is None else problem.penalty * overload
    costs = np.where(problem.simple, action.cost + charge, np.inf)
    return {
        outage: Response(cost, (), action.moved, action.move, mw, provisional=True)
        for outage, cost, mw in zip(outages.tolist(), costs[outages].tolist(), overload[outages].tolist())
    }


def with_least_action(
    problem: Problem, solver: Solver, outages: list[int], request: Request
) -> dict[int, Response]:
    """Each outage mends its overloads, and seeks no saving.

    The cheapest recourse also uses all the room that the emergency limits give. On a congested grid hundreds of
    them then bind, and it takes a hundred times as long to find. A feasibility cut owes nothing to costs, so an outage
    that cannot meet a hard limit keeps its cut.
    """
    grid, units = problem.grid, len(problem.grid.units)
    # No trade between two units gains as much as this on each.
    reluctant = replace(problem, reluctance=grid.price_scale)
    request = replace(request, with_regions=False)
    found = Recourse(ContingencyStates(reluctant), solver, use_regions=True).respond_to(outages, request)
    return {
        outage: replace(
            response,
            cost=response.cost - reluctant.reluctance * np.abs(response.move[response.moved < units]).sum(),
            cuts=(),
            provisional=True,
        )
        if np.isfinite(response.cost)
        else response
        for outage, response in zip(outages, found)
    }
