"""Why no nominal dispatch exists."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Floats, Position
from ..errors import InfeasibleError, NotConvergedError, largest_first, listing
from ..grid.model import Grid
from ..labels import named
from ..lp.model import Solver
from ..model.dispatch import Dispatch, new_model

Violation = dict[str, Any]


def violation(limit: str, key: tuple[str, Any], excess_mw: float, outage: str | None = None) -> Violation:
    return {"outage": outage, "limit": limit, "et": key[0], "element": key[1], "excess_mw": float(excess_mw)}


def branch_violations(grid: Grid, excess: Floats, tolerance: float, kind: str = "normal") -> list[Violation]:
    """`excess` has a row for the branches' nominal upper bounds, and one for their lower bounds."""
    found = []
    for at in np.flatnonzero(excess.max(axis=0) > tolerance):
        side = excess[:, at].argmax()
        item = violation(kind, grid.branches.key(at), excess[side, at])
        if grid.branches.set_by_angle[side, at]:
            degrees = np.degrees(excess[side, at] / abs(grid.network.susceptance[at]))
            item |= {"limit": "angle", "excess_degree": float(degrees)}
        found.append(item)
    return found


def overloads(grid: Grid, output: Floats, tolerance: float) -> list[Violation]:
    """Of the branches and the side constraints."""
    flows, branches, side = grid.flows(output), grid.branches, grid.side
    found = branch_violations(
        grid, np.array([flows - branches.most_flow, branches.least_flow - flows]), tolerance
    )
    excess = np.maximum(side.values(output, flows) - side.upper, side.lower - side.values(output, flows))
    over = np.flatnonzero(excess > tolerance)
    return found + [violation("normal", ("constraint", side.names[at]), excess[at]) for at in over]


def excesses(found: list[Violation]) -> str:
    return listing(
        f"{named(item['et'], item['element'])} by {item['excess_mw']:.6g} MW"
        + (f" ({item['excess_degree']:.3g} degrees past its angle limit)" if item["limit"] == "angle" else "")
        for item in found
    )


def limit_columns(found: list[Violation]) -> str:
    angles = "min_angle_degree and max_angle_degree"
    return ", ".join(
        dict.fromkeys(angles if item["limit"] == "angle" else "max_loading_percent" for item in found)
    )


def island_key(grid: Grid, island: Position) -> tuple[str, int]:
    return "bus", int(grid.node_bus[grid.network.reference[island]])


def economic_dispatch(grid: Grid, solver: Solver) -> Dispatch:
    """The plain dispatch, solved. Raises with the cause where there is none."""
    dispatch = Dispatch(new_model(grid, solver), grid)
    dispatch.minimise_fuel()
    if not dispatch.model.solve():
        require_nominal_dispatch(grid, solver)
        raise NotConvergedError(
            "The normal limits can be met, but with no room to spare at working precision."
        )
    return dispatch


def require_nominal_dispatch(grid: Grid, solver: Solver) -> None:
    """Raise `InfeasibleError` if the limits cannot be met even with no outage and no forecast error."""
    nominal = Dispatch(new_model(grid, solver), grid, elastic=True)
    nominal.lp.solve()
    _require_balance(grid, nominal)
    nominal.model.solve()
    if found := largest_first(overloads(grid, nominal.solution(), grid.tolerance_mw)):
        raise InfeasibleError(
            "No dispatch meets the normal limits, even with no outage and no forecast error. At best they are "
            f"exceeded by {sum(item['excess_mw'] for item in found):.6g} MW in total: "
            + f"{excesses(found)}. Raise these limits ({limit_columns(found)}), reduce the load behind them, "
            "or add a unit there. Where feed-in is the cause, make those sgens controllable, with a min_p_mw and a "
            "max_p_mw.",
            found,
            "nominal",
        )
    _require_balance(grid, nominal)


def require_open_ranges(grid: Grid) -> None:
    """A phase shift, or angle limits that exclude zero, can call for more flow than the rating allows."""
    branches = grid.branches
    overlap = branches.least_flow - branches.most_flow
    found = largest_first(branch_violations(grid, np.where(branches.set_by_angle, overlap, 0.0), 0.0))
    if found:
        raise InfeasibleError(
            f"No flow meets both the rating and the angle limits of {excesses(found)}. Widen min_angle_degree and "
            "max_angle_degree, which bound the angle between the buses and so include any phase shift.",
            found,
            "nominal",
        )


def _require_balance(grid: Grid, nominal: Dispatch) -> None:
    supply, demand = grid.island_balance
    shortfall = demand - supply[:, : len(grid.units)] @ nominal.solution()
    islands = np.flatnonzero(np.abs(shortfall) > grid.tolerance_mw)
    if len(islands):
        causes = (
            f"In {grid.island_label(island)}, demand exceeds what the units can supply by {shortfall[island]:.6g} MW: "
            "raise max_p_mw, add a unit, or reduce the load."
            if shortfall[island] > 0
            else f"In {grid.island_label(island)}, the least generation exceeds demand by {-shortfall[island]:.6g} MW: "
            "lower min_p_mw, take a unit out of service, or make a fixed sgen controllable."
            for island in islands[:5]
        )
        found = [violation("balance", island_key(grid, island), abs(shortfall[island])) for island in islands]
        raise InfeasibleError("No dispatch balances the load. " + " ".join(causes), found, "nominal")
