"""The recourse to many simple outages at once. Nearly all outages are simple, and most are solved in a few steps,
so the work before and after each walk is done for a whole block.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import Floats, Ints
from .bands import Bands
from .certificates import with_drastic_charge
from .cuts import Cut, Multipliers, Response
from .kernel.site import Footing, Site
from .program import penalties, range_prices, tangent
from .states import ContingencyStates, Start, Trial
from .stored import Arrival, StoredRegions


class SimpleOutages:
    """Some outages of `Problem.simple`."""

    def __init__(self, states: ContingencyStates, outages: list[int], trial: Trial) -> None:
        problem = self._problem = states.problem
        self._states, self._trial = [states[outage] for outage in outages], trial
        lost = np.array([problem.outages[outage].branches[0] for outage in outages], dtype=np.int64)
        own = np.arange(len(lost)), lost
        problem.factors.holding(lost)  # far cheaper together than in each walk
        self._distribution = problem.grid.network.transfers(lost)
        self._distribution /= 1 - self._distribution[own][:, None]
        self._flows = self._distribution * trial.flows[lost, None]
        self._flows += trial.flows
        self._flows[own] = 0.0
        self._balanced = np.zeros(problem.grid.network.island_count)
        self._bands, self._less_margins = None, None
        if trial.margins is not None:
            least = np.minimum(problem.drastic_limit, problem.emergency_limit)
            self._bands = Bands(trial.margins, lost, self._flows, self._distribution, least)
            self._flows = self._bands.centred
            self._less_margins = problem.move_limits.less_margins(trial.margins.of_units)

    def _reach(self, limit: Floats, at: int | slice = slice(None)) -> Floats:
        return limit if self._bands is None else limit - self._bands.half_width[at]

    def responses(self, regions: StoredRegions, accuracy: float, counts: Counter[str]) -> dict[int, Response]:
        """An outage is left out if its walk is lost, if it cannot meet a hard limit, or if margins fill a limit."""
        problem, trial = self._problem, self._trial
        arrivals = self._arrivals(regions, accuracy)
        if not arrivals:
            return {}
        parts, units, least_move = len(self._balanced), len(trial.output), problem.least_move_mw
        prices = np.array([arrival.price[:units] for arrival in arrivals.values()])
        slopes = tangent(
            problem.recourse_costs, regions.usual_offers(trial, self._less_margins).slopes, prices
        )
        over = np.abs(self._flows) > self._reach(problem.drastic_limit + problem.tolerance_mw)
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
            if self._less_margins is None:
                cut = Cut(arrival.bound + offset, slope, multipliers, unit_prices=unit_prices)
            else:
                ranges = range_prices(problem.recourse_costs.fuel, self._less_margins, unit_prices + slope)
                cut = Cut(arrival.bound + offset, slope, replace(multipliers, ranges=ranges))
            cost = trial.fuel + arrival.cost + (problem.penalty or 0.0) * overload
            response = Response(cost, (cut,), moved, arrival.move[moved], overload)
            if any_over[at]:
                flows, branches = self._flows[at], over[at].nonzero()[0]
                start = Start(trial.output, flows, self._balanced, self._distribution[at : at + 1], None)
                beyond_limit = np.abs(flows[branches]) - self._reach(problem.drastic_limit, at)[branches]
                excess = np.copysign(beyond_limit, flows[branches])
                response = with_drastic_charge(response, state, start, branches, excess)
            responses[state.position] = response
        return responses

    def _arrivals(self, regions: StoredRegions, accuracy: float) -> dict[int, Arrival]:
        problem, trial, arrivals = self._problem, self._trial, {}
        balance, limit = (
            np.ascontiguousarray(problem.grid.island_balance[0]),
            np.ascontiguousarray(problem.emergency_limit),
        )
        imbalance_penalty, overload_penalty = penalties(problem, regions.hard_penalty)

        def walk(at: int, footing: Footing) -> Arrival | None:
            regions.check_time()
            lost, remaining = self._states[at].network.lost, self._states[at].network.remaining
            site = Site(
                balance, self._balanced, self._flows[at], self._reach(limit, at), self._distribution[at : at + 1],
                lost, lost, remaining, imbalance_penalty, overload_penalty, float(accuracy),
            )  # fmt: skip
            return regions.walk(site, regions.usual_offers(trial, self._less_margins), footing)

        for at, state in enumerate(self._states):
            fits = self._bands is None or self._reach(limit, at).min() >= 0
            if fits and (arrival := regions.arrive(state, trial, accuracy, partial(walk, at))):
                arrivals[at] = arrival
        while self._bands is not None and arrivals and len(rough := self._make_exact(self._bands, arrivals)):
            for at in rough.tolist():
                if arrival := walk(at, arrivals.pop(at).footing):
                    arrivals[at] = arrival
        return arrivals

    def _make_exact(self, bands: Bands, arrivals: dict[int, Arrival]) -> Ints:
        branches = [arrival.footing.branches for arrival in arrivals.values()]
        duals = [
            arrival.duals[len(self._balanced) :][: len(own)]
            for arrival, own in zip(arrivals.values(), branches)
        ]
        outages = np.repeat(list(arrivals), list(map(len, branches)))
        return bands.make_exact(outages, np.concatenate(branches), np.concatenate(duals))
