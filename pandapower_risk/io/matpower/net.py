"""A case as a net, with the tables and indices that pandapower's `from_mpc` gives it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower as pp

from ...arrays import Bools
from ...errors import listing, warn
from ...grid.network import components
from ...grid.ppc import Net
from .branches import add_branches
from .case import Case, checked_case
from .columns import Branch, Bus, BusType
from .costs import add_costs
from .reserves import add_reserves
from .units import add_dclines, add_units

# Any frequency gives the same susceptances back.
_HERTZ = 50


def case_to_net(fields: Mapping[str, Any], name: str, first_bus: int, trafos: Bools | bool = False) -> Net:
    """`first_bus` is taken off the bus numbers, as pandapower's own `from_mpc` does with 1.

    `trafos` marks branches that are transformers even at their nominal ratio.
    """
    case = checked_case(fields, name, first_bus)
    net = pp.create_empty_network(name, _HERTZ, case.base_mva)
    # Absurd magnitudes may overflow, which a study's own checks then name.
    with np.errstate(all="ignore"):
        _add_buses(net, case)
        units = add_units(net, case)
        add_branches(net, case, trafos)
        add_costs(net, case, units, add_dclines(net, case))
    if isinstance(reserves := fields.get("reserves"), Mapping) and reserves:
        add_reserves(net, case, units, reserves)
    _warn_of_tied_references(case)
    return net


def _add_buses(net: Net, case: Case) -> None:
    bus = case.bus
    index, kv = case.bus_indices(bus[:, Bus.BUS_I]), case.kv(bus[:, Bus.BUS_I])
    pp.create_buses(
        net,
        len(bus),
        kv,
        index=index,
        name=case.labels["bus_name"],
        type="b",
        zone=bus[:, Bus.ZONE],
        in_service=bus[:, Bus.BUS_TYPE] != BusType.NONE,
        max_vm_pu=bus[:, Bus.VMAX],
        min_vm_pu=bus[:, Bus.VMIN],
    )
    active, reactive = bus[:, Bus.PD], bus[:, Bus.QD]
    draws, feeds = (active > 0) | ((active == 0) & (reactive != 0)), active < 0
    pp.create_loads(net, index[draws], active[draws], reactive[draws], controllable=False)
    pp.create_sgens(net, index[feeds], -active[feeds], -reactive[feeds], type="", controllable=False)
    shunted = (bus[:, Bus.GS] != 0) | (bus[:, Bus.BS] != 0)
    # Left to itself, create_shunts can line the buses' voltages up with the wrong shunts.
    pp.create_shunts(net, index[shunted], -bus[shunted, Bus.BS], bus[shunted, Bus.GS], vn_kv=kv[shunted])


def _warn_of_tied_references(case: Case) -> None:
    closed = case.branch[case.in_service(case.branch, Branch.BR_STATUS)]
    start, end = case.bus_rows(closed[:, Branch.F_BUS]), case.bus_rows(closed[:, Branch.T_BUS])
    is_reference = case.bus[:, Bus.BUS_TYPE] == BusType.REF
    island = components(len(case.bus), start, end)[is_reference]
    tied = case.bus[is_reference, Bus.BUS_I][np.bincount(island)[island] > 1]
    if len(tied):
        warn(
            f"{case.name}: the reference buses {listing(tied.astype(int))} share an island. MATPOWER's OPF holds "
            "the angles between them fixed, and the studies leave them free."
        )
