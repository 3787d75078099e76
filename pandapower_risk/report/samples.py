"""What the summary says of samples that have a recourse of their own."""

from __future__ import annotations

from ..errors import listing
from ..grid.ppc import Net
from ..labels import label
from .wording import TRACE, amount

_ACTIONS = {
    "shed_mw": "Load is shed",
    "overload_mw": "Branches are overloaded",
    "imbalance_mw": "The grid is out of balance",
    "spilled_mw": "A surplus is spilled",
    "fast_start_mw": "Fast units start",
    "curtailed_mw": "Farms are curtailed",
}


def sample_lines(net: Net) -> list[str]:
    """Of one period, or over the steps of a schedule."""
    prefix = "res_schedule" if "res_schedule" in net else "res"
    if f"{prefix}_sample" not in net:
        return []
    samples, risk = net[f"{prefix}_sample"], net.res_risk.iloc[0]
    spread = net[f"{prefix}_uncertainty"].groupby(["et", "element"]).std_mw.max().sort_values(ascending=False)
    lines = [
        f"{samples.row.nunique():,} samples, each with its own recourse within {risk.error_minutes:g} minutes",
        listing((f"{label(net, *key)} +- {amount(mw)} MW" for key, mw in spread.items()), 3),
    ]
    for column, action in _ACTIONS.items():
        if column in samples and (acts := samples[column] > TRACE).any():
            share = samples.probability[acts].sum() / (samples.probability.sum() or 1.0)
            lines.append(
                f"{action} in {100 * share:.3g} % of them, by up to {amount(samples[column].max())} MW"
            )
    return [*filter(None, lines), "An outage and a forecast error together are left out"]
