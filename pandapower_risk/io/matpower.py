"""MATPOWER and PYPOWER cases: pandapower's converter, plus what it drops."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower as pp
import scipy.io
from pandapower.converter.pypower import from_ppc
from pandapower.pypower import idx_brch, idx_bus

from ..arrays import Floats
from ..errors import InputError, listing, warn
from ..grid.ppc import Net, converted_rows
from .cells import decode, require_package

_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 5, "dcline": 17, "dclinecost": 5}
_BUS_COLUMNS = {"bus": [0], "gen": [0], "branch": [0, 1], "dcline": [0, 1]}
_RAMP_MINUTES = {16: 1.0, 17: 10.0, 18: 30.0}
_ASSUMED_KV = 110.0


def parse_m(data: bytes, name: str) -> dict[str, Any]:
    reader = require_package("matpowercaseframes.reader", "io", "Reading a MATPOWER .m file")
    text = re.sub(
        r"(?m)^((?:[^%'\n]|'[^'\n]*')*)%.*$", r"\1", re.sub(r"\r\n?", "\n", decode(data, name, quiet=True))
    )
    computed = re.search(r"mpc\.(bus|gen|branch|gencost|dcline)\s*\([^=\n]*\)\s*=[^=]", text)
    if computed:
        raise InputError(
            f"{name}, line {text.count(chr(10), 0, computed.start()) + 1}: the file changes mpc.{computed[1]} with "
            "MATLAB code, which is not run here. In MATPOWER, write the finished case with savecase."
        )
    case: dict[str, Any] = {}
    for key in ("baseMVA", *_LEAST_COLUMNS):
        found = re.search(rf"mpc\.{key}\s*=\s*(?:\[(.*?)\]|([^;\n]+))", text, re.DOTALL)
        if found:
            # The reader wants a row a line, with no commas.
            body = re.sub(r"\.\.\..*\n", " ", found[1] or found[2] or "").replace(",", " ").replace(";", "\n")
            case[key] = reader.parse_file("bus", f"mpc.bus = [\n{body}\n];") or []
    for key in ("bus_name", "gen_name"):
        found = re.search(rf"mpc\.{key}\s*=\s*\{{(.*?)\}}", text, re.DOTALL)
        if found:
            case[key] = re.findall(r"(?m)(?:^|;)\s*'([^'\n]*)'", found[1])
    return case


def parse_mat(data: bytes, name: str) -> dict[str, Any]:
    try:
        content = scipy.io.loadmat(io.BytesIO(data), simplify_cells=True)
    except Exception as error:
        raise InputError(
            f"{name} cannot be read as a MAT-file ({error}). In MATLAB, save it with -v7."
        ) from error
    return next((value for value in content.values() if isinstance(value, dict) and "bus" in value), content)


def _matrices(case: Mapping[str, Any], name: str) -> dict[str, Floats]:
    missing = [key for key in ("baseMVA", "bus", "gen", "branch") if key not in case]
    if missing:
        raise InputError(f"{name} is no MATPOWER case: it lacks {listing(missing)}.")
    matrices = {}
    for key, least in {"baseMVA": 1, **_LEAST_COLUMNS}.items():
        rows = case.get(key, [])
        if key.endswith("cost") and isinstance(rows, list) and rows and isinstance(rows[0], list):
            rows = [row + [0] * (max(map(len, rows)) - len(row)) for row in rows]
        try:
            matrix = np.array(rows, dtype=float, ndmin=2)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name}: {key} must hold only numbers, in rows of one length ({error})."
            ) from error
        matrices[key] = matrix if matrix.size else np.zeros((0, least))
        if matrices[key].shape[1] < least:
            raise InputError(f"{name}: {key} has {matrix.shape[1]} columns, and needs {least}.")
    buses = matrices["bus"][:, 0]
    if (
        len(set(buses)) < len(buses)
        or not len(buses)
        or not len(matrices["gen"])
        or matrices["baseMVA"].size != 1
    ):
        raise InputError(f"{name} needs one baseMVA, a generator, and buses with numbers that do not repeat.")
    for key, columns in _BUS_COLUMNS.items():
        unknown = np.flatnonzero(~np.isin(matrices[key][:, columns], buses).all(axis=1))
        if len(unknown):
            raise InputError(f"{name}: {key}, row {listing(unknown + 1)}, names a bus that does not exist.")
    return matrices


def case_to_net(case: Mapping[str, Any], name: str, first_bus: int) -> Net:
    """`first_bus` is taken off the bus numbers, as pandapower's own `from_mpc` does with 1."""
    matrices = _matrices(case, name)
    for key, columns in _BUS_COLUMNS.items():
        matrices[key][:, columns] -= first_bus
    bus, gen, branch = (matrices[key] for key in ("bus", "gen", "branch"))
    bus[bus[:, idx_bus.BASE_KV] == 0, idx_bus.BASE_KV] = _ASSUMED_KV
    _turn_step_up_transformers(bus, branch)
    ppc = {"baseMVA": matrices["baseMVA"].item(), "bus": bus, "gen": gen, "branch": branch.copy()}
    net = from_ppc(ppc, f_hz=50)
    net.name = name
    units, branches = converted_rows(net)
    for key, places in (("gen_name", units), ("bus_name", [("bus", index) for index in net.bus.index])):
        names = [str(np.ravel(entry)[0]).strip() if np.size(entry) else None for entry in case.get(key, ())]
        if len(names) == len(places):
            set_column(net, places, "name", np.array(names, dtype=object))

    rating = np.where(branch[:, idx_brch.RATE_A] > 0, branch[:, idx_brch.RATE_A], np.nan)
    set_column(net, branches, "in_service", branch[:, idx_brch.BR_STATUS] > 0)
    set_column(net, branches, "max_loading_percent", rating / rating * 100)
    for column, rate in (
        ("max_loading_percent_nminus1", idx_brch.RATE_B),
        ("max_loading_percent_drastic", idx_brch.RATE_C),
    ):
        # Most files just repeat the normal rating, which says nothing about emergencies.
        if (branch[:, rate] > rating).any():
            set_column(
                net, branches, column, np.where(branch[:, rate] > 0, 100 * branch[:, rate] / rating, np.nan)
            )
    ramp = np.full(len(gen), np.nan)
    for at, minutes in _RAMP_MINUTES.items():
        if at < gen.shape[1]:
            ramp = np.where(np.isnan(ramp) & (gen[:, at] > 0), gen[:, at] / minutes, ramp)
    if not np.isnan(ramp).all():
        set_column(net, units, "ramp_mw_per_min", ramp)
    if 0 < len(matrices["gencost"]) < len(gen):
        raise InputError(f"{name}: gencost has {len(matrices['gencost'])} rows for {len(gen)} generators.")
    dclines = _add_dclines(net, matrices["dcline"], name)
    _add_costs(net, [*zip(units, matrices["gencost"]), *zip(dclines, matrices["dclinecost"])], name)
    return net


