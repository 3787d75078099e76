"""A study's result tables, read back as arrays of its grid."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..ac.network import OperatingPoint
from ..arrays import Floats, Ints, sum_by
from ..errors import InputError, listing
from ..grid.extract import Conversion
from ..grid.model import Elements, Grid
from ..grid.outages import Outage
from ..grid.ppc import Net
from ..grid.shifters import turns_to
from ..grid.tables import numbers
from ..hookspecs import Contingency
from ..labels import label
from ..results.fingerprint import members_of
from ..results.rows import resource_signs
from ..studies.outage_list import grid_outage


@dataclass(frozen=True)
class StoredOutage:
    """A row of `res_contingency`, and its recourse as moves of the grid's resources."""

    contingency: int
    outage: Outage
    resources: Ints
    moves: Floats
    turns: Mapping[int, float]
    """By branch: the degrees by which a phase shifter moves."""

    def after_recourse(self, nominal: OperatingPoint) -> OperatingPoint:
        count = len(nominal.output)
        move = sum_by(self.resources, self.moves, count + len(nominal.dropped))
        turns = {branch: degrees + self.turns.get(branch, 0.0) for branch, degrees in nominal.turns.items()}
        return replace(nominal, output=nominal.output + move[:count], dropped=move[count:], turns=turns)


def looked_up(
    net: Net, elements: Elements, read: Callable[[str, pd.DataFrame], Floats], prefix: str = ""
) -> Floats:
    """For each element, its entry in what `read` gives for its table, whose name starts with `prefix`."""
    values = np.zeros(len(elements))
    for et in set(elements.et.tolist()):
        table, here = net[prefix + et], elements.et == et
        values[here] = read(et, table)[table.index.get_indexer(elements.element[here])]
    return values


def solved_power(net: Net, elements: Elements) -> Floats:
    """Each element's own `p_mw` in the net's results; for a dcline, that at its from bus."""
    return looked_up(
        net, elements, lambda et, table: numbers(table, "p_from_mw" if et == "dcline" else "p_mw"), "res_"
    )


def nominal_point(net: Net, conversion: Conversion) -> OperatingPoint:
    units, fixed = conversion.grid.units, conversion.grid.fixed
    # The results hold the forecast of an uncertain element. What is fixed of a dcline is its constant loss.
    injection = np.where(fixed.et == "dcline", fixed.injection, fixed.sign * solved_power(net, fixed))
    output = units.sign * solved_power(net, units)
    return OperatingPoint(output, injection, np.zeros(len(fixed)), solved_turns(net, conversion.grid))


def solved_turns(net: Net, grid: Grid) -> dict[int, float]:
    """By branch: the degrees from the angle that the net has now to the one that the study decided."""
    return turns_to(grid, net.res_trafo.shift_degree) if "shift_degree" in net.res_trafo else {}


def wanted_contingencies(net: Net, asked: Any) -> list[int]:
    modelled = net.res_contingency.index[net.res_contingency.cost.notna()] if "res_contingency" in net else []
    wanted = list(modelled if asked is None else asked if isinstance(asked, Iterable) else [asked])
    if unknown := set(wanted) - set(modelled):
        raise InputError(f"contingencies: res_contingency has no modelled outage {listing(unknown)}.")
    return wanted


def as_contingencies(listed: pd.DataFrame) -> list[Contingency]:
    """Rows of `res_contingency`, without their probabilities."""
    return [
        Contingency(members_of(row.members), row.name, 0.0, bool(row.one_circuit))
        for row in listed.itertuples()
    ]


def as_moves(net: Net, grid: Grid, recourse: pd.DataFrame) -> tuple[Ints, Floats]:
    """For each row of `res_recourse`, the resource that it moves, and by how much."""
    # A dcline with a constant loss is both a unit and fixed, and moves as a unit.
    position = {key: len(grid.units) + at[0] for key, at in grid.fixed.positions.items()}
    position |= {key: at[0] for key, at in grid.units.positions.items()}
    keys = list(zip(recourse.et.tolist(), recourse.element.tolist()))
    if gone := sorted(label(net, *key) for key in set(keys) - position.keys()):
        raise InputError(
            f"The net has changed since the study, whose recourse moves {listing(gone)}. Run it again."
        )
    resources = np.array([position[key] for key in keys], dtype=np.int64)
    return resources, resource_signs(grid)[resources] * numbers(recourse, "delta_p_mw")


def stored_outages(net: Net, conversion: Conversion, contingencies: list[int]) -> list[StoredOutage]:
    if not contingencies:
        return []
    grid, recourse = conversion.grid, net.res_recourse[net.res_recourse.contingency.isin(contingencies)]
    turns: dict[int, dict[int, float]] = {}
    for row in recourse[recourse.et == "trafo"].itertuples():
        for branch in grid.branches.positions.get(("trafo", row.element), ()):
            turns.setdefault(row.contingency, {})[branch] = row.delta_shift_degree
    recourse = recourse[recourse.et != "trafo"]
    forecast = replace(grid.fixed, injection=nominal_point(net, conversion).injection)
    resources, moves = as_moves(net, replace(grid, fixed=forecast), recourse)
    owner, listed = recourse.contingency.to_numpy(), net.res_contingency.loc[contingencies]
    return [
        StoredOutage(
            int(index),
            grid_outage(net, conversion, asked),
            resources[owner == index],
            moves[owner == index],
            turns.get(index, {}),
        )
        for index, asked in zip(listed.index, as_contingencies(listed))
    ]
