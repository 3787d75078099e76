"""What the map needs. The page draws it, since it changes with the step and with what is shown."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...grid.model import UNIT_TABLES
from ...grid.places import bus_places, links
from ...grid.ppc import Net
from ...labels import label
from ..wording import TRACE
from .charts import literal
from .tables import LONGEST_NAME, branch_results

# Steps times buses and branches. This many keep a page under about 20 MB.
MOST_VALUES = 700_000
_BUS_LAYERS = {
    "lam_p": ("Price", "EUR/MWh"),
    "lam_congestion": ("Congestion part of the price", "EUR/MWh"),
    "lam_security": ("Security part of the price", "EUR/MWh"),
    "lam_loss": ("Loss part of the price", "EUR/MWh"),
    "vm_pu": ("Voltage", "p.u."),
}
_BRANCH_LAYERS = {
    "loading_percent": ("Loading", "%"),
    "worst_loading_percent": ("Worst loading after an outage and its remedy", "%"),
    "worst_drastic_loading_percent": ("Worst loading straight after an outage", "%"),
    "cvar_loading_percent": ("CVaR of the loading over the samples", "%"),
}


@dataclass(frozen=True)
class GridMap:
    data: dict[str, Any]
    """For map.js. A layer has a row of values for each step, and null where there is none."""
    notes: list[str]


def grid_map(net: Net) -> GridMap:
    between = links(net)
    places, notes = bus_places(net, between), []
    if not places.given.any():
        notes.append("The net has too few coordinates, so the layout is computed and is not geographic.")
    elif not places.given.all():
        notes.append(f"Buses with no coordinates, drawn among their neighbours: {(~places.given).sum():,}.")
    branches, steps = branch_results(net), pd.Index([0])
    if by_step := "res_schedule" in net:
        buses, steps = net.res_schedule_bus, _shown_steps(net, len(places) + len(between))
        if len(steps) < len(net.res_schedule_risk):
            notes.append(
                f"The map holds the {len(steps):,} costliest of {len(net.res_schedule_risk):,} steps."
            )
    else:
        buses = net.res_bus.rename_axis("bus").reset_index().assign(step=0)
    if "ac_rounds" not in net.res_risk:
        buses = buses.drop(columns=["vm_pu", "lam_loss"], errors="ignore")
    if buses.lam_p.isna().all():
        buses = buses.drop(columns=buses.filter(like="lam_").columns)
        notes.append("This plan has no prices, which only an optimum has.")
    at_buses = _by_step(buses, steps, places.index.to_frame(name="bus"), list(_BUS_LAYERS))
    on_links = _by_step(branches, steps, between[["et", "element"]], [*_BRANCH_LAYERS, "mu"])
    xy = places[["x", "y"]].to_numpy()
    xy = (xy - xy.min(axis=0)) / (np.ptp(xy, axis=0).max() or 1.0)
    data = {
        "steps": [str(step) for step in steps] if by_step else [],
        "buses": {
            "keys": [f"bus {index}" for index in places.index],
            "labels": [literal(label(net, "bus", index, LONGEST_NAME)) for index in places.index],
            "x": _listed(xy[:, 0], 6),
            "y": _listed(xy[:, 1], 6),
            "layers": _layers(at_buses, _BUS_LAYERS, 4),
        },
        "branches": {
            "keys": [f"{et} {index}" for et, index in zip(between.et, between.element)],
            "labels": [literal(label(net, *key, LONGEST_NAME)) for key in zip(between.et, between.element)],
            "start": places.index.get_indexer(between.start).tolist(),
            "end": places.index.get_indexer(between.end).tolist(),
            "layers": _layers(on_links, _BRANCH_LAYERS, 1),
            "congested": [np.flatnonzero(mu > TRACE).tolist() for mu in on_links["mu"]],
        },
        "units": _unit_buses(net, places.index),
    }
    return GridMap(data, notes)


def _shown_steps(net: Net, values_a_step: int) -> pd.Index:
    steps = net.res_schedule_risk.reset_index(drop=True)
    return pd.Index(steps.nlargest(max(MOST_VALUES // values_a_step, 1), "cvar").sort_index().step)


def _by_step(
    table: pd.DataFrame, steps: pd.Index, keys: pd.DataFrame, columns: list[str]
) -> dict[str, Floats]:
    """Each column as steps by keys. A trafo3w shows its highest winding."""
    columns, on = [column for column in columns if column in table], ["step", *keys.columns]
    table = table[table.step.isin(steps)].astype(dict.fromkeys(columns, float))
    wanted = pd.MultiIndex.from_frame(pd.DataFrame({"step": steps}).merge(keys, how="cross"))
    values = table.groupby(on)[columns].max().reindex(wanted)
    return {column: values[column].to_numpy().reshape(len(steps), len(keys)) for column in columns}


def _layers(
    values: dict[str, Floats], known: dict[str, tuple[str, str]], digits: int
) -> list[dict[str, Any]]:
    return [
        {"column": column, "name": name, "unit": unit, "values": _listed(values[column], digits)}
        for column, (name, unit) in known.items()
        if column in values and np.isfinite(values[column]).any()
    ]


def _listed(values: Floats, digits: int) -> list[Any]:
    rounded = (values.round(digits) + 0.0).astype(object)
    rounded[~np.isfinite(values)] = None
    listed: list[Any] = rounded.tolist()
    return listed


def _unit_buses(net: Net, buses: pd.Index) -> dict[str, int]:
    """Where a table's row is on the map, if it is no bus or branch itself."""
    return {
        f"{et} {index}": int(at)
        for et in UNIT_TABLES
        if "bus" in net[et]
        for index, at in zip(net[et].index, buses.get_indexer(net[et].bus))
    }