def set_column(net: Net, places: list[tuple[str, int]], column: str, values: np.ndarray) -> None:
    """Write a value for each (et, index), in a column that may be new."""
    tables, indices = np.array([et for et, _ in places]), np.array([index for _, index in places])
    for et in set(tables.tolist()) - {""}:
        net[et].loc[indices[tables == et], column] = values[tables == et]


def _turn_step_up_transformers(bus: Floats, branch: Floats) -> None:
    """pandapower swaps their ends but not their tap and shift. This gives it the equivalent that needs no swap."""
    kv = dict(zip(bus[:, 0], bus[:, idx_bus.BASE_KV]))
    tap = branch[:, idx_brch.TAP] = np.where(branch[:, idx_brch.TAP] == 0, 1.0, branch[:, idx_brch.TAP])
    rising = np.array([kv[start] < kv[end] for start, end in branch[:, :2]], dtype=bool)
    turned = rising & ((tap != 1) | (branch[:, idx_brch.SHIFT] != 0))
    branch[turned, :2] = branch[turned, 1::-1]
    for column, power in ((idx_brch.BR_R, 2), (idx_brch.BR_X, 2), (idx_brch.BR_B, -2), (idx_brch.TAP, -2)):
        branch[turned, column] *= tap[turned] ** power
    branch[turned, idx_brch.SHIFT] *= -1


def _add_dclines(net: Net, rows: Floats, name: str) -> list[tuple[str, int]]:
    # A power flow refuses two voltage set points at one bus.
    added, held = [], {bus: vm for et in ("gen", "ext_grid") for bus, vm in zip(net[et].bus, net[et].vm_pu)}
    for start, end, status, sent, _, _, _, vm_from, vm_to, least, most, *reactive, loss, loss_rate in rows[
        :, :17
    ]:
        if least < 0 and (loss or loss_rate):
            warn(
                f"{name}: the dcline from bus {start:g} has losses, so it runs in its forward direction only."
            )
            least = 0.0
        limits = dict(zip(("min_q_from_mvar", "max_q_from_mvar", "min_q_to_mvar", "max_q_to_mvar"), reactive))
        vm_from, vm_to = held.get(start, vm_from), held.get(end, vm_to)
        percent, fixed = 100 * loss_rate / (1 - loss_rate), loss / (1 - loss_rate)
        index = pp.create_dcline(
            net,
            int(start),
            int(end),
            sent,
            percent,
            fixed,
            vm_from,
            vm_to,
            max_p_mw=most,
            in_service=status > 0,
            **limits,
        )
        net.dcline.loc[index, "min_p_mw"] = least
        added.append(("dcline", int(index)))
    return added


def _add_costs(net: Net, rows: list[tuple[tuple[str, int], Floats]], name: str) -> None:
    polynomials, curves = [], []
    for number, ((et, index), row) in enumerate(rows, start=1):
        model, count = row[0], int(row[3])
        values = row[4 : 4 + count * (2 if model == 1 else 1)]
        if model == 2 and len(values) == count and not values[:-3].any():
            polynomials += [(index, et, *np.append(values[::-1], np.zeros(3))[:3])] * bool(et)
        elif model == 1 and len(values) == 2 * count and count > 1 and (np.diff(values[::2]) >= 0).all():
            power, first = np.unique(values[::2], return_index=True)
            cost = values[1::2][first]
            slopes = np.diff(cost) / np.diff(power)
            points = np.column_stack([power[:-1], power[1:], slopes]).tolist() or [[power[0], power[0], 0.0]]
            curves += [(index, et, points, cost[0] - points[0][2] * power[0])] * bool(et)
        else:
            raise InputError(
                f"{name}: cost row {number} must be a polynomial of degree 2 at most, or a curve with rising MW."
            )
    if polynomials:
        elements, tables, constant, linear, quadratic = map(list, zip(*polynomials))
        pp.create_poly_costs(
            net, elements, tables, linear, cp0_eur=constant, cp2_eur_per_mw2=quadratic, check=False
        )
    for index, et, points, offset in curves:
        net.pwl_cost.loc[pp.create_pwl_cost(net, index, et, points, check=False), "cp0_eur"] = offset
