"""The cost of every outage at one nominal dispatch."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..cvar import cvar
from ..lp.model import Solver
from .deadline import ReservingSolver
from .problem import Problem
from .recourse.certificates import drastic_cut
from .recourse.cuts import Cut, Response
from .recourse.engine import Request
from .recourse.screening import Screen
from .recourse.states import ContingencyStates, Trial
from .workers import Workers

_DRASTIC_ROWS_AT_ONCE = 60


@dataclass(frozen=True)
class Evaluation:
    """`costs` holds F(g), then each outage's cost: F(g) where it was not solved, infinite where it cannot be."""

    trial: Trial
    costs: Floats
    insecure: Bools
    responses: dict[int, Response]
    distribution: Floats

    @property
    def feasible(self) -> bool:
        return bool(np.isfinite(self.costs).all())

    def risk(self, alpha: float) -> float:
        return cvar(self.costs, self.distribution, alpha) if self.feasible else np.inf

    @property
    def expected_burden(self) -> float:
        """The expected cost, counting no outage as a saving."""
        return float(self.distribution @ np.maximum(self.costs, self.trial.fuel)) if self.feasible else np.inf


class Evaluator:
    """Screens the outages, and has the recourse solved for those that need it."""

    def __init__(self, problem: Problem, solver: Solver, *, use_regions: bool, n_jobs: int = 1) -> None:
        self.problem, self._solver = problem, solver
        self.states = ContingencyStates(problem)
        self.screen = Screen(self.states, solver.seconds_left)
        self.workers = Workers(self.states, solver, use_regions, n_jobs)

    def __enter__(self) -> Evaluator:
        return self

    def __exit__(self, *_: object) -> None:
        self.workers.close()

    def evaluate(
        self,
        trial: Trial,
        alpha: float,
        accuracy: float,
        *,
        with_regions: bool = False,
        may_stop: bool = False,
    ) -> Evaluation:
        """With `may_stop`, outages that the time limit leaves unsolved take no recourse, where a penalty allows it."""
        problem = self.problem
        pairs, insecure = self.screen.overloads(trial)
        responses = self._drastic_limits(trial, *pairs) if problem.penalty is None else {}
        if not responses:
            outages = np.flatnonzero(insecure | problem.savings_count(alpha))
            request = Request(trial, accuracy, with_regions)
            may_stop &= (
                problem.penalty is not None and trial.margins is None and np.isfinite(self._solver.deadline)
            )
            unaided = (
                self.screen.overloads_mw(
                    trial, *[problem.drastic_limit] + [problem.emergency_limit] * (problem.recourse != "none")
                ).sum(axis=0)
                if may_stop
                else None
            )
            if isinstance(self._solver, ReservingSolver):
                self._solver.allow_for(self.screen.pass_seconds, len(outages) / max(len(insecure), 1))
            if unaided is None:
                responses = self.workers.respond_to(outages.tolist(), request)
            else:
                responses = self._worst_first(outages, replace(request, may_stop=True), unaided)
        costs = np.full(len(problem.distribution), trial.fuel)
        costs[1 + np.array(list(responses), dtype=np.int64)] = [
            response.cost for response in responses.values()
        ]
        return Evaluation(trial, costs, insecure, responses, problem.distribution)

    def _worst_first(self, outages: Ints, request: Request, unaided_mw: Floats) -> dict[int, Response]:
        assert self.problem.penalty is not None
        unaided_mw[self.screen.compound] = np.inf
        order = outages[np.argsort(-unaided_mw[outages], kind="stable")]
        responses = self.workers.respond_to(order.tolist(), request)
        costs = request.trial.fuel + self.problem.penalty * unaided_mw
        return {
            outage: responses.get(outage) or Response(costs[outage], overload_mw=unaided_mw[outage])
            for outage in outages.tolist()
        }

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
