"""The one way from a solved period to its results: plain columns, to which each part of the study adds its own.

`period.py` lays them out as pandapower's tables, and `schedule.py` stacks those of many steps.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..ac.corrector import Replay
from ..arrays import NO_FLOATS, NO_INTS, Floats, Ints, sum_by
from ..cvar import cvar, tail_weights, value_at_risk
from ..grid.model import CORRECTION, METER, SHIFTER, Grid
from ..grid.shifters import Shifters
from ..grid.taps import ideal_taps
from ..lp.model import Solver
from ..model.security.part import Binding
from ..recourse.plan import Plan, with_blackout
from ..recourse.problem import Problem
from ..wind.assessment import assess
from ..wind.problem import WindProblem
from .bought import BOUGHT_COLUMNS, Bought
from .columns import Columns, Rows, or_nan, summed, taken
from .further import add_reports, summed_over
from .given import given_rows
from .meters import meter_rows, with_meter_loadings
from .opportunity import lost_opportunity, reserve_payments
from .samples import sample_rows
from .solved import SolvedPeriod, Source
from .violations import probabilities, violation_rows

_QUANTILES = np.linspace(0, 1, 201)


def period_rows(source: Source, solved: SolvedPeriod, settlement: str | None, solver: Solver | None) -> Rows:
    """By table. With no `settlement` there are prices, but no payments.

    The `solver` finds what units forgo by holding shares, which is NaN without one. An element that is both a unit
    and fixed, such as a curtailable farm, still has two rows of payments.
    """
    rows = _dispatch(source, solved)
    if source.listed is not None:
        _security(rows, source, solved, solved.period.security)
    if solved.period.wind is not None:
        _margins(rows, source, solved, solved.period.wind, settlement == "locational")
    if solved.bought is not None:
        _bought(rows, solved.period.grid, solved.bought)
    if settlement is not None:
        _settlement(rows, source, solved, settlement == "locational", solver)
    if solved.reports or solved.bought is not None:
        rows["risk"]["part_cost"] = solved.part_cost
        add_reports(rows, solved.period.grid, solved.reports)
    if METER in solved.period.grid.branches.et:
        meter_rows(rows, solved.period.security, solved.worst[0][1])
    if source.shifters is not None:
        _shifters(rows, source, solved, source.shifters)
    if solved.replay is not None:
        _ac(rows, source, solved, solved.replay)
    if source.given is not None:
        given_rows(rows, source, solved, source.given)
    return rows


def _loading_percent(grid: Grid, flows: Floats) -> Floats:
    """On the base of pandapower's `loading_percent`."""
    rating = grid.branches.rating
    return np.where(np.isfinite(rating), 100 * flows / rating, np.nan)


def _costs(nominal: float, outcomes: Floats, probability: Floats, alpha: float) -> Columns:
    return {
        "nominal_cost": nominal,
        "expected_cost": float(probability @ outcomes),
        "var": value_at_risk(outcomes, probability, alpha),
        "cvar": cvar(outcomes, probability, alpha),
        "worst_cost": float(outcomes.max()),
    }


def _dispatch(source: Source, solved: SolvedPeriod) -> Rows:
    """A trafo3w has a row for each winding."""
    grid, prices, side = solved.period.grid, solved.prices, source.grid.side
    energy, congestion, security = (or_nan(part, source.bus_nodes) for part in prices.parts(grid))
    flows = grid.flows(solved.output)
    limits = (solved.duals or prices).branch_limits
    by_angle = grid.branches.set_by_angle
    branch = {
        "et": grid.branches.et,
        "element": grid.branches.element,
        "p_mw": flows,
        "loading_percent": _loading_percent(grid, np.abs(flows)),
        "mu": (limits * ~by_angle).sum(axis=0),
    }
    if grid.branches.angle_flows is not None:
        branch["mu_angle"] = (limits * by_angle).sum(axis=0) * np.radians(np.abs(grid.network.susceptance))
    own = slice(len(side.names))
    return {
        "bus": {
            "lam_p": energy + congestion + security,
            "lam_energy": energy,
            "lam_congestion": congestion,
            "lam_security": security,
            "lam_loss": 0.0 * np.abs(energy),
        },
        "branch": branch,
        "constraint": {
            "name": np.array(side.names, dtype=object),
            "p_mw": grid.side.values(solved.output, flows)[own],
            "min_p_mw": np.where(np.isinf(side.lower), np.nan, side.lower),
            "max_p_mw": np.where(np.isinf(side.upper), np.nan, side.upper),
            "mu": np.abs(prices.side[own]),
        },
    }


