"""The tables of further parts and plugins, for the summary and the report."""

from __future__ import annotations

import pandas as pd

from .. import registry
from ..grid.ppc import Net
from ..results.state import ADDED_TABLES, added_tables
from .bought import bought_sections
from .wording import Section


def further_results(net: Net) -> dict[str, pd.DataFrame]:
    """Those that have rows, by their names without the prefix."""
    names = (name for name in added_tables(net) if name not in ADDED_TABLES and len(net[name]))
    return {name.removeprefix("res_").removeprefix("schedule_"): net[name] for name in names}


def further_sections(net: Net) -> list[Section]:
    """Bought reserve comes first, and each part describes its own."""
    tables, sections = further_results(net), bought_sections(net)
    hours = float(net.res_risk.step_hours.iloc[0]) if "step_hours" in net.res_risk else 1.0
    for part in registry.parts():
        if own := {name: table for name, table in tables.items() if name.startswith(part.name)}:
            # A heading has room for ten letters.
            sections.append((part.name.replace("_", " ").capitalize()[:10], part.describe(own, hours)))
    return sections
