"""A case's matrices, checked. Messages use the case's own bus numbers, and count rows from 1."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Bools, Floats, Ints
from ...checks.faults import Faults
from ...errors import InputError, listing, warn
from .columns import Branch, Bus, BusType, Dcline, Gen
from .fields import LABELS, LEAST_COLUMNS, as_labels, as_matrix, check_fields, is_empty

# pandapower allocates an array as long as the largest bus index.
_LARGEST_BUS_NUMBER = 10**8
# pandapower creates each dcline and ext_grid by itself, in some milliseconds.
_MOST_SINGLE_ELEMENTS = 5000
_ASSUMED_KV = 110.0
_VERSION_2_COLUMNS = {"gen": Gen.APF + 1, "branch": Branch.ANGMAX + 1}
# Version 1's columns: the input alone, then with the results of a power flow or an OPF.
_VERSION_1_WIDTHS = {"gen": (10, 14), "branch": (11, 15, 17)}


@dataclass(frozen=True)
class Case:
    """In version 2's layout. A bus's index in the net is its number less `first_bus`."""

    name: str
    first_bus: int
    base_mva: float
    bus: Floats
    gen: Floats
    branch: Floats
    gencost: Floats
    dcline: Floats
    dclinecost: Floats
    labels: Mapping[str, np.ndarray]

    def bus_rows(self, numbers: Floats) -> Ints:
        return pd.Index(self.bus[:, Bus.BUS_I]).get_indexer(numbers)

    def bus_indices(self, numbers: Floats) -> Ints:
        return numbers.astype(np.int64) - self.first_bus

    def kv(self, numbers: Floats) -> Floats:
        given = self.bus[self.bus_rows(numbers), Bus.BASE_KV]
        return np.where(given == 0, _ASSUMED_KV, given)

    def bus_types(self, numbers: Floats) -> Floats:
        return self.bus[self.bus_rows(numbers), Bus.BUS_TYPE]

    def in_service(self, links: Floats, status: int) -> Bools:
        """Of branches or dclines. One at an isolated bus is out, whatever its status."""
        start, end = (self.bus_types(links[:, column]) != BusType.NONE for column in (0, 1))
        return (links[:, status] > 0) & start & end


def checked_case(fields: Mapping[str, Any], name: str, first_bus: int) -> Case:
    check_fields(fields, name)
    matrices = {key: as_matrix(fields.get(key), key, name, least) for key, least in LEAST_COLUMNS.items()}
    base = as_matrix(fields["baseMVA"], "baseMVA", name, 1)
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(f"{name}: baseMVA must be one positive number.")
    if not len(matrices["bus"]) or not len(matrices["gen"]):
        raise InputError(f"{name} needs a bus and a generator.")
    references = (matrices["bus"][:, Bus.BUS_TYPE] == BusType.REF).sum()
    if max(references, len(matrices["dcline"])) > _MOST_SINGLE_ELEMENTS:
        raise InputError(f"{name} has more than {_MOST_SINGLE_ELEMENTS} reference buses or dclines.")
    is_version_1 = _is_version_1(fields.get("version"), matrices["gen"], matrices["branch"], name)
    for key, width in _VERSION_2_COLUMNS.items():
        matrix = _version_1_input(matrices[key], key, name) if is_version_1 else matrices[key][:, :width]
        matrices[key] = np.pad(matrix, ((0, 0), (0, width - matrix.shape[1])))
    labels = {key: as_labels(fields.get(key), key, name, len(matrices[rows])) for key, rows in LABELS.items()}
    case = Case(name, first_bus, base.item(), labels=labels, **matrices)
    _check_values(case)
    return case


def _is_version_1(version: Any, gen: Floats, branch: Floats, name: str) -> bool:
    if is_empty(version):
        # MATPOWER looks at gen alone, and so drops the angle limits of a case with a short gen.
        return gen.shape[1] in _VERSION_1_WIDTHS["gen"] and branch.shape[1] in _VERSION_1_WIDTHS["branch"]
    number = as_matrix(version, "version", name, 1)
    if number.tolist() not in ([[1]], [[2]]):
        raise InputError(
            f"{name}: version must be '1' or '2', and is {listing(f'{n:g}' for n in number.flat)}."
        )
    return bool(number.item() == 1)


def _version_1_input(matrix: Floats, key: str, name: str) -> Floats:
    widths = _VERSION_1_WIDTHS[key]
    if matrix.shape[1] not in widths and matrix[:, widths[0] :].any():
        warn(f"{name} is of version 1, so the columns of {key} after the first {widths[0]} are not read.")
    return matrix[:, : widths[0]]


def _check_values(case: Case) -> None:
    faults = Faults()

    def require(key: str, column: IntEnum, good: Bools, problem: str) -> None:
        rows, values = np.flatnonzero(~good), getattr(case, key)[:, column]
        if len(rows):
            places = listing(f"{row + 1} ({values[row]:.10g})" for row in rows)
            faults.add(f"{case.name}: {key}, row {places}, column {column.name}: {problem}.")

    bus, gen, branch, dcline = case.bus, case.gen, case.branch, case.dcline
    numbers = bus[:, Bus.BUS_I]
    whole = (numbers == np.floor(numbers)) & (numbers >= case.first_bus) & (numbers <= _LARGEST_BUS_NUMBER)
    require(
        "bus", Bus.BUS_I, whole, f"must be a whole number from {case.first_bus} to {_LARGEST_BUS_NUMBER:,}"
    )
    require("bus", Bus.BUS_I, ~pd.Index(numbers).duplicated(), "bus numbers must not repeat")
    require("bus", Bus.BUS_TYPE, np.isin(bus[:, Bus.BUS_TYPE], list(BusType)), "must be 1, 2, 3 or 4")
    require("bus", Bus.BASE_KV, ~(bus[:, Bus.BASE_KV] < 0), "must not be negative")
    ends: dict[str, tuple[IntEnum, ...]] = {
        "gen": (Gen.GEN_BUS,),
        "branch": (Branch.F_BUS, Branch.T_BUS),
        "dcline": (Dcline.F_BUS, Dcline.T_BUS),
    }
    for key, columns in ends.items():
        for column in columns:
            require(key, column, np.isin(getattr(case, key)[:, column], numbers), "there is no such bus")
    finite: dict[str, tuple[IntEnum, ...]] = {
        "bus": (Bus.PD, Bus.QD, Bus.GS, Bus.BS, Bus.BASE_KV),
        "gen": (Gen.GEN_STATUS,),
        "branch": (Branch.BR_R, Branch.BR_X, Branch.BR_B, Branch.TAP, Branch.SHIFT),
        "dcline": (Dcline.BR_STATUS, Dcline.LOSS0, Dcline.LOSS1),
    }
    for key, columns in finite.items():
        for column in columns:
            require(key, column, np.isfinite(getattr(case, key)[:, column]), "must be a finite number")
    # MATPOWER multiplies the admittance by the status.
    require("branch", Branch.BR_STATUS, np.isin(branch[:, Branch.BR_STATUS], (0, 1)), "must be 0 or 1")
    for column in (Branch.RATE_A, Branch.RATE_B, Branch.RATE_C, Branch.TAP):
        require("branch", column, ~(branch[:, column] < 0), "must not be negative")
    for column in (Gen.RAMP_AGC, Gen.RAMP_10, Gen.RAMP_30):
        require("gen", column, ~(gen[:, column] < 0), "must not be negative")
    require("dcline", Dcline.LOSS1, ~(dcline[:, Dcline.LOSS1] >= 1), "must be below 1")
    faults.raise_any()
