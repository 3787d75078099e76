"""Sorts a case's fields into those that are read, refused and warned of."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sized
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...arrays import Floats
from ...errors import InputError, listing, warn

LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 4, "dcline": 17, "dclinecost": 4}
# Each list of texts, and the matrix whose rows it labels.
LABELS = {"bus_name": "bus", "gen_name": "gen", "gentype": "gen", "genfuel": "gen", "branch_name": "branch"}
# MATPOWER itself does nothing with areas.
_KNOWN = {"version", "baseMVA", "areas", "userfcn", *LEAST_COLUMNS, *LABELS}
_PART_OF_THE_OPF = {
    "A": "adds constraints (with l and u)",
    "N": "adds costs (with Cw, H and fparm)",
    "user_constraints": "adds constraints",
}
_EXTENSIONS = ("dcline", "reserves")
_CALLBACK_STAGES = ("ext2int", "formulation", "int2ext", "printpf", "savecase")


def is_empty(value: Any) -> bool:
    if isinstance(value, np.ndarray) or sp.issparse(value):
        return 0 in value.shape
    return value is None or (isinstance(value, Sized) and not len(value))


def check_fields(fields: Mapping[str, Any], name: str) -> None:
    missing = [key for key in ("baseMVA", "bus", "gen", "branch") if key not in fields]
    if missing:
        raise InputError(f"{name} is no MATPOWER case: it lacks {listing(missing)}.")
    given = [key for key, value in fields.items() if not is_empty(value)]
    for key, effect in _PART_OF_THE_OPF.items():
        if key in given:
            raise InputError(
                f"{name}: the field {key} {effect} to MATPOWER's OPF, and a net cannot hold them. "
                "Remove it to read the rest; a plugin's risk_constraints hook can state linear limits."
            )
    if "userfcn" in given and not _only_extends_by_what_is_read(fields["userfcn"]):
        raise InputError(
            f"{name}: the field userfcn extends MATPOWER's OPF with code, which is not run here. "
            "Remove it to read the rest."
        )
    known = _KNOWN | ({"reserves"} if isinstance(fields.get("reserves"), Mapping) else set())
    unread = [key for key in given if key not in known]
    if unread:
        warn(f"{name}: these fields are not read, and have no effect: {listing(unread, 30)}.")


def _only_extends_by_what_is_read(callbacks: Any) -> bool:
    """MATPOWER notes each extension under status. PYPOWER's are known by their functions' names."""
    if not isinstance(callbacks, Mapping):
        return False
    status, found = callbacks.get("status"), []
    for stage in _CALLBACK_STAGES:
        entries = callbacks.get(stage, [])
        found.append(
            list(entries) if isinstance(entries, list | tuple) else [] if is_empty(entries) else [entries]
        )
    if isinstance(status, Mapping):
        switched_on = [key for key, state in status.items() if np.any(state)]
        return set(switched_on) <= set(_EXTENSIONS) and max(map(len, found)) <= len(switched_on)
    prefixes = tuple(f"userfcn_{extension}" for extension in _EXTENSIONS)
    return all(
        isinstance(entry, Mapping) and getattr(entry.get("fcn"), "__name__", "").startswith(prefixes)
        for entries in found
        for entry in entries
    )


def as_matrix(rows: Any, key: str, name: str, least_columns: int) -> Floats:
    """A copy, as floats."""
    if is_empty(rows):
        return np.zeros((0, least_columns))
    try:
        if key.endswith("cost") and isinstance(rows, list | tuple) and all(np.ndim(row) == 1 for row in rows):
            width = max(map(len, rows))
            rows = [[*row, *[np.nan] * (width - len(row))] for row in rows]
        given = np.asarray(rows.toarray() if sp.issparse(rows) else rows)
        if np.iscomplexobj(given) and given.imag.any():
            raise ValueError("some are complex")
        matrix = np.array(given.real if np.iscomplexobj(given) else given, dtype=float, ndmin=2)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name}: {key} must hold only numbers, in rows of one length ({error}).") from error
    if matrix.ndim > 2:
        raise InputError(f"{name}: {key} has {matrix.ndim} dimensions, and must be a matrix.")
    if matrix.shape[1] < least_columns:
        raise InputError(f"{name}: {key} has {matrix.shape[1]} columns, and needs {least_columns}.")
    return matrix


def as_labels(value: Any, key: str, name: str, count: int) -> np.ndarray:
    """A text or None for each of `count` rows. Of a table of texts, such as RTS-GMLC's names, the first column."""
    if is_empty(value):
        return np.full(count, None)
    entries = value.tolist() if isinstance(value, np.ndarray) else value
    entries = [entries] if isinstance(entries, str) or not isinstance(entries, Iterable) else list(entries)
    if len(entries) == 1 < count and isinstance(entries[0], list):
        entries = entries[0]
    if len(entries) != count:
        warn(f"{name}: {key} has {len(entries)} entries for {count} rows of {LABELS[key]}, and is not read.")
        return np.full(count, None)
    return np.array([_label(entry) for entry in entries], dtype=object)


def _label(entry: Any) -> str | None:
    while isinstance(entry, list | tuple | np.ndarray) and not is_empty(entry):
        entry = entry.flat[0] if isinstance(entry, np.ndarray) else entry[0]
    if is_empty(entry):
        return None
    return f"{entry:.15g}" if isinstance(entry, float) else str(entry).strip()
