"""In preventive mode there is no recourse, but the units still make up what an outage takes."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Floats, sum_by
from ..correction.period import Period
from ..correction.stranded import stranded_nodes, without_stranded_losses
from ..grid.auxiliary import with_demand
from ..grid.extract import Conversion
from ..grid.model import BRANCH_TABLES, CORRECTION, Grid
from ..grid.ppc import Net
from ..grid.tables import numbers
from ..recourse.states import ContingencyState, Trial
from .outages import stored_security
from .stored_plan import nominal_point


def with_pickups(net: Net, conversion: Conversion) -> Net:
    """A net that shares the tables of a solved one, and lists those pickups as its recourse."""
    if net.res_risk.iloc[0].get("mode") != "preventive":
        return net
    point, grid = nominal_point(net, conversion), conversion.grid
    grid = grid.with_fixed(replace(grid.fixed, injection=point.injection))
    problem, listed = stored_security(net, conversion, grid)
    if "ac_rounds" in net.res_risk:
        lossy = with_demand(
            grid, CORRECTION, np.arange(grid.network.node_count), _losses(net, grid, point.output)
        )
        with_losses = Period(grid, problem).on(lossy).security
        assert with_losses is not None
        problem = without_stranded_losses(with_losses, stranded_nodes(problem))
    trial, units, rows = Trial.at(problem, point.output), grid.units, []
    for position, index in enumerate(listed.index):
        state = ContingencyState(problem, position)
        if not state.plain:
            move = state.pickup_move(state.start(trial))[: len(units)]
            rows += [(index, *units.key(at), units.sign[at] * move[at]) for at in np.flatnonzero(move)]
    if rows:
        net = copy.copy(net)
        net["res_recourse"] = pd.DataFrame(rows, columns=["contingency", "et", "element", "delta_p_mw"])
    return net


def _losses(net: Net, grid: Grid, output: Floats) -> Floats:
    """At each node: half of each branch's, and at each island's reference whatever else the plan covers."""
    branches, network, lost = grid.branches, grid.network, np.zeros(len(grid.branches))
    for et in BRANCH_TABLES:
        table, here = net[f"res_{et}"], branches.et == et
        lost[here] = numbers(table.loc[branches.element[here]], "pl_mw", 0.0) / (3 if et == "trafo3w" else 1)
    losses = sum_by(np.append(network.start, network.end), np.tile(lost / 2, 2), network.node_count)
    rest = grid.unit_injection @ output + grid.fixed_injection - losses
    losses[network.reference] += sum_by(network.island, rest, network.island_count)
    return losses
