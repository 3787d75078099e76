"""A study's result tables, read back as arrays of its grid."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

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


def solved_power(net: Net, elements: Elements) -> Floats:
    """Each element's own `p_mw` in the net's results; for a dcline, that at its from bus."""
    power = np.zeros(len(elements))
    for et in set(elements.et.tolist()):
        table, here = net[f"res_{et}"], elements.et == et
        column = numbers(table, "p_from_mw" if et == "dcline" else "p_mw")
        power[here] = column[table.index.get_indexer(elements.element[here])]
    return power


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


def stored_outages(net: Net, conversion: Conversion, contingencies: list[int]) -> list[StoredOutage]:
    if not contingencies:
        return []
    units, fixed, recourse = conversion.grid.units, conversion.grid.fixed, net.res_recourse
    # A dcline with a constant loss is both, and moves as a unit.
    position = {key: len(units) + at[0] for key, at in fixed.positions.items()}
    position |= {key: at[0] for key, at in units.positions.items()}
    recourse = recourse[recourse.contingency.isin(contingencies)]
    turns: dict[int, dict[int, float]] = {}
    for row in recourse[recourse.et == "trafo"].itertuples():
        for branch in conversion.grid.branches.positions.get(("trafo", row.element), ()):
            turns.setdefault(row.contingency, {})[branch] = row.delta_shift_degree
    recourse = recourse[recourse.et != "trafo"]
    keys = list(zip(recourse.et.tolist(), recourse.element.tolist()))
    if gone := sorted(label(net, *key) for key in set(keys) - position.keys()):
        raise InputError(
            f"The net has changed since the study, whose recourse moves {listing(gone)}. Run it again."
        )
    resources = np.array([position[key] for key in keys], dtype=np.int64)
    forecast = replace(fixed, injection=nominal_point(net, conversion).injection)
    sign = resource_signs(replace(conversion.grid, fixed=forecast))
    moves, owner = sign[resources] * numbers(recourse, "delta_p_mw"), recourse.contingency.to_numpy()
    listed = net.res_contingency.loc[contingencies]
    return [
        StoredOutage(
            int(index),
            grid_outage(net, conversion, Contingency(members_of(members), name, None, bool(one_circuit))),
            resources[owner == index],
            moves[owner == index],
            turns.get(index, {}),
        )
        for index, name, members, one_circuit in zip(
            listed.index, listed["name"], listed.members, listed.one_circuit
        )
    ]
