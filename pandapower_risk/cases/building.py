"""Small nets in the terms of a DC study: reactances per unit, and limits in MW."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp

from ..grid.ppc import Net

_KV, _BASE_MVA = 230.0, 100.0


class Case(NamedTuple):
    """Run one as ``pp.runrsced(net, **options)``. The options of a wind case hold its `samples`."""

    net: Net
    options: dict[str, Any]


def small_net(
    name: str,
    places: Sequence[tuple[float, float]],
    loads: dict[int, float],
    lines: Sequence[tuple[int, int, float, float]],
    units: Sequence[tuple[int, float, float]],
) -> Net:
    """Lines are (from, to, reactance, MW) and units (bus, MW, cost). The first unit is the slack."""
    net = pp.create_empty_network(name=name, sn_mva=_BASE_MVA)
    for number, place in enumerate(places, start=1):
        pp.create_bus(net, _KV, name=f"bus {number}", index=number, geodata=place)
    pp.create_loads(net, list(loads), list(loads.values()))
    for start, end, reactance, limit in lines:
        ohm, ka = reactance * _KV**2 / _BASE_MVA, limit / _KV / np.sqrt(3)
        pp.create_line_from_parameters(
            net, start, end, 1.0, ohm / 10, ohm, 0.0, ka, max_loading_percent=100.0
        )
    for number, (bus, most, cost) in enumerate(units):
        limits = {"min_p_mw": 0.0, "max_p_mw": most}
        if number == 0:
            pp.create_poly_cost(net, pp.create_ext_grid(net, bus, **limits), "ext_grid", cost)
        else:
            pp.create_poly_cost(net, pp.create_gen(net, bus, 0.0, controllable=True, **limits), "gen", cost)
    return net
