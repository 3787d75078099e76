"""The summary of a backtest."""

from __future__ import annotations

import pandas as pd

from ..errors import listing
from ..labels import short
from ..results.backtest import TAIL_LEVEL, Backtest
from .wording import MOST, Summary, amount, laid_out

COST_PARTS = {
    "fuel_cost": "fuel",
    "startup_cost": "starts and stops",
    "reserve_cost": "reserve",
    "penalty_cost": "penalties",
}
RELIEF_NAMES = {"shed_mw": "not served", "curtailed_mw": "curtailed", "overload_mw": "overload"}


def caution(found: Backtest) -> str:
    """What a reader must know before trusting any figure."""
    status = found.windows.status
    return " ".join(
        f"{count:,} of {len(status):,} windows {text}."
        for name, text in (
            ("relaxed", "had NO feasible plan"),
            ("stopped", "had a plan that is NOT proved optimal"),
        )
        if (count := (status == name).sum())
    )


def backtest_summary(found: Backtest) -> Summary:
    total, steps, windows = found.summary, found.steps, found.windows
    parts = ", ".join(f"{text} {amount(total[name])}" for name, text in COST_PARTS.items() if total[name])
    excess = (windows.cost - windows.planned_cost).nlargest(MOST)
    sections = [
        ("Caution", [f"{text} See windows.reason" for text in [caution(found)] if text]),
        (
            "Cost",
            [
                f"{amount(total.cost)} as lived, and {amount(total.planned_cost)} as planned",
                *[f"Of which {parts}"] * bool(parts),
            ],
        ),
        (
            "Tail",
            [
                f"A step costs {amount(total.mean_step_cost)} on average, and {amount(total.cvar_step_cost)} in the "
                f"dearest {100 * (1 - TAIL_LEVEL):.0f} %",
                f"The dearest is step {steps.cost.idxmax()}, at {amount(total.worst_step_cost)}",
                *[
                    f"The window from step {step} cost {amount(more)} more than planned"
                    for step, more in excess.items()
                    if more > 1e-6 * abs(total.cost)
                ],
            ],
        ),
        ("Shed", _relief(found, "shed")),
        ("Curtailed", [f"{amount(total.curtailed_mwh)} MWh"]),
        ("Spilled", _relief(found, "spilled") * bool(total.spilled_mwh)),
        ("Overload", _relief(found, "overload")),
        (
            "Fast units",
            [f"Starts that were not planned: {total.unplanned_starts:,.0f}"] * bool(total.unplanned_starts),
        ),
        ("Left out", ["Losses, voltages, and what happens within a step"]),
    ]
    title = f"backtest on {short(found.name) or 'the net'}: {len(steps):,} steps of {found.step_hours:g} h"
    title += f" in {len(windows):,} window{'s' * (len(windows) > 1)}"
    return laid_out(title, [section for section in sections if section[1]])


def _relief(found: Backtest, kind: str) -> list[str]:
    rows: pd.DataFrame = found.relief[found.relief.kind == kind]
    if rows.empty:
        return ["None"]
    energy = found.step_hours * rows.groupby("name").p_mw.sum().sort_values(ascending=False)
    where = listing((f"{name}: {amount(mwh)}" for name, mwh in energy.items()), MOST)
    return [f"{amount(energy.sum())} MWh in {rows.step.nunique():,} of the steps", where]
