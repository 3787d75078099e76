"""A case's generators and dclines."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd

from ...arrays import Bools, Floats, Ints
from ...grid.ppc import Net
from .case import Case
from .columns import Bus, BusType, Dcline, Gen
from .places import Place, mark_rows, set_optional

# In order of preference: each column, and the minutes in which its MW can be reached.
_RAMP_MINUTES = {Gen.RAMP_AGC: 1.0, Gen.RAMP_10: 10.0, Gen.RAMP_30: 30.0}
_LIMITS = {"max_p_mw": Gen.PMAX, "min_p_mw": Gen.PMIN, "max_q_mvar": Gen.QMAX, "min_q_mvar": Gen.QMIN}


def add_units(net: Net, case: Case) -> list[Place]:
    """A bus's first unit holds its voltage, unless it is a PQ bus. The others are sgens."""
    gen, names = case.gen.copy(), case.labels["gen_name"]
    buses, running = gen[:, Gen.GEN_BUS], gen[:, Gen.GEN_STATUS] > 0
    # MATPOWER takes a bus's set point from its last running unit.
    held = dict(zip(buses[running].tolist(), gen[running, Gen.VG].tolist()))
    gen[:, Gen.VG] = [held.get(bus, own) for bus, own in zip(buses.tolist(), gen[:, Gen.VG].tolist())]
    kind, first = case.bus_types(buses), ~pd.Index(buses).duplicated()
    is_ext_grid, is_gen = first & (kind == BusType.REF), first & (kind == BusType.PV)
    is_sgen = ~is_ext_grid & ~is_gen & (kind != BusType.NONE)
    created = {
        "ext_grid": (is_ext_grid, _add_ext_grids(net, case, gen[is_ext_grid], names[is_ext_grid])),
        "gen": (is_gen, _add_gens(net, case, gen[is_gen], names[is_gen])),
        "sgen": (is_sgen, _add_sgens(net, case, gen[is_sgen], names[is_sgen])),
    }
    _add_voltage_holders(net, case, gen, running & ~np.isin(buses, buses[first & running]))
    _ensure_a_slack(net)
    places = mark_rows(net, len(gen), created)
    ramp = np.full(len(gen), np.nan)
    for column, minutes in _RAMP_MINUTES.items():
        ramp = np.where(np.isnan(ramp) & (gen[:, column] > 0), gen[:, column] / minutes, ramp)
    set_optional(net, places, "ramp_mw_per_min", ramp)
    for label in ("gentype", "genfuel"):
        set_optional(net, places, label, case.labels[label])
    return places


def _limits(rows: Floats) -> dict[str, Floats]:
    return {name: rows[..., column] for name, column in _LIMITS.items()}


def _add_ext_grids(net: Net, case: Case, rows: Floats, names: np.ndarray) -> Ints:
    buses = rows[:, Gen.GEN_BUS]
    angles = case.bus[case.bus_rows(buses), Bus.VA]
    indices = [
        pp.create_ext_grid(
            net,
            bus,
            row[Gen.VG],
            angle,
            name=name,
            in_service=bool(row[Gen.GEN_STATUS] > 0),
            **{limit: row[column] for limit, column in _LIMITS.items()},
        )
        for row, bus, angle, name in zip(rows, case.bus_indices(buses), angles, names)
    ]
    return np.array(indices, dtype=np.int64)


def _add_gens(net: Net, case: Case, rows: Floats, names: np.ndarray) -> Ints:
    return pp.create_gens(
        net,
        case.bus_indices(rows[:, Gen.GEN_BUS]),
        rows[:, Gen.PG],
        vm_pu=rows[:, Gen.VG],
        sn_mva=rows[:, Gen.MBASE],
        name=names,
        in_service=rows[:, Gen.GEN_STATUS] > 0,
        controllable=True,
        **_limits(rows),
    )


def _add_sgens(net: Net, case: Case, rows: Floats, names: np.ndarray) -> Ints:
    return pp.create_sgens(
        net,
        case.bus_indices(rows[:, Gen.GEN_BUS]),
        rows[:, Gen.PG],
        q_mvar=rows[:, Gen.QG],
        sn_mva=rows[:, Gen.MBASE],
        name=names,
        type="",
        in_service=rows[:, Gen.GEN_STATUS] > 0,
        controllable=True,
        **_limits(rows),
    )


def _add_voltage_holders(net: Net, case: Case, gen: Floats, behind_an_idle_unit: Bools) -> None:
    """Where a bus's first unit is off and a later one runs, that sgen cannot hold the voltage.

    A unit of 0 MW does it, with the sgen's spare reactive range, so that every row keeps its table and index.
    """
    rows = gen[behind_an_idle_unit]
    rows = rows[~pd.Index(rows[:, Gen.GEN_BUS]).duplicated()]
    rows[:, [Gen.QMIN, Gen.QMAX]] -= rows[:, [Gen.QG]]
    rows[:, [Gen.PG, Gen.PMIN, Gen.PMAX]] = 0.0
    for kind, add in ((BusType.REF, _add_ext_grids), (BusType.PV, _add_gens)):
        here = rows[case.bus_types(rows[:, Gen.GEN_BUS]) == kind]
        if len(here):
            names = [f"voltage control of bus {number:.0f}" for number in here[:, Gen.GEN_BUS]]
            add(net, case, here, np.array(names, dtype=object))


def _ensure_a_slack(net: Net) -> None:
    """With no running unit at a reference bus, MATPOWER takes the first PV bus that has one."""
    running = net.gen[net.gen.in_service]
    if len(running) and not net.ext_grid.in_service.any():
        first = running.index[net.bus.index.get_indexer(running.bus).argmin()]
        net.gen.loc[first, "slack"], net.gen.loc[first, "slack_weight"] = True, 1.0


def add_dclines(net: Net, case: Case) -> list[Place]:
    """MATPOWER's formula is received = sent - LOSS0 - LOSS1 * sent, in both directions."""
    # A power flow refuses two voltage set points at one bus.
    running = [net[et][net[et].in_service] for et in ("gen", "ext_grid")]
    held = {bus: vm_pu for table in running for bus, vm_pu in zip(table.bus, table.vm_pu)}
    added = []
    for row, in_service in zip(case.dcline, case.in_service(case.dcline, Dcline.BR_STATUS).tolist()):
        start, end = case.bus_indices(row[[Dcline.F_BUS, Dcline.T_BUS]]).tolist()
        set_point = held.setdefault if in_service else held.get
        kept, fixed_loss = 1 - row[Dcline.LOSS1], row[Dcline.LOSS0]
        # A negative limit bounds the to end, where the power then enters.
        least, most = (
            (limit + fixed_loss) / kept if limit < 0 else limit for limit in row[[Dcline.PMIN, Dcline.PMAX]]
        )
        index = pp.create_dcline(
            net,
            start,
            end,
            p_mw=row[Dcline.PF],
            loss_percent=100 * row[Dcline.LOSS1] / kept,
            loss_mw=fixed_loss / kept,
            vm_from_pu=set_point(start, row[Dcline.VF]),
            vm_to_pu=set_point(end, row[Dcline.VT]),
            max_p_mw=most,
            min_q_from_mvar=row[Dcline.QMINF],
            max_q_from_mvar=row[Dcline.QMAXF],
            min_q_to_mvar=row[Dcline.QMINT],
            max_q_to_mvar=row[Dcline.QMAXT],
            in_service=in_service,
        )
        net.dcline.loc[index, "min_p_mw"] = least
        added.append(("dcline", int(index)))
    return added
