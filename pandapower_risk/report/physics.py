"""What a summary says of the AC correction and of the phase shifters."""

from __future__ import annotations

import pandas as pd

from ..errors import listing
from ..grid.ppc import Net
from ..labels import label


def physics_sections(net: Net, risk: pd.Series) -> list[tuple[str, list[str]]]:
    sections = []
    if "shift_degree" in net.res_trafo:
        angles = net.res_trafo.shift_degree.dropna()
        lines = [
            listing(f"{label(net, 'trafo', index)} at {angle:.2f} degrees" for index, angle in angles.items())
        ]
        if "res_recourse" in net and (moved := net.res_recourse.query("et == 'trafo'").contingency.nunique()):
            lines.append(f"Moved after {moved:,} of the outages")
        sections.append(("Shifters", lines))
    if "ac_rounds" in risk:
        losses = f"{risk.losses_mw:,.2f} MW" if "losses_mw" in risk else f"{risk.losses_mwh:,.2f} MWh"
        lines = [
            f"{'Settled' if risk.ac_settled else 'NOT settled'} after {risk.ac_rounds} rounds; "
            f"the slack misses its plan by {risk.ac_mismatch_mw:.2g} MW",
            f"Losses of {losses}",
        ]
        if risk.get("ac_needs_start"):
            lines.append("runpp reaches this state only from the plan's own voltages, with init='results'")
        lines += [f"Buses out of their voltage band: {risk.voltage_violations:,.0f}"] * int(
            risk.voltage_violations > 0
        )
        lines += [f"Outages with NO AC power flow: {risk.ac_diverged_outages:,}"] * int(
            risk.ac_diverged_outages > 0
        )
        sections.append(("AC", lines))
    return sections


def left_out_of_ac(risk: pd.Series) -> str:
    if "ac_rounds" in risk:
        return "Voltage set points and reactive power as decisions; see check_ac"
    return "Voltages, reactive power and losses; see check_ac"