def _security(rows: Rows, source: Source, solved: SolvedPeriod, problem: Problem) -> None:
    plan, (flows, causes, (outages, branches, mw)) = solved.plan, solved.worst
    assert plan is not None
    rows["risk"] = _costs(plan.costs[0], plan.costs, problem.distribution, solved.alpha) | shedding(
        problem, plan
    )
    rows["risk"] |= probabilities(problem, plan)
    rating = problem.grid.branches.rating[branches]
    percent = 100 * np.abs(mw) / np.where(np.isfinite(rating), rating, np.nan)
    if METER in problem.grid.branches.et:
        percent = with_meter_loadings(problem.grid, branches, mw, percent)
    rows["violation"] = violation_rows(problem.grid.branches, source.modelled[outages], branches, percent)
    rows["branch"] |= _worst(_loading_percent(problem.grid, flows), causes, source.modelled)
    rows["contingency"] = _contingencies(source, problem, plan, solved.alpha)
    rows["recourse"] = _recourse(problem, source.modelled, plan)
    rows["binding"] = _binding(problem, source.modelled, solved.binding)
    if plan.samples is not None:
        rows |= sample_rows(problem, plan, solved.alpha, source.set_points)
        rows["risk"]["samples"] = len(plan.samples.costs)


def shedding(problem: Problem, plan: Plan) -> Columns:
    return {
        "expected_shed_mw": float(problem.distribution @ plan.shed_mw),
        "largest_shed_mw": float(plan.shed_mw.max()),
    }


def _worst(percent: Floats, causes: Ints, modelled: Ints) -> Columns:
    (before, after), causes = np.where(causes >= 0, percent, np.nan), np.append(modelled, -1)[causes]
    return {
        "worst_loading_percent": after,
        "worst_contingency": causes[1],
        "worst_drastic_loading_percent": before,
        "worst_drastic_contingency": causes[0],
    }


def _contingencies(source: Source, problem: Problem, plan: Plan, alpha: float) -> Columns:
    listed, modelled = source.listed, source.modelled
    assert listed is not None
    overload, moved = np.zeros((2, len(modelled)))
    for outage, action in plan.actions.items():
        overload[outage], moved[outage] = action.overload_mw, len(action.moved)
    columns = {name: listed[name].to_numpy(copy=True) for name in ("name", "et", "element", "status")}
    small, own = problem.grid.tolerance_mw, slice(1, 1 + len(modelled))
    for status, where in (
        ("redispatch", moved > 0),
        ("shed", plan.shed_mw[own] > small),
        ("overload", overload > small),
    ):
        columns["status"][modelled[where]] = status
    values = {
        "probability": (problem.probability, 0.0),
        "cost": (plan.costs[own], np.nan),
        "shed_mw": (plan.shed_mw[own], np.nan),
        "overload_mw": (overload, np.nan),
        "risk_weight": (tail_weights(plan.costs, problem.distribution, alpha)[own], 0.0),
    }
    for name, (found, default) in values.items():
        columns[name] = np.full(len(listed), default)
        columns[name][modelled] = found
    return columns | {name: listed[name].to_numpy() for name in ("members", "one_circuit")}


def _recourse(problem: Problem, modelled: Ints, plan: Plan) -> Columns:
    units, fixed = problem.grid.units, problem.grid.fixed
    et, found = np.append(units.et, fixed.et), [(NO_INTS, NO_FLOATS)]
    for outage, action in plan.actions.items():
        moved, move = action.moved, action.move
        if problem.outages[outage].blacked_out:
            move = with_blackout(problem, outage, action)
            moved, move = np.flatnonzero(move), move[move != 0]
        found.append((moved, move))
    contingency = modelled[list(plan.actions)].repeat([len(moved) for moved, _ in found[1:]])
    resource, move = map(np.concatenate, zip(*found))
    if units.auxiliary.any():
        real = (et != CORRECTION)[resource]
        contingency, resource, move = contingency[real], resource[real], move[real]
    columns = {
        "contingency": contingency,
        "et": et[resource],
        "element": np.append(units.element, fixed.element)[resource],
        "delta_p_mw": resource_signs(problem.grid)[resource] * move,
    }
    # A curtailable farm is both a unit and a fixed element.
    return columns if units.takes_share is True else summed(columns, "contingency", "et", "element")


def resource_signs(grid: Grid) -> Floats:
    """What one MW of each resource adds to its element's own `p_mw`."""
    return np.concatenate([grid.units.sign, np.where(grid.fixed.injection > 0, -1.0, 1.0) * grid.fixed.sign])


