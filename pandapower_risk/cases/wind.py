"""The wind examples of PSERC publication 21-11, chapters 3 and 4, with synthetic wind."""

from __future__ import annotations

import pandapower as pp

from ..grid.ppc import Net
from ..synthetic import synthetic_wind
from .building import Case, small_net


def _with_farms(net: Net, sizes: dict[int, float], count: int, seed: int) -> Case:
    farms = {f"wind {bus}": size for bus, size in sizes.items()}
    for bus, (name, size) in zip(sizes, farms.items()):
        pp.create_sgen(
            net, bus, 0.4 * size, name=name, type="WP", min_p_mw=0.0, max_p_mw=size, controllable=False
        )
    return Case(net, {"samples": synthetic_wind(farms, count, spread=0.25, seed=seed)})


def two_bus_wind(count: int = 1000, seed: int = 0) -> Case:
    """Two buses with the report's farms of 40 and 20 MW.

    Its figure is lost, so the rest is assumed: loads of 30 and 90 MW, units of 70 MW at cost 2 and of
    60 MW at cost 5, and a line of 45 MW.

    Parameters
    ----------
    count, seed : int
        For the synthetic samples.

    Returns
    -------
    Case
    """
    units = [(1, 70.0, 2.0), (2, 60.0, 5.0)]
    net = small_net("two buses with wind", [(0, 0), (1, 0)], {1: 30.0, 2: 90.0}, [(1, 2, 0.1, 45.0)], units)
    return _with_farms(net, {1: 40.0, 2: 20.0}, count, seed)


def five_bus_wind(count: int = 1000, seed: int = 0) -> Case:
    """The heavily loaded PJM five-bus system, with farms of 230, 150 and 90 MW at buses 1, 2 and 4.

    The network data are those of PGLib-OPF's `case5_pjm` (CC BY 4.0), with the loads and capacities of
    its heavy variant in v17.08.

    Parameters
    ----------
    count, seed : int
        For the synthetic samples.

    Returns
    -------
    Case
    """
    places = [(0, 0), (2, 0), (3, 1), (2, 2), (0, 2)]
    lines = [
        *[(1, 2, 0.0281, 400.0), (1, 4, 0.0304, 426.0), (1, 5, 0.0064, 426.0)],
        *[(2, 3, 0.0108, 426.0), (3, 4, 0.0297, 426.0), (4, 5, 0.0297, 240.0)],
    ]
    units = [(4, 1172.0, 40.0), (1, 222.0, 14.0), (1, 341.0, 15.0), (3, 1150.0, 30.0), (5, 292.0, 10.0)]
    net = small_net("five buses with wind", places, {2: 806.16, 3: 806.16, 4: 1074.88}, lines, units)
    return _with_farms(net, {1: 230.0, 2: 150.0, 4: 90.0}, count, seed)
