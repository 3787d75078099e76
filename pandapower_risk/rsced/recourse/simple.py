"""The recourse to many simple outages at once. Nearly all outages are simple, and most are solved in a few steps,
so the work before and after each walk is done for a whole block.
"""

from __future__ import annotations

from collections import Counter
from functools import partial

import numpy as np

from ...lp.model import Solver
from .certificates import with_drastic_charge
from .cuts import Cut, Multipliers, Response
from .kernel.site import Site
from .program import penalties, tangent
from .states import ContingencyStates, Start, Trial
from .stored import Arrival, StoredRegions


class SimpleOutages:
    """Some outages of `Problem.simple`, at a trial with no margins."""

    def __init__(self, states: ContingencyStates, outages: list[int], trial: Trial) -> None:
        problem = self._problem = states.problem
        self._states, self._trial = [states[outage] for outage in outages], trial
        lost = np.array([problem.outages[outage].branches[0] for outage in outages], dtype=np.int64)
        own = np.arange(len(lost)), lost
        self._distribution = problem.grid.network.transfers(lost)
        self._distribution /= 1 - self._distribution[own][:, None]
        self._flows = self._distribution * trial.flows[lost, None]
        self._flows += trial.flows
        self._flows[own] = 0.0
        self._balanced = np.zeros(problem.grid.network.island_count)

    def responses(
        self, regions: StoredRegions, accuracy: float, solver: Solver, counts: Counter[str]
    ) -> dict[int, Response]:
        """An outage is left out if its walk is lost, or if it cannot meet a hard limit."""
        problem, trial = self._problem, self._trial
        arrivals = self._arrivals(regions, accuracy, solver)
        if not arrivals:
            return {}
        parts, units, least_move = len(self._balanced), len(trial.output), 1e-3 * problem.grid.tolerance_mw
        prices = np.array([arrival.price[:units] for arrival in arrivals.values()])
        slopes = tangent(problem.recourse_costs, regions.usual_offers(trial).slopes, prices)
        over = np.abs(self._flows) > problem.drastic_limit + problem.tolerance_mw
        any_over, offset, responses = over.any(axis=1), trial.fuel * (problem.recourse == "priced"), {}
        for (at, arrival), slope, unit_prices in zip(arrivals.items(), slopes, prices):
            state, weights, beyond = self._states[at], arrival.duals[parts:], arrival.beyond.tolist()
            overload = sum(beyond[parts:])
            if any(beyond[:parts]) or (overload and problem.penalty is None):
                continue
            counts["region_steps" if arrival.steps else "region_hits"] += 1
            used, moved = weights.nonzero()[0], (np.abs(arrival.move) > least_move).nonzero()[0]
            multipliers = Multipliers(
                state.position, arrival.duals[:parts].copy(), arrival.footing.branches[used], weights[used]
            )
            cut = Cut(arrival.bound + offset, slope, multipliers, unit_prices=unit_prices)
            cost = trial.fuel + arrival.cost + (problem.penalty or 0.0) * overload
            response = Response(cost, (cut,), moved, arrival.move[moved], overload)
            if any_over[at]:
                flows, branches = self._flows[at], over[at].nonzero()[0]
                start = Start(trial.output, flows, self._balanced, self._distribution[at : at + 1], None)
                excess = flows[branches] - np.copysign(problem.drastic_limit[branches], flows[branches])
                response = with_drastic_charge(response, state, start, branches, excess)
            responses[state.position] = response
        return responses

    def _arrivals(self, regions: StoredRegions, accuracy: float, solver: Solver) -> dict[int, Arrival]:
        problem, trial, arrivals = self._problem, self._trial, {}
        balance, limit = (
            np.ascontiguousarray(problem.grid.island_balance[0]),
            np.ascontiguousarray(problem.emergency_limit),
        )
        imbalance_penalty, overload_penalty = penalties(problem, regions.hard_penalty)
        for at, state in enumerate(self._states):
            solver.seconds_left()
            lost, remaining = state.network.lost, state.network.remaining
            site = Site(
                balance, self._balanced, self._flows[at], limit, self._distribution[at : at + 1],
                lost, lost, remaining, imbalance_penalty, overload_penalty, float(accuracy),
            )  # fmt: skip
            walk_from = partial(regions.walk, site, regions.usual_offers(trial))
            if arrival := regions.arrive(state, trial, accuracy, walk_from):
                arrivals[at] = arrival
        return arrivals
