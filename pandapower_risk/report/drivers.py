"""What drives a study's risk, for its summary, its plots and its page."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..grid.ppc import Net

STATUSES = ("secure", "redispatch", "shed", "overload", "unbalanced", "not converged")
"""Of a modelled outage, from the mildest to the gravest."""
# Less than this share of the objective is rounding.
_ROUNDING = 1e-9


def ranked_outages(net: Net) -> pd.DataFrame:
    """The modelled outages by `contingency`, the riskiest first. A schedule has those that matter in some step.

    An outage costs in two ways. It raises the CVaR above the nominal cost by `added`. Or the units move in
    advance so that it breaks no limit, and then `mu` is the worth of one more MW on the branch `limit_et`,
    `limit_element`. `extra_cost` is what it costs above nominal if it happens. In a schedule, `added` and `mu`
    are summed over the hours, and the rest is that of the outage's worst `step`.
    """
    risk = net.res_risk.iloc[0]
    if "res_schedule" in net:
        table, binding, hours = _schedule_outages(net), net.res_schedule_binding, risk.step_hours
    else:
        table = net.res_contingency.rename_axis("contingency").reset_index()
        table = table[~table.status.isin(["skipped", "inactive"])]
        table, binding, hours = table.assign(extra_cost=table.cost - risk.nominal_cost), net.res_binding, 1.0
    noise = _ROUNDING * abs(risk.cvar)
    table = table.assign(
        extra_cost=table.extra_cost.mask(table.extra_cost.abs() <= noise, 0.0),
        gravity=pd.Index(STATUSES).get_indexer(table.status),
    )
    added = (hours * table.risk_weight * table.extra_cost).groupby(table.contingency).sum()
    worst = table.sort_values(["gravity", "extra_cost"], ascending=False, kind="stable")
    worst = worst.drop_duplicates("contingency").set_index("contingency")
    limits = binding.groupby(["contingency", "et", "element"], as_index=False).mu.sum()
    limits = limits.sort_values("mu", ascending=False).drop_duplicates("contingency").set_index("contingency")
    worst = worst.assign(
        added=added.mask(added.abs() <= noise, 0.0),
        mu=hours * limits.mu.reindex(worst.index, fill_value=0.0).astype(float),
        limit_et=limits.et.reindex(worst.index),
        limit_element=limits.element.reindex(worst.index, fill_value=-1),
    )
    keys = worst.extra_cost, worst.gravity, worst.mu, worst.added.clip(lower=0), worst.status == STATUSES[-1]
    return worst.iloc[np.lexsort([-key.to_numpy(dtype=float) for key in keys])]


def _schedule_outages(net: Net) -> pd.DataFrame:
    """An outage that moved the dispatch may need no action, and then has no row of its own."""
    acting, listed = net.res_schedule_contingency, net.res_schedule_outage
    nominal = net.res_schedule_risk.set_index("step").nominal_cost.reindex(acting.step).to_numpy()
    acting = acting.assign(extra_cost=acting.cost - nominal)
    binding = net.res_schedule_binding.sort_values("mu", ascending=False).drop_duplicates("contingency")
    idle = binding.loc[~binding.contingency.isin(acting.contingency), ["step", "contingency"]].merge(
        listed[listed.status == "modelled"].drop(columns="step").drop_duplicates("contingency")
    )
    idle = idle.assign(status="secure", extra_cost=0.0, risk_weight=0.0, shed_mw=0.0, overload_mw=0.0)
    return pd.concat([part for part in (acting, idle) if len(part)] or [acting], ignore_index=True)


def cost_outcomes(net: Net) -> tuple[Floats, Floats]:
    """The costs that a study of one period may end with, and their probabilities."""
    if "res_contingency" not in net:
        costs = net.res_cost_quantile.cost.to_numpy()
        return costs, np.full(len(costs), 1 / len(costs))
    outages = net.res_contingency[net.res_contingency.probability > 0]
    if "res_sample" in net:
        both = (outages, net.res_sample)
        return np.concatenate([one.cost for one in both]), np.concatenate([one.probability for one in both])
    return (
        np.append(outages.cost, net.res_risk.nominal_cost.iloc[0]),
        np.append(outages.probability, max(1 - outages.probability.sum(), 0.0)),
    )


def exceedance(costs: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The corners of a staircase that falls from 1: each cost, and the probability of that much or more."""
    order = np.argsort(costs)
    return np.append(costs.min(), costs[order]), np.append(1.0, np.cumsum(weights[order][::-1])[::-1])
