"""What the results say of the net's own plan: what is wrong with it as it stands, and how it was moved."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..ac.network import AcState
from ..ac.period import plan_without_fees
from ..arrays import clip
from ..cvar import cvar
from ..errors import listing
from ..grid.model import GENERATING_TABLES
from ..grid.set_points import GivenPlan
from ..labels import named
from ..recourse.plan import make_plan
from ..recourse.states import Trial
from ..solve.plan import HorizonPlan
from .columns import Columns, Rows, taken
from .solved import SolvedPeriod, Source
from .violations import probabilities

_COUNTS = ("overloaded_branches", "units_outside_limits")
_BEFORE = ("cvar", "insecure_outages", "expected_shed_mw", "shed_probability", "overload_probability")
# Set points are often written with a few digits. In multiples of the grid's tolerance.
_ROUNDING = 1e3
_SAME_DEGREE = 1e-6


def findings(source: Source, trial: Trial, state: AcState | None) -> Columns:
    """The plan's own faults, counted and in words."""
    given, grid = source.given, source.grid
    assert given is not None
    units, branches, side, small = grid.units, grid.branches, grid.side, _ROUNDING * grid.tolerance_mw
    flows, said = trial.flows[: len(branches)], []
    excess = np.maximum(flows - branches.most_flow, branches.least_flow - flows)
    if state is not None and source.ac_model is not None:
        excess = np.abs(source.ac_model.used(state)).max(axis=0) - branches.limit
    over = np.flatnonzero(excess > small)
    over = over[np.argsort(-excess[over] / branches.size[over], kind="stable")]
    overloaded: dict[tuple[str, int], int] = {}
    for branch in over.tolist():
        overloaded.setdefault(branches.key(branch), branch)
    if len(over):
        worst = listing(overloaded.values(), 3, lambda at: f"{branches.label(at)} by {excess[at]:.4g} MW")
        said.append(f"It overloads {worst}, before any outage.")

    beyond, rest = given.beyond(small), given.output - given.stated
    for at in np.flatnonzero(
        given.slack & ((beyond != 0) | ((np.abs(rest) > small) & (units.et != "ext_grid")))
    ):
        limit = "max_p_mw" if beyond[at] * units.sign[at] > 0 else "min_p_mw"
        what = (
            f"{abs(beyond[at]):.6g} MW beyond its {limit}"
            if beyond[at]
            else f"{rest[at]:+.6g} MW from its set point"
        )
        said.append(
            f"It is unbalanced: the slack {units.label(at)} supplies {given.output[at]:.6g} MW, {what}."
        )
    outside = [units.label(at) for at in np.flatnonzero(beyond * ~given.slack)] + [
        named("sgen", at) for at in given.sgens_outside
    ]
    if shifters := source.shifters:
        turn = clip(shifters.degree, shifters.least_degree, shifters.most_degree) - shifters.degree
        outside += map(branches.label, shifters.branch[np.abs(turn) > _SAME_DEGREE])
    if outside:
        said.append(f"It sets {listing(outside, 3)} outside {'their' if outside[1:] else 'its'} limits.")
    if side.names:
        values = side.values(given.output, flows)
        broken = np.flatnonzero(np.maximum(values - side.upper, side.lower - values) > small)
        said += [f"It breaks the constraint {listing((side.names[at] for at in broken), 3)}."] * bool(
            len(broken)
        )
    return {
        "slack_mw": float(rest.sum()),
        "overloaded_branches": len(overloaded),
        "units_outside_limits": len(outside) + int(np.count_nonzero(beyond * given.slack)),
        "findings": " ".join(said),
    }


def risk_before(assessed: HorizonPlan | None, at: int) -> Columns:
    """With the findings. All is NaN where there is no assessment."""
    if assessed is None:
        unknown = dict.fromkeys(("slack_mw", *_COUNTS, *(f"{name}_before" for name in _BEFORE)), np.nan)
        return unknown | {"findings": ""}
    problem, found, alpha = assessed.steps[at].problem, assessed.evaluations[at], assessed.horizon.alpha
    plan = plan_without_fees(problem, make_plan(problem, found, alpha))
    columns = probabilities(problem, plan) | {
        "cvar": cvar(plan.costs, problem.distribution, alpha),
        "insecure_outages": int(found.insecure.sum()),
        "expected_shed_mw": float(problem.distribution @ plan.shed_mw),
    }
    before: Columns = assessed.notes[at]["risk"] | {f"{name}_before": columns[name] for name in _BEFORE}
    return before


def given_rows(rows: Rows, source: Source, solved: SolvedPeriod, given: GivenPlan) -> None:
    rows["risk"] |= solved.notes["risk"]
    if given.slack.sum() > 1:
        # The ties between slacks are no branches of the net.
        rows["branch"] = taken(rows["branch"], ~np.isin(rows["branch"]["et"], GENERATING_TABLES))
    if given.bids is None:
        outages, mw = rows["contingency"], np.zeros(len(solved.period.security.distribution) - 1)
        mw[list(solved.notes["imbalance"])], count = (
            list(solved.notes["imbalance"].values()),
            len(source.modelled),
        )
        outages["imbalance_mw"] = 0.0 * outages["shed_mw"]
        outages["imbalance_mw"][source.modelled] = mw[:count]
        outages["status"][source.modelled[mw[:count] > 0]] = "unbalanced"
        if "sample" in rows:
            rows["sample"]["imbalance_mw"] = mw[count:]
        return
    units, output = source.grid.units, solved.output[: len(given.output)]
    move = output - given.output
    rows["redispatch"] = {
        "et": units.et,
        "element": units.element,
        "set_point_mw": units.sign * given.output + 0.0,
        "p_mw": units.sign * output + 0.0,
        "delta_p_mw": units.sign * move + 0.0,
        "cost": given.bids.each(output) + 0.0,
    }
    rows["risk"] |= {
        "redispatch_up_mw": float(np.maximum(move, 0.0).sum()),
        "redispatch_down_mw": float(np.maximum(-move, 0.0).sum()),
    }


def over_steps(steps: pd.DataFrame, hours: float) -> Columns:
    """For `res_risk`, from `res_schedule_risk`: amounts are totals, probabilities means, and counts the largest."""
    faulty = steps[steps.findings != ""]
    columns: Columns = {name: steps[name].max() for name in _COUNTS} | {"findings": ""}
    if len(faulty):
        more = f" {len(faulty) - 1:,} more of the steps have such faults." * (len(faulty) > 1)
        columns["findings"] = f"In step {faulty.step.iloc[0]}: {faulty.findings.iloc[0]}{more}"
    if "cvar_before" in steps:
        totals = {
            "cvar_before": "cvar_before",
            "expected_shed_mwh_before": "expected_shed_mw_before",
            "redispatch_up_mwh": "redispatch_up_mw",
            "redispatch_down_mwh": "redispatch_down_mw",
        }
        columns |= {name: hours * steps[own].sum(skipna=False) for name, own in totals.items()}
        columns |= {f"{name}_before": steps[f"{name}_before"].mean(skipna=False) for name in _BEFORE[3:]}
        columns["insecure_outages_before"] = steps.insecure_outages_before.max()
    return columns
