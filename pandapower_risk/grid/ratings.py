"""What a branch carries at 100 %. Arrays have a row for each winding, and a column for each element."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats
from .ppc import Net
from .tables import BUS_COLUMNS, bus_rows, numbers


def _bus_kv(net: Net, et: str) -> Floats:
    """A row for each end."""
    buses = [bus_rows(net, et, column) for column in BUS_COLUMNS[et]]
    return numbers(net.bus, "vn_kv")[np.array(buses)]


def nameplate_mva(net: Net, et: str) -> Floats:
    """The power of which `rundcopp` takes `max_loading_percent`."""
    table = net[et]
    if et == "trafo3w":
        return np.array([numbers(table, f"sn_{side}_mva") for side in ("hv", "mv", "lv")])
    rating = numbers(table, "sn_mva")
    if et == "line":
        rating = numbers(table, "max_i_ka") * _bus_kv(net, et)[0] * np.sqrt(3)
    return (rating * numbers(table, "df", 1.0) * numbers(table, "parallel", 1.0))[None]


def current_ratios(net: Net, et: str) -> Floats:
    """For the start and the end: pandapower's `loading_percent`, which is of the current, over the percentage
    of `nameplate_mva`, with the buses at nominal voltage. It is zero at a trafo3w's star point.
    """
    table = net[et]
    if et == "impedance":
        return np.ones((2, 1, len(table)))
    bus_kv = _bus_kv(net, et)
    if et == "line":
        return (bus_kv[0] / bus_kv)[:, None]
    ratios = np.array([numbers(table, f"vn_{column[:2]}_kv") for column in BUS_COLUMNS[et]]) / bus_kv
    return ratios[:, None] if et == "trafo" else ratios * np.array([[1, 0, 0], [0, 1, 1]])[:, :, None]