def _binding(problem: Problem, modelled: Ints, binding: Binding) -> Columns:
    least = 1e-10 * problem.grid.price_scale
    pairs = sorted((key for key, price in binding.items() if price > least), key=lambda key: -binding[key])
    outage, branch, drastic = np.array(pairs, dtype=np.int64).reshape(-1, 3).T
    kinds = ["emergency", "post-outage" if problem.recourse == "none" else "drastic"]
    return {
        "contingency": modelled[outage],
        "et": problem.grid.branches.et[branch],
        "element": problem.grid.branches.element[branch],
        "limit": np.array(kinds, dtype=object)[drastic],
        "mu": np.array([binding[key] for key in pairs], dtype=float),
    }


def _margins(
    rows: Rows, source: Source, solved: SolvedPeriod, problem: WindProblem, locational: bool
) -> None:
    grid, policy, duals = problem.grid, solved.policy, solved.duals
    assert policy is not None and duals is not None
    units, count, measured = grid.units, len(grid.units), assess(problem, policy)
    rows["branch"] |= {
        "cvar_loading_percent": _loading_percent(
            grid, np.maximum(measured.cvar_high, -measured.cvar_low)[count:]
        ),
        "violation_probability": measured.violation_probability[count:],
    }
    et, element = grid.fixed.et[problem.sources], grid.fixed.element[problem.sources]
    (unit, of), dispatched = np.nonzero(policy.shares), problem.dispatched(policy.output)
    rows["policy"] = {
        "et": units.et[unit],
        "element": units.element[unit],
        "source_et": et[of],
        "source": element[of],
        "share": policy.shares[unit, of],
    }
    rows["uncertainty"] = {
        "et": et,
        "element": element,
        "set_point_mw": source.set_points + dispatched,
        "forecast_mw": (grid.fixed.injection * grid.fixed.sign)[problem.sources] + dispatched,
        "std_mw": np.sqrt(np.diag(problem.covariance)),
        "lam_reserve": duals.charged(policy.shares, locational),
    }
    costs = problem.sample_costs(policy) + solved.part_cost
    order = np.argsort(costs)
    reached = np.minimum(
        np.searchsorted(np.cumsum(problem.weights[order]), _QUANTILES - 1e-12), len(costs) - 1
    )
    rows["cost_quantile"] = {"level": _QUANTILES, "cost": costs[order[reached]]}
    # With outages, the risk is over those.
    if "risk" not in rows:
        nominal = units.costs.total(policy.output) + solved.part_cost
        rows["risk"] = _costs(nominal, costs, problem.weights, problem.alpha or 0.0)
    excess = np.maximum(measured.cvar_excess, 0.0)
    size = np.maximum(
        np.append(np.maximum(-units.lower, units.upper), grid.branches.size), problem.tolerance_mw
    )
    rows["risk"] |= {
        "samples": len(costs),
        "violation_mw": excess.max(),
        "violation_percent": 100 * (excess / size).max(),
    }


def _bought(rows: Rows, grid: Grid, bought: Bought) -> None:
    columns = {"et": grid.units.et, "element": grid.units.element} | bought.columns()
    rows["unit"] = taken(columns, ~grid.units.auxiliary)
    rows["risk"] |= {name: columns[name].sum() for name in BOUGHT_COLUMNS}


def _settlement(
    rows: Rows, source: Source, solved: SolvedPeriod, locational: bool, solver: Solver | None
) -> None:
    """By the hour: to the units, and then to the fixed elements."""
    grid, wind, output = solved.period.grid, solved.period.wind, solved.output
    units, fixed, price = grid.units, grid.fixed, solved.prices.nodal(grid)
    earned = grid.node_to_unit @ price
    energy = np.append(earned * output, price[fixed.node] * fixed.injection)
    reserve, lost = np.zeros(len(energy)), np.full(len(units), np.nan)
    if wind is None:
        earned = earned - summed_over(solved.reports, "output_price", grid)
        profit = earned * output - units.costs.each(output)
        lost = units.costs.best_profit(earned, units.lower, units.upper) - profit
    else:
        policy, duals = solved.policy, solved.duals
        assert policy is not None and duals is not None
        paid = duals.paid(locational)
        reserve[: len(units)] = reserve_payments(wind, policy, paid)
        reserve[len(units) + wind.sources] = -rows["uncertainty"]["lam_reserve"]
        # What a further part charges a unit is not known here.
        if solver is not None and not wind.grid.further:
            lost = lost_opportunity(
                wind, policy, duals, paid, solver, own_limits_priced=source.listed is None
            )
    if solved.bought is not None:
        reserve += solved.bought.payments(grid)
        lost = lost + solved.bought.paid_for_margins
    columns = {
        "et": np.append(units.et, fixed.et),
        "element": np.append(units.element, fixed.element),
        "energy_eur": energy,
        "reserve_eur": reserve,
        "total_eur": energy + reserve,
        "lost_opportunity_eur": np.append(np.maximum(lost, 0.0), np.zeros(len(fixed))),
    }
    rows["settlement"] = taken(columns, ~np.append(units.auxiliary, fixed.auxiliary))


