"""A RAW file as a net, by way of a MATPOWER case.

The case is made from pypowsybl's tables. Its own MATPOWER export renumbers the buses, drops their names and
every island but the largest, and gives ratings that are too low by the root of 3.
"""

from __future__ import annotations

import logging
import re
from logging.handlers import BufferingHandler
from typing import Any

import numpy as np
import pandapower as pp

from ...errors import InputError, listing, warn
from ...grid.ppc import Net
from ..cells import require_package
from ..matpower import case_to_net
from ..matpower.columns import Branch, Bus, BusType, Dcline, Gen
from .records import Records, compact, trafo_id

_UNREAD = ("impedance correction", "multi-terminal DC", "FACTS", "GNE", "induction machine", "substation")
# Each column's field and default. Version 35 has one more field, after the first eight.
_UNIT_FIELDS = {
    Gen.GEN_BUS: (0, 0),
    Gen.PG: (2, 0),
    Gen.QG: (3, 0),
    Gen.QMAX: (4, 9999),
    Gen.QMIN: (5, -9999),
    Gen.VG: (6, 1),
    Gen.MBASE: (8, 0),
    Gen.GEN_STATUS: (14, 1),
    Gen.PMAX: (16, 9999),
    Gen.PMIN: (17, -9999),
}
# Remarks of pypowsybl's that say nothing, or concern what is warned of or put right here.
_IDLE_REMARKS = re.compile("^PSS/E Validation|Branch G not supported|Cod fixed|^[^\n]*\n.*Exception")


def read_raw(text: str, name: str) -> Net:
    records = Records(text, name)
    conversion = _Conversion(_load(records.text(), name), records)
    net = conversion.net(name)
    for change, places in conversion.changes.items():
        if places:
            warn(f"{name}: {change}: {listing(places)}.")
    return net


def _load(text: str, name: str) -> Any:
    """pypowsybl says what is wrong with a file, and what it skips, only in its log."""
    logger, log = logging.getLogger("powsybl"), BufferingHandler(capacity=len(text))
    level, propagate = logger.level, logger.propagate
    logger.setLevel(logging.WARNING)
    logger.addHandler(log)
    logger.propagate = False

    def remarks() -> list[str]:
        said = (record.getMessage().strip() for record in log.buffer)
        return [remark for remark in said if not _IDLE_REMARKS.search(remark)]

    try:
        powsybl = require_package("pypowsybl", "psse", f"Reading {name}")
        log.flush()
        try:
            network = powsybl.network.load_from_string(
                "case.raw", text, {"psse.import.ignore-node-breaker-topology": "true"}
            )
        except powsybl.PyPowsyblError as error:
            raise InputError(f"{name} cannot be read by pypowsybl: {listing([error, *remarks()])}") from error
    finally:
        logger.setLevel(level)
        logger.removeHandler(log)
        logger.propagate = propagate
    if remarks():
        warn(f"{name}: pypowsybl remarks: {listing(remarks())}")
    return network


def _matrix(rows: list[dict[Any, Any]], width: int) -> np.ndarray:
    return np.array([[row.get(at, 0.0) for at in range(width)] for row in rows], float).reshape(-1, width)


def _number(bus: str) -> int:
    return int(bus.removeprefix("B"))


