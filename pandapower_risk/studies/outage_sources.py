"""The built-in keys of `contingencies`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..checks.faults import suggestion
from ..errors import InputError
from ..grid.model import OUTAGE_TABLES
from ..grid.ppc import Net
from ..hookspecs import Contingency, ContingencySource


def _indices(place: str, value: Any) -> list[Any]:
    if isinstance(value, int | np.integer):
        return [value]
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        raise InputError(f"{place} must be a list of indices, and is {value!r}.")
    return list(value)


def _require_keys(place: str, value: Any, known: tuple[str, ...], example: str) -> None:
    if not isinstance(value, Mapping):
        raise InputError(f"{place} must be a dict such as {example}, and is {value!r}.")
    for key in value:
        if key not in known:
            raise InputError(f"{place} has the unknown key {key!r}.{suggestion(key, known)}")


def _single_outages(et: str, net: Net, value: Any) -> list[Contingency]:
    place = f"contingencies[{et!r}]"
    _require_keys(place, value, ("index", "probability", "one_circuit"), "{'index': [1, 2]}")
    indices = _indices(f"{place}['index']", value.get("index"))
    given = value.get("probability")
    probabilities = list(given) if np.ndim(given) else [given] * len(indices)
    if len(probabilities) != len(indices):
        raise InputError(f"{place} has {len(indices)} indices and {len(probabilities)} probabilities.")
    one_circuit = value.get("one_circuit", False)
    return [
        Contingency([(et, index)], None, chance, one_circuit) for index, chance in zip(indices, probabilities)
    ]


def _named_outages(net: Net, value: Any) -> list[Contingency]:
    example = "{'line': [1, 2], 'probability': 0.001}"
    if not isinstance(value, Mapping):
        raise InputError(
            f"contingencies['named'] must be a dict such as {{'north': {example}}}, and is {value!r}."
        )
    found = []
    for name, members in value.items():
        place = f"contingencies['named'][{name!r}]"
        _require_keys(place, members, (*OUTAGE_TABLES, "probability", "one_circuit"), example)
        elements = [
            (et, index)
            for et in members
            if et in OUTAGE_TABLES
            for index in _indices(f"{place}[{et!r}]", members[et])
        ]
        found.append(
            Contingency(elements, str(name), members.get("probability"), members.get("one_circuit", False))
        )
    return found


SOURCES: dict[str, ContingencySource] = {et: partial(_single_outages, et) for et in OUTAGE_TABLES}
SOURCES["named"] = _named_outages