def surplus_columns(paid: Floats) -> Columns:
    surplus, turnover = 0.0 - paid.sum(), np.abs(paid).sum()
    return {"merchandising_surplus": surplus, "revenue_adequate": bool(surplus >= -1e-7 * turnover)}


def _shifters(rows: Rows, source: Source, solved: SolvedPeriod, shifters: Shifters) -> None:
    """The model gives each a unit that turns it, and inner branches, of which the first has its angle limits."""
    count, split = len(source.grid.branches), rows["branch"]
    branch = rows["branch"] = taken(split, np.arange(count))
    for name in branch.keys() & {"mu_angle", "violation_probability"}:
        inner = split[name][count : count + len(shifters)]
        branch[name][shifters.branch] = np.maximum(branch[name][shifters.branch], inner)
    turned = solved.output[solved.period.grid.units.et == SHIFTER] / shifters.mw_per_degree
    degree, trafos = shifters.degree + turned, source.net.trafo.loc[shifters.element]
    nearest = np.fmax(*(taps.nearest(degree - shifters.neutral_degree) for taps in ideal_taps(trafos)))
    for name, values in (("shift_degree", degree), ("tap_pos", nearest)):
        branch[name] = np.full(count, np.nan)
        branch[name][shifters.branch] = values
    if moves := rows.get("recourse"):
        turns = moves["et"] == SHIFTER
        degrees = moves["delta_p_mw"] / mw_per_degree(shifters, moves["element"])
        moves["delta_shift_degree"] = np.where(turns, degrees, 0.0)
        moves["et"][turns], moves["delta_p_mw"][turns] = "trafo", 0.0


def mw_per_degree(shifters: Shifters, trafos: Any) -> Floats:
    return or_nan(shifters.mw_per_degree, pd.Index(shifters.element).get_indexer(trafos))


def _ac(rows: Rows, source: Source, solved: SolvedPeriod, replay: Replay) -> None:
    bus, branch, prices, count = rows["bus"], rows["branch"], solved.prices, len(source.grid.branches)
    grid = replay.period.grid
    linear = replay.linearisation
    state = replay.state
    output = replay.outcome.output
    # The part of each node's price that is due to the marginal losses, which is zero at the reference.
    on_flows = prices.side[linear.loss_rows] @ grid.side.on_flows[linear.loss_rows]
    for_losses = grid.network.weighted_factors(on_flows) + 0 * prices.security
    bus["lam_loss"] = or_nan(for_losses, source.bus_nodes)
    bus["lam_congestion"] = bus["lam_congestion"] - bus["lam_loss"]
    bus["vm_pu"] = (
        np.full(len(source.bus_nodes), np.nan) if state is None else or_nan(state.vm_pu, source.bus_nodes)
    )
    branch["mu"] = (
        branch["mu"] + sum_by(linear.branches, np.abs(prices.side[linear.loading_rows]), count)[:count]
    )
    branch["pl_mw"] = np.full(count, np.nan) if state is None else state.losses_mw
    if state is not None:
        branch["p_mw"], branch["loading_percent"] = state.power_mva[0].real, state.loading_percent

    output, fixed, real = output * ~grid.units.auxiliary, grid.fixed, ~grid.fixed.auxiliary
    price = prices.parts(grid)[0] + for_losses
    paid = (grid.node_to_unit @ price) @ output + (price[fixed.node] * fixed.injection)[real].sum()
    rows["risk"] |= {
        "losses_mw": float((grid.unit_injection @ output).sum() + fixed.injection[real].sum()),
        "loss_surplus": 0.0 - float(paid),
        "ac_mismatch_mw": np.abs(replay.mismatch_mw).sum(),
    }
    if outages := rows.get("contingency"):
        outages["ac_overload_mva"] = np.full(len(outages["cost"]), np.nan)
        if (analysis := replay.analysis) is not None:
            outages["ac_overload_mva"][source.modelled[list(analysis.overload_mva)]] = list(
                analysis.overload_mva.values()
            )
            outages["status"][source.modelled[list(analysis.diverged)]] = "not converged"
            percent = np.where(np.isfinite(source.grid.branches.rating), analysis.worst_percent, np.nan)
            branch |= _worst(percent, analysis.worst_cause, source.modelled)
            over = [
                (np.full(len(at), source.modelled[of]), at, own)
                for of, (at, own) in analysis.violations.items()
            ]
            columns = zip((NO_INTS, NO_INTS, np.zeros((3, 0))), *over)
            rows["violation"] = violation_rows(
                grid.branches, *(np.concatenate(one, axis=-1) for one in columns)
            )
