"""A solved wind policy on other samples."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..checks.faults import Faults
from ..cvar import cvar, value_at_risk
from ..errors import InputError, listing
from ..grid.angles import with_angle_limits
from ..grid.extract import convert
from ..grid.model import Elements
from ..grid.ppc import Net
from ..results.state import solved_study
from ..studies.uncertainty import Samples, check_samples, wind_problem
from ..wind.assessment import assess
from ..wind.problem import Policy, WindProblem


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
        limit, negative where there is room) and `worst_violation_mw`.
    """

    summary: pd.Series
    costs: pd.DataFrame
    branches: pd.DataFrame
    units: pd.DataFrame


def evaluate_policy(
    net: Net, samples: Any, *, errors: bool | None = None, weights: Any = None
) -> PolicyEvaluation:
    """Apply the solved policy to other samples, at the risk levels that it was solved for.

    Parameters
    ----------
    net : pandapowerNet
        With the results of `runriskprocure` or `runrisklmp`. It is left as it is.
    samples, errors, weights
        As in `runriskprocure`, for the same elements. By default `errors` is what it was in the study.

    Returns
    -------
    PolicyEvaluation
    """
    solved_study(net, "runriskprocure", "runrisklmp")
    faults, risk, sources = Faults(), net.res_risk.iloc[0], net.res_uncertainty
    given = check_samples(net, samples, False, weights, faults)
    errors = bool(risk.errors) if errors is None else errors
    faults.flag("errors", errors)
    faults.raise_any()
    assert given is not None
    keys, conversion = list(zip(sources.et, sources.element.tolist())), convert(net)
    odd = set(keys) ^ {key for key in given.keys if key in keys or key in conversion.grid.fixed.positions}
    if odd:
        raise InputError(
            "samples must have the columns that the policy was solved for. They differ in "
            + listing(f"{et} {at}" for et, at in sorted(odd))
        )
    values = (
        given.values[:, [given.keys.index(key) for key in keys]] + errors * sources.set_point_mw.to_numpy()
    )
    problem = wind_problem(
        with_angle_limits(net, conversion.grid),
        Samples(keys, values, given.weights),
        risk.alpha,
        risk.beta,
        risk.gamma,
        False,
    )
    policy = _stored_policy(net, problem)
    # These samples have a mean of their own, and the policy responds to that too.
    drift = (given.weights @ values - sources.forecast_mw.to_numpy()) * problem.grid.fixed.sign[
        problem.sources
    ]
    policy = replace(policy, output=policy.output - policy.shares @ drift)
    if (
        np.abs(problem.supply @ policy.output - problem.grid.island_balance[1]).max()
        > 1e-5 * problem.grid.power_scale
    ):
        raise _changed()
    return _evaluation(problem, policy)


def _changed() -> InputError:
    return InputError("The net has changed since the policy was solved. Run the study again.")


def _stored_policy(net: Net, problem: WindProblem) -> Policy:
    units, fixed = problem.grid.units, problem.grid.fixed
    source = {fixed.key(position): at for at, position in enumerate(problem.sources)}
    shares = np.zeros((len(units), len(source)))
    try:
        output = [
            net[f"res_{et}"].at[index, "p_from_mw" if et == "dcline" else "p_mw"]
            for et, index in zip(units.et, units.element)
        ]
        for row in net.res_policy.itertuples():
            shares[units.positions[row.et, row.element][0], source[row.source_et, row.source]] = row.share
    except KeyError:
        raise _changed() from None
    if len(source) != len(net.res_uncertainty):
        raise _changed()
    return Policy(units.sign * np.array(output), shares)


def _evaluation(problem: WindProblem, policy: Policy) -> PolicyEvaluation:
    measured, costs, count = assess(problem, policy), problem.sample_costs(policy), len(policy.output)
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
            found[np.isfinite(problem.upper[rows]) | np.isfinite(problem.lower[rows])]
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
