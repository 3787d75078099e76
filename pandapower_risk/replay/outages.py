"""A solved net's outages and recourse, read back as a problem: for other samples, and for preventive mode."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from ..ac.outages import stranded_nodes, without_stranded_losses
from ..ac.period import Period
from ..arrays import Floats, sum_by
from ..grid.auxiliary import with_demand
from ..grid.extract import Conversion
from ..grid.model import CORRECTION, SHIFTER, Grid
from ..grid.ppc import Net
from ..grid.shifters import Shifters
from ..grid.tables import numbers
from ..recourse.problem import Problem
from ..recourse.states import ContingencyState, Trial
from ..results.rows import mw_per_degree
from ..studies.options import OutageOptions
from ..studies.outage_list import model_outages
from ..studies.outage_problem import outage_problem
from ..studies.rsced import runrsced
from ..wind.handover import Handovers
from ..wind.outage_assessment import breaches
from ..wind.policy_margins import PolicyMargins
from ..wind.problem import Policy, WindProblem
from .stored_plan import as_contingencies, as_moves, looked_up, nominal_point

_LIMIT_COLUMNS = (
    *("contingency", "limit", "et", "element", "level"),
    *("violation_probability", "mean_violation_mw", "worst_violation_mw", "cvar_mw"),
)
_OUTAGE_COLUMNS = ("name", "probability", "violation_probability", "worst_violation_mw")


def stored_security(net: Net, conversion: Conversion, grid: Grid) -> tuple[Problem, pd.DataFrame]:
    """The study's outages and their limits, with their rows of `res_contingency`."""
    risk, listed = net.res_risk.iloc[0], net.res_contingency.dropna(subset="cost")
    options = OutageOptions.of_call(runrsced, risk[["mode", "da_factor", "se_factor", "pickup"]].to_dict())
    modelled = model_outages(net, replace(conversion, grid=grid), as_contingencies(listed), None, "balance")
    return outage_problem(grid, modelled, options), listed.iloc[modelled.rows]


def stored_moves(net: Net, problem: Problem, listed: pd.DataFrame, shifters: Shifters) -> list[Floats]:
    """The recourse to each outage, as a move of the problem's resources."""
    recourse = net.res_recourse
    if len(shifters) and "delta_shift_degree" in recourse:
        turned = recourse.et == "trafo"
        mw = recourse.delta_shift_degree * mw_per_degree(shifters, recourse.element)
        recourse = recourse.assign(
            et=recourse.et.mask(turned, SHIFTER), delta_p_mw=recourse.delta_p_mw.mask(turned, mw)
        )
    resources, sizes = as_moves(net, problem.grid, recourse)
    count, owner, moves = len(problem.grid.units), recourse.contingency.to_numpy(), []
    for index, outage in zip(listed.index, problem.outages):
        move = sum_by(resources[owner == index], sizes[owner == index], count + len(problem.grid.fixed))
        # Demand on a lost busbar is listed as shed, and is gone before any recourse.
        move[count + np.array(outage.fixed, dtype=np.int64)] = 0.0
        moves.append(move)
    return moves


def outage_tables(
    problem: Problem, wind: WindProblem, policy: Policy, listed: pd.DataFrame, moves: list[Floats]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each modelled outage, and one for each limit that a sample breaks after it."""
    grid, outages, limits = problem.grid, [], []
    trial = Trial.at(problem, policy.output, PolicyMargins(Handovers(wind), policy.shares))
    keys = [elements.key(at) for elements in (grid.units, grid.branches) for at in range(len(elements))]
    for position, (row, move) in enumerate(zip(listed.itertuples(), moves)):
        state, worst = ContingencyState(problem, position), np.zeros(len(wind.weights))
        for found in breaches(wind, state, trial, move):
            worst = np.maximum(worst, found.excess.max(axis=0, initial=0.0))
            for limit, excess, cvar in zip(found.limits, found.excess, found.cvar):
                often = wind.weights @ (excess > 0)
                sizes = wind.weights @ np.maximum(excess, 0.0) / often, excess.max(), cvar
                limits.append((row.Index, found.kind, *keys[limit], wind.levels[limit], often, *sizes))
        outages.append((row.name, row.probability, wind.weights @ (worst > 0), worst.max()))
    by_limit = pd.DataFrame(limits, columns=_LIMIT_COLUMNS)
    by_limit = by_limit.sort_values(
        "violation_probability", ascending=False, kind="stable", ignore_index=True
    )
    return pd.DataFrame(outages, listed.index, _OUTAGE_COLUMNS), by_limit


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
        problem = without_stranded_losses(Period(problem).on(lossy).security, stranded_nodes(problem))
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
    network = grid.network
    lost = looked_up(net, grid.branches, lambda _, table: numbers(table, "pl_mw", 0.0), "res_")
    lost[grid.branches.et == "trafo3w"] /= 3
    losses = sum_by(np.append(network.start, network.end), np.tile(lost / 2, 2), network.node_count)
    rest = grid.unit_injection @ output + grid.fixed_injection - losses
    losses[network.reference] += sum_by(network.island, rest, network.island_count)
    return losses
