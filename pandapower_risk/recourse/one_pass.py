"""The recourse to many simple outages of a plan that is tried only once, so that no cut and no region is kept.

Each is one walk from the intact grid's basis. All else is found for a block of outages at once.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..arrays import Ints
from ..grid.flow_map import LANES
from .cuts import Response
from .kernel.walk import State, WarmStart
from .program import Task
from .stored import StoredRegions

# The transfers of a small grid are worth keeping for the steps that follow. In branches squared.
_MOST_KEPT = 1_000_000


def respond_once(
    regions: StoredRegions, intact: Task, warm: WarmStart, fuel: float, outages: Ints
) -> Iterator[tuple[int, Response, int]]:
    """Yields an outage, its response and its steps, for each that the walk settles. Overloads must have a price."""
    problem, start = intact.state.problem, intact.start
    network, penalty, offers = problem.grid.network, float(problem.penalty or 0.0), intact.controls.offers
    parts, nothing = network.island_count, np.zeros(1)
    common = np.ascontiguousarray(intact.state.balance()), start.shortfall
    limit, rates = np.ascontiguousarray(problem.emergency_limit), (*intact.penalties, float(intact.accuracy))
    for first in range(0, len(outages), LANES):
        block = outages[first : first + LANES].tolist()
        lost = np.array([problem.outages[at].branches[0] for at in block], dtype=np.int64)
        own = np.arange(len(lost)), lost
        if network.branch_count**2 <= _MOST_KEPT:
            distribution = network.transfers(lost)
        else:
            distribution = network.flow_map.transfers(network.start[lost], network.end[lost])
        distribution /= 1 - distribution[own][:, None]
        flows = distribution * start.flows[lost, None]
        flows += start.flows
        flows[own] = 0.0
        over = np.abs(flows)
        over -= problem.drastic_limit
        drastic = over.sum(axis=1, where=over > problem.tolerance_mw).tolist()
        # The lost branches' shift factors are far cheaper together than in each walk.
        regions.hold(np.append(warm.branches, lost))
        for at, outage in enumerate(block):
            one = lost[at : at + 1]
            state = State(*common, flows[at], limit, distribution[at : at + 1], one, one, nothing, *rates)
            if not (found := regions.walk_state(offers, state, warm)):
                continue
            solved, excess = found[0], found[0].excess.tolist()
            if max(excess[:parts]) <= problem.hard_tolerance_mw:
                overload = drastic[at] + sum(excess[parts:])
                (moved,) = (np.abs(solved.move) > problem.least_move_mw).nonzero()
                cost = fuel + solved.cost + penalty * overload
                yield outage, Response(cost, (), moved, solved.move[moved], overload), found[2]
