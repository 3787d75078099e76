"""A solved wind policy on other samples."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..ac.corrector import Corrector
from ..ac.period import Outcome, Period, without_fees
from ..arrays import Floats
from ..checks.faults import Faults
from ..cvar import cvar, value_at_risk
from ..errors import InputError, listing
from ..grid.auxiliary import padded
from ..grid.extract import convert_again
from ..grid.model import Elements
from ..grid.ppc import Net
from ..grid.prices import Prices
from ..grid.tables import numbers
from ..labels import label
from ..recourse.cuts import Response
from ..recourse.problem import Problem
from ..results.state import solved_study
from ..studies.options import WindOptions
from ..studies.period import Stage
from ..studies.uncertainty import SampleTable, check_samples, curtailable, set_points, wind_problem
from ..wind.assessment import assess
from ..wind.problem import Policy, WindProblem
from .outages import outage_tables, stored_moves, stored_security
from .steps import step_net
from .stored_plan import looked_up, solved_power, solved_turns


@dataclass(frozen=True)
class PolicyEvaluation:
    """What `evaluate_policy` returns.

    Attributes
    ----------
    summary : Series
        `expected_cost`, `var`, `cvar`, `worst_cost`, `worst_branch_violation_mw` and `worst_unit_violation_mw`.
    costs : DataFrame
        The `cost` and `weight` of each sample.
    branches, units : DataFrame
        For each: `et`, `element`, `level`, `violation_probability`, `cvar_mw` (the CVaR of the MW beyond its
        limit, negative where there is room) and `worst_violation_mw`. Where reserve is bought by risk, `units`
        has `beyond_reserve_probability`: how often the policy asks more of a unit than was bought.
    outages : DataFrame or None
        For a result of `runrsced`, indexed as `res_contingency`: `name`, `probability`, and with the planned
        recourse the `violation_probability` and `worst_violation_mw` over all its limits. The summary then
        has `worst_outage_violation_mw`; its costs are those of the nominal state.
    outage_limits : DataFrame or None
        For each limit that a sample breaks after an outage: `contingency`, `limit` ("drastic", "emergency",
        "post-outage", or a unit's "range"), the columns of `branches`, and `mean_violation_mw` when broken.
    """

    summary: pd.Series
    costs: pd.DataFrame
    branches: pd.DataFrame
    units: pd.DataFrame
    outages: pd.DataFrame | None = None
    outage_limits: pd.DataFrame | None = None


def evaluate_policy(
    net: Net, samples: Any, *, errors: bool | None = None, weights: Any = None, step: Any = None
) -> PolicyEvaluation:
    """Apply the solved policy to other samples, at the risk levels that it was solved for.

    Parameters
    ----------
    net : pandapowerNet
        Solved by `runriskprocure`, `runrisklmp`, or with samples by `runrsced` or `runriskschedule`.
        It is left as it is.
    samples, errors, weights
        As in `runriskprocure`, for the same elements. By default `errors` is what it was in the study.
    step : label or int, optional
        Of a schedule: the step whose policy is tried, as in `step_net`. The samples are for that step alone.

    Returns
    -------
    PolicyEvaluation
    """
    if isinstance(net, pp.pandapowerNet) and ("res_sample" in net or "res_schedule_sample" in net):
        raise InputError(
            "With policy='recourse' there are no shares to try. For the recourse to other samples, call apply_dispatch "
            "and then runriskassess with them; for a schedule, backtest."
        )
    if step is not None:
        net = step_net(net, step)
        if "res_policy" not in net:
            raise InputError(
                f"Step {step} has no policy, since nothing is uncertain in it. Give the schedule samples."
            )
    joint = solved_study(net) == "runrsced" and "res_policy" in net
    if not joint:
        solved_study(net, "runriskprocure", "runrisklmp")
    faults, risk, sources = Faults(), net.res_risk.iloc[0], net.res_uncertainty
    errors = bool(risk.errors) if errors is None else errors
    faults.flag("errors", errors)
    given = check_samples(net, samples, bool(errors), weights, faults)
    faults.raise_any()
    assert given is not None
    keys, conversion = list(zip(sources.et, sources.element.tolist())), convert_again(net)
    grid = conversion.grid
    modelled = {*keys, *grid.fixed.positions, *grid.units.positions}
    if odd := set(keys) ^ (set(given.keys) & modelled):
        raise InputError(
            "samples must have the columns that the policy was solved for. They differ in "
            + listing(label(net, *key) for key in sorted(odd))
        )
    base, forecast = sources.set_point_mw.to_numpy(), sources.forecast_mw.to_numpy()
    # Errors are added to the set points that the study saw, which apply_dispatch may have changed since.
    values = given.values[:, [given.keys.index(key) for key in keys]] + errors * (
        base - set_points(net, keys)
    )
    at_forecast = SampleTable(keys, (forecast - base * curtailable(net, keys))[None], np.ones(1))
    levels = WindOptions(None, errors, None, risk.beta, risk.gamma, "nodal")
    problem = wind_problem(net, grid, at_forecast, levels, risk.alpha)
    policy = _stored_policy(net, problem)
    # These samples have a mean of their own, and the policy responds to that too.
    problem = replace(
        problem, errors=(values - forecast) * problem.grid.fixed.sign[problem.sources], weights=given.weights
    )
    security, listed = stored_security(net, conversion, problem.grid) if joint else (None, None)
    stage = Stage.of(net, conversion, Period(security or Problem.without_outages(problem.grid), problem))
    period, policy = _as_solved(stage, policy, listed)
    assert period.wind is not None
    evaluation = _evaluation(period.wind, policy, risk.get("part_cost", 0.0))
    if "reserve_bought_eur" in risk:
        beyond = _beyond_reserve(net, problem, policy)
        evaluation = replace(evaluation, units=evaluation.units.merge(beyond, how="left"))
    if listed is None:
        return evaluation
    moves = stored_moves(net, period.security, listed, stage.shifters)
    outages, limits = outage_tables(period.security, period.wind, policy, listed, moves)
    after = {"worst_outage_violation_mw": outages.worst_violation_mw.to_numpy().max(initial=0.0)}
    summary = pd.concat([evaluation.summary, pd.Series(after)])
    return replace(evaluation, summary=summary, outages=outages, outage_limits=limits)


def _beyond_reserve(net: Net, problem: WindProblem, policy: Policy) -> pd.DataFrame:
    """How often the policy asks more of each unit than was bought of it."""
    units = problem.grid.units
    up = looked_up(net, units, lambda _, table: numbers(table, "reserve_up_mw"), "res_")
    down = looked_up(net, units, lambda _, table: numbers(table, "reserve_down_mw"), "res_")
    up, down = np.where(np.isnan(units.reserve_prices), np.inf, [up, down]) + problem.tolerance_mw
    moves = -problem.errors @ policy.shares[: len(units)].T
    often = problem.weights @ ((moves > up) | (-moves > down))
    return pd.DataFrame({"et": units.et, "element": units.element, "beyond_reserve_probability": often})


def _as_solved(stage: Stage, policy: Policy, listed: pd.DataFrame | None) -> tuple[Period, Policy]:
    """With the shifters at their decided angles; and after `ac=True`, with the losses and limits of the forecast."""
    net, period, shifters, risk = stage.net, stage.period, stage.shifters, stage.net.res_risk.iloc[0]
    grid, turns = period.grid, solved_turns(net, stage.conversion.grid)
    if set(turns) != set(shifters.branch.tolist()):
        raise _changed()
    output = np.append(policy.output, [turns[branch] for branch in shifters.branch] * shifters.mw_per_degree)
    supply, demand = grid.island_balance
    missed = np.abs(supply[:, : len(output)] @ output - demand).sum()

    def padded_policy() -> Policy:
        count = len(period.grid.units)
        return Policy(padded(output, count), padded(policy.shares.T, count).T)

    if "ac_rounds" in risk:
        moves = [] if listed is None else stored_moves(net, period.security, listed, shifters)
        actions = {
            at: Response(0.0, (), move.nonzero()[0], move[move != 0])
            for at, move in enumerate(moves)
            if move.any()
        }
        corrector = Corrector(stage.ac_model(), stage.period)
        corrected = corrector.at_plan(
            Outcome(output, Prices.unknown(grid), actions=actions, shares=padded_policy().shares)
        )
        if corrected is None:
            raise InputError(
                "The plan has no AC power flow, so there are no losses and limits to hold it against."
            )
        period, missed = corrected, abs(np.abs(corrector.last.mismatch_mw).sum() - risk.ac_mismatch_mw)
    if missed > 1e-5 * grid.power_scale:
        raise _changed()
    return without_fees(period), padded_policy()


def _changed() -> InputError:
    return InputError("The net has changed since the policy was solved. Run the study again.")


def _stored_policy(net: Net, problem: WindProblem) -> Policy:
    units, fixed = problem.grid.units, problem.grid.fixed
    source = {fixed.key(position): at for at, position in enumerate(problem.sources)}
    shares = np.zeros((len(units), len(source)))
    if not all(index in net[f"res_{et}"].index for et, index in units.positions):
        raise _changed()
    output = solved_power(net, units)
    try:
        for row in net.res_policy.itertuples():
            shares[units.positions[row.et, row.element][0], source[row.source_et, row.source]] = row.share
    except KeyError:
        raise _changed() from None
    if len(source) != len(net.res_uncertainty):
        raise _changed()
    for key, position in zip(source, problem.sources):
        # A curtailable farm's result includes the mean of its error.
        for unit in units.positions.get(key, ()):
            output[unit] -= fixed.injection[position]
    return Policy(units.sign * output, shares)


def _evaluation(problem: WindProblem, policy: Policy, part_cost: float) -> PolicyEvaluation:
    measured = assess(problem, policy)
    costs = problem.sample_costs(policy) + part_cost
    count = len(policy.output)
    worst: Floats = np.where(measured.violation_probability > 0, measured.worst_excess, 0.0)

    def table(elements: Elements, rows: slice) -> pd.DataFrame:
        columns = {
            "level": problem.levels,
            "violation_probability": measured.violation_probability,
            "cvar_mw": measured.cvar_excess,
            "worst_violation_mw": worst,
        }
        found = pd.DataFrame(
            {"et": elements.et, "element": elements.element}
            | {name: values[rows] for name, values in columns.items()}
        )
        return (
            found[(np.isfinite(problem.upper[rows]) | np.isfinite(problem.lower[rows])) & ~elements.auxiliary]
            .groupby(["et", "element"], sort=False, as_index=False)
            .max()
        )

    level = problem.alpha or 0.0
    summary = {
        "expected_cost": problem.weights @ costs,
        "var": value_at_risk(costs, problem.weights, level),
        "cvar": cvar(costs, problem.weights, level),
        "worst_cost": costs.max(),
        "worst_branch_violation_mw": worst[count:].max(initial=0.0),
        "worst_unit_violation_mw": worst[:count].max(),
    }
    return PolicyEvaluation(
        pd.Series(summary),
        pd.DataFrame({"cost": costs, "weight": problem.weights}),
        table(problem.grid.branches, slice(count, None)),
        table(problem.grid.units, slice(count)),
    )
