"""A broken limit, as `InfeasibleError.violations` lists it, and the words for such lists."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Position
from ..errors import listing
from ..labels import named, named_outage
from .model import Grid

Violation = dict[str, Any]
_SHOWN = 8


def violation(limit: str, key: tuple[str, Any], excess_mw: float, text: str = "", **where: Any) -> Violation:
    """`where` may give the `step`, and the `outage` or the `sample`."""
    text = text or f"{named(*key)} is {excess_mw:.6g} MW over its {limit} limit"
    found = {"outage": None, "limit": limit, "et": key[0], "element": key[1], "excess_mw": float(excess_mw)}
    return found | {"text": text} | {name: place for name, place in where.items() if place is not None}


def overload(grid: Grid, branch: Position, side: Position, mw: float, limit: str, **where: Any) -> Violation:
    """Of a branch's nominal upper bound (side 0) or its lower one, which an angle limit may have set."""
    if grid.branches.set_by_angle[side, branch]:
        limit, where["excess_degree"] = "angle", float(np.degrees(mw / abs(grid.network.susceptance[branch])))
    return violation(limit, grid.branches.key(branch), mw, **where)


def island_key(grid: Grid, island: Position) -> tuple[str, int]:
    return "bus", int(grid.node_bus[grid.network.reference[island]])


def total(found: list[Violation]) -> str:
    return f"{sum(item['excess_mw'] for item in found):.6g} MW"


def excesses(found: list[Violation]) -> str:
    """Within a sentence, largest first."""
    return listing(
        f"{named(item['et'], item['element'])} by {item['excess_mw']:.6g} MW"
        + (f" ({item['excess_degree']:.3g} degrees past its angle limit)" if item["limit"] == "angle" else "")
        for item in sorted(found, key=lambda item: -item["excess_mw"])
    )


def limit_columns(found: list[Violation]) -> str:
    angles = "min_angle_degree and max_angle_degree"
    return ", ".join(
        dict.fromkeys(angles if item["limit"] == "angle" else "max_loading_percent" for item in found)
    )


def itemised(found: list[Violation]) -> str:
    """A line for each of the first few."""
    lines = [
        (f"in step {item['step']}, " if "step" in item else "")
        + (f"after the outage of {named_outage(item['outage'])}: " if item["outage"] else "")
        + (f"in sample {item['sample']}: " if "sample" in item else "")
        + item["text"]
        for item in found[:_SHOWN]
    ]
    lines += [f"and {len(found) - _SHOWN} more, listed in this error's `violations`"] * (len(found) > _SHOWN)
    return "".join(f"\n  {line}" for line in lines)