class _Conversion:
    """Gathers the case's rows. pypowsybl's values are in ohms, siemens and kV, and the case's are per unit."""

    def __init__(self, network: Any, records: Records) -> None:
        self.network, self.records, self.base_mva = network, records, records.base_mva
        self.ratings = dict(records.ratings())
        self.changes: dict[str, list[Any]] = {}
        levels = network.get_bus_breaker_view_buses().voltage_level_id
        self.kv = levels.map(network.get_voltage_levels().nominal_v).rename(_number).to_dict()
        self.buses: dict[int, dict[Any, Any]] = {}
        self.branches: list[dict[Any, Any]] = []
        self.shunts: list[tuple[int, complex, str, bool]] = []

    def net(self, name: str) -> Net:
        self._add_buses()
        self._add_lines()
        lines = len(self.branches)
        self._add_trafos()
        buses, units = list(self.buses.values()), self._units()
        fields = {
            "version": "2",
            "baseMVA": self.base_mva,
            "bus": _matrix(buses, Bus.VMIN + 1),
            "gen": _matrix(units, Gen.PMIN + 1),
            "branch": _matrix(self.branches, Branch.BR_STATUS + 1),
            "dcline": _matrix(self._dclines(), Dcline.LOSS1 + 1),
        }
        for key, rows in (("bus_name", buses), ("gen_name", units), ("branch_name", self.branches)):
            fields[key] = [row["name"] for row in rows]
        net = case_to_net(fields, name, 0, trafos=np.arange(len(self.branches)) >= lines)
        self._add_loads(net)
        self._add_shunts(net)
        self._note_what_is_left_out()
        return net

    def _note_what_is_left_out(self) -> None:
        sections = self.records.sections
        self.changes["these kinds of data are left out"] = [kind for kind in _UNREAD if sections.get(kind)]
        control = 15 if self.records.version == 35 else 6
        self.changes["these transformers lose their automatic control, and keep their ratio and angle"] = [
            trafo_id(trafo)
            for trafo in sections["transformer"]
            if any(winding.number(control) > 0 for winding in trafo.further[1:])
        ]
        mode = 2 if self.records.version == 35 else 1
        self.changes["the switched shunts at these buses keep their present value"] = [
            shunt.bus(0) for shunt in sections["switched shunt"] if shunt.number(mode, 1)
        ]

    def _rows(self, kind: str, *only: str) -> list[Any]:
        table = getattr(self.network, f"get_{kind}")(all_attributes=not only, attributes=list(only) or None)
        return list(table.rename(index=compact).itertuples())

    def _note(self, change: str, place: object) -> None:
        self.changes.setdefault(change, []).append(place)

    def _add_buses(self) -> None:
        for record in self.records.sections["bus"]:
            self.buses[record.bus(0)] = {
                "name": record.text(1),
                Bus.BUS_I: record.bus(0),
                Bus.BASE_KV: record.number(2),
                Bus.BUS_TYPE: record.number(3, BusType.PQ),
                Bus.ZONE: record.number(5, 1),
                Bus.VM: record.number(7, 1.0),
                Bus.VA: record.number(8),
                Bus.VMAX: record.number(9, 1.1),
                Bus.VMIN: record.number(10, 0.9),
            }

    def _add_branch(
        self, name: str, ends: tuple[int, int], z_pu: complex, on: bool, rates: list[float]
    ) -> dict[Any, Any]:
        row = {"name": name, Branch.BR_R: z_pu.real, Branch.BR_X: z_pu.imag, Branch.BR_STATUS: on}
        row |= zip((Branch.F_BUS, Branch.T_BUS, Branch.RATE_A, Branch.RATE_B, Branch.RATE_C), (*ends, *rates))
        self.branches.append(row)
        return row

    def _add_lines(self) -> None:
        for line in self._rows("lines"):
            start, end = _number(line.bus_breaker_bus1_id), _number(line.bus_breaker_bus2_id)
            ohm = complex(line.r, line.x)
            on = line.connected1 and line.connected2
            across = self.kv[start] * self.kv[end]
            row = self._add_branch(
                line.Index, (start, end), ohm * self.base_mva / across, on, self.ratings[line.Index, 1]
            )
            # Between two base voltages, pypowsybl's shunts hold a part of the series admittance.
            mva = [
                siemens * self.kv[bus] ** 2 + (self.kv[bus] ** 2 - across) / (ohm or 1)
                for bus, siemens in ((start, complex(line.g1, line.b1)), (end, complex(line.g2, line.b2)))
            ]
            charging = max(0.0, min(at_end.imag for at_end in mva))
            row[Branch.BR_B] = 2 * charging / self.base_mva
            for bus, at_end in zip((start, end), mva):
                self._add_branch_shunt(line.Index, bus, at_end - 1j * charging, on)
        for switch in self.records.sections.get("switching device", []):
            ends = switch.bus(0), switch.bus(1)
            name = f"S-{ends[0]}-{ends[1]}-{switch.id(2)}"
            rates = [switch.number(at) for at in (4, 5, 6)]
            self._add_branch(name, ends, 1j * switch.number(3, 1e-4), switch.number(16, 1) != 0, rates)
            self._note("these switching devices become lines of their reactance", name)

    def _add_branch_shunt(self, name: str, bus: int, mva: complex, on: bool) -> None:
        if np.round(mva, 6):
            self.shunts.append((bus, mva, f"{name} at bus {bus}", on))
            self._note(
                "these shunts of branches stand at their buses, and stay in an outage", self.shunts[-1][2]
            )

    def _add_trafos(self) -> None:
        for trafo in self._rows("2_windings_transformers"):
            start, end = _number(trafo.bus_breaker_bus1_id), _number(trafo.bus_breaker_bus2_id)
            self._add_winding(trafo, "", (start, end), trafo.connected1 and trafo.connected2)
        for trafo in self._rows("3_windings_transformers"):
            ends = [_number(getattr(trafo, f"bus_breaker_bus{side}_id")) for side in "123"]
            on = [getattr(trafo, f"connected{side}") for side in "123"]
            star = max(self.buses) + 1
            self.kv[star] = trafo.rated_u0
            self.buses[star] = self.buses[ends[0]] | {
                "name": f"star of {trafo.Index}",
                Bus.BUS_I: star,
                Bus.BUS_TYPE: BusType.PQ if any(on) else BusType.NONE,
            }
            for side, end, connected in zip("123", ends, on):
                self._add_winding(trafo, side, (end, star), connected)
            self._note(
                "these transformers become three trafos and a star bus, and fail by the winding", trafo.Index
            )

    def _add_winding(self, trafo: Any, side: str, ends: tuple[int, int], on: bool) -> None:
        """An ideal transformer at the first end, then the magnetising branch, then the impedance."""
        r, x, g, b = (getattr(trafo, f"{key}{side}_at_current_tap") for key in "rxgb")
        ratio, angle = getattr(trafo, f"rho{side}"), getattr(trafo, f"alpha{side}")
        start_kv, end_kv = (self.kv[bus] for bus in ends)
        name, rates = f"{trafo.Index} {side}".strip(), self.ratings[trafo.Index, int(side or 1)]
        row = self._add_branch(name, ends, complex(r, x) * self.base_mva / end_kv**2, on, rates)
        row |= {Branch.TAP: round(end_kv / start_kv / ratio, 12), Branch.SHIFT: 0.0 - angle}
        self._add_branch_shunt(name, ends[0], complex(g, b) * (ratio * start_kv) ** 2, on)

    def _units(self) -> list[dict[Any, Any]]:
        rows = []
        for unit in self.records.sections["generator"]:
            row: dict[Any, Any] = {"name": f"B{unit.bus(0)}-G{unit.id(1)}", Gen.MBASE: self.base_mva}
            for column, (at, default) in _UNIT_FIELDS.items():
                row[column] = unit.number(
                    at + (at > 7 and self.records.version == 35), row.get(column, default)
                )
            if row[Gen.GEN_STATUS] and unit.bus(7) not in (0, unit.bus(0)):
                self._note("these units hold their own bus's voltage in place of another's", row["name"])
            rows.append(row)
        return rows

    def _dclines(self) -> list[dict[Any, Any]]:
        stations = {
            row.Index: row
            for kind in ("lcc", "vsc")
            for row in self._rows(f"{kind}_converter_stations", "bus_breaker_bus_id")
        }
        rows = []
        for link in self._rows("hvdc_lines"):
            ends = [
                stations[compact(key)] for key in (link.converter_station1_id, link.converter_station2_id)
            ]
            if link.converters_mode != "SIDE_1_RECTIFIER_SIDE_2_INVERTER":
                ends.reverse()
            start, end = (_number(station.bus_breaker_bus_id) for station in ends)
            rows.append(
                {
                    Dcline.F_BUS: start,
                    Dcline.T_BUS: end,
                    Dcline.BR_STATUS: link.connected1 and link.connected2,
                    Dcline.VF: self.buses[start][Bus.VM],
                    Dcline.VT: self.buses[end][Bus.VM],
                }
                | dict.fromkeys((Dcline.PF, Dcline.PMIN, Dcline.PMAX), link.target_p)
                | dict.fromkeys((Dcline.QMINF, Dcline.QMAXF, Dcline.QMINT, Dcline.QMAXT), np.nan)
            )
            self._note(
                "these DC lines are lossless, keep their set power, and hold the stored voltages", link.name
            )
        return rows

    def _add_loads(self, net: Net) -> None:
        """From the records: pypowsybl drops a load's own generation, and takes its YQ with the wrong sign."""
        loads, generation = [], []
        for load in self.records.sections["load"]:
            name, on = f"B{load.bus(0)}-L{load.id(1)}", load.number(2, 1) != 0
            power, current, admittance = (complex(load.number(at), load.number(at + 1)) for at in (5, 7, 9))
            loads.append((load.bus(0), power + current + admittance.conjugate(), name, on))
            if current or admittance:
                self._note("the constant current and admittance of these loads become constant power", name)
            if self.records.version == 35 and (own := complex(load.number(14), load.number(15))):
                generation.append((load.bus(0), own, name, on and load.number(16) != 0))
        for et, rows, create in (("load", loads, pp.create_loads), ("sgen", generation, pp.create_sgens)):
            if rows:
                buses, mva, names, in_service = map(np.array, zip(*rows))
                create(
                    net,
                    buses,
                    mva.real,
                    mva.imag,
                    name=names.astype(object),
                    in_service=in_service,
                    controllable=False,
                )
                net[et]["controllable"] = net[et].controllable.astype(bool)

    def _add_shunts(self, net: Net) -> None:
        for shunt in self._rows("shunt_compensators", "bus_breaker_bus_id", "g", "b", "connected"):
            bus = _number(shunt.bus_breaker_bus_id)
            self.shunts.append(
                (bus, complex(shunt.g, shunt.b) * self.kv[bus] ** 2, shunt.Index, shunt.connected)
            )
        if self.shunts:
            buses, mva, names, on = map(np.array, zip(*self.shunts))
            kv = net.bus.vn_kv.loc[buses].to_numpy()
            pp.create_shunts(
                net, buses, -mva.imag, mva.real, vn_kv=kv, name=names.astype(object), in_service=on
            )
