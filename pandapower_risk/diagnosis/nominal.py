"""Why there is no plan even with no outage and no forecast error. The relaxed model's parts name what broke."""

from __future__ import annotations

import numpy as np

from ..errors import InfeasibleError, listing, reworded
from ..grid.model import Grid
from ..grid.violations import excesses, itemised, limit_columns, overload, total, violation
from ..lp.model import Solver
from ..model.commitment import Commitment
from ..model.dispatch import Dispatch
from ..model.horizon import SAME_HOURS, Horizon
from ..model.statement import HorizonModel, PlainStep, state_horizon
from ..solve.commitment.branching import Branching
from ..solve.engines import Engines

# Infeasibility is proved already, and any good schedule shows where the trouble lies.
_ROUGH_GAP = 0.02


def require_open_ranges(grid: Grid) -> None:
    """A phase shift, or angle limits that exclude zero, can call for more flow than the rating allows."""
    by_angle, overlap = grid.branches.set_by_angle, grid.branches.least_flow - grid.branches.most_flow
    closed = np.flatnonzero(by_angle.any(axis=0) & (overlap > 0))
    if found := [overload(grid, at, by_angle[:, at].argmax(), overlap[at], "normal") for at in closed]:
        raise InfeasibleError(
            f"No flow meets both the rating and the angle limits of {excesses(found)}. Widen min_angle_degree and "
            "max_angle_degree, which bound the angle between the buses and so include any phase shift.",
            found,
            "nominal",
        )


def _relaxed(horizon: Horizon, solver: Solver) -> HorizonModel[PlainStep]:
    def state(commitment: Commitment, at: int) -> PlainStep:
        step = horizon.steps[at]
        return PlainStep(Dispatch(commitment.model, step.grid, commitment.switches(at), step.label))

    parts = state_horizon(horizon, solver, state)
    parts.model.relax()
    return parts


def period_error(period: Horizon, solver: Solver) -> InfeasibleError | None:
    """None if the limits can be met."""
    parts = _relaxed(period, solver)
    model, dispatch = parts.model, parts.steps[0].dispatch
    # This first solve has no branch limits yet.
    model.lp.solve()
    if error := _balance_error(dispatch):
        return error
    model.solve()
    if found := [item for item in model.violations(dispatch.grid.tolerance_mw) if item["limit"] != "balance"]:
        return InfeasibleError(
            "No dispatch meets the normal limits, even with no outage and no forecast error. At best they are "
            f"exceeded by {total(found)} in total: {excesses(found)}. Raise these limits ({limit_columns(found)}), "
            "reduce the load behind them, or add a unit there. Where feed-in is the cause, make those sgens "
            "controllable, with a min_p_mw and a max_p_mw.",
            found,
            "nominal",
        )
    return _balance_error(dispatch)


def _balance_error(dispatch: Dispatch) -> InfeasibleError | None:
    grid = dispatch.grid
    supply, demand = grid.island_balance
    shortfall = demand - supply[:, : len(grid.units)] @ dispatch.solution()
    causes = [
        f"In {grid.island_label(island)}, demand exceeds what the units can supply by {shortfall[island]:.6g} MW: "
        "raise max_p_mw, add a unit, or reduce the load."
        if shortfall[island] > 0
        else f"In {grid.island_label(island)}, the least generation exceeds demand by {-shortfall[island]:.6g} MW: "
        "lower min_p_mw, take a unit out of service, or make a fixed sgen controllable."
        for island in np.flatnonzero(np.abs(shortfall) > grid.tolerance_mw)[:5]
    ]
    found = [item for item in dispatch.model.violations(grid.tolerance_mw) if item["limit"] == "balance"]
    return (
        InfeasibleError("No dispatch balances the load. " + " ".join(causes), found, "nominal")
        if causes
        else None
    )


def coupling_error(horizon: Horizon, engines: Engines) -> InfeasibleError | None:
    """For steps that can each be met on their own. None if they can also be joined."""
    if error := _forced_start_error(horizon):
        return error
    parts, solver = _relaxed(horizon, engines.mixed.solver), engines.settings.solver
    model, branching, rows = parts.model, Branching(horizon, parts, engines.threads), -1
    while rows < (rows := len(model.lp.row_lower)):
        decisions = branching.search(_ROUGH_GAP, solver.seconds_left(), None, lambda *_: False).decisions
        solver.seconds_left()
        if decisions is None:
            return InfeasibleError(
                "No schedule exists, whatever the demand: some unit's own rules contradict each other. Look at "
                "must_run against min_down_hours, and at startup_p_mw and shutdown_p_mw against min_p_mw.",
                cause="coupling",
            )
        with branching.fixing(decisions):
            model.solve()
    if not (found := model.violations(horizon.tolerance_mw)):
        return None
    demand = "The demand" if horizon.noun == "dispatch" else "Each step's demand"
    return InfeasibleError(
        f"No {horizon.noun} exists, even with no outage and no forecast error. At best:{itemised(found)}\n"
        f"{demand} could be met on its own, so the cause is among: {rules(horizon)}.",
        found,
        "coupling",
    )


def _forced_start_error(horizon: Horizon) -> InfeasibleError | None:
    """A unit that must run starts whenever it comes into service."""
    fleet, on = horizon.fleet, horizon.live & horizon.fleet.must_run
    starts, off_hours = horizon.switches(on)[0], -horizon.spells(on)[:-1]
    early = starts & (off_hours + SAME_HOURS < fleet.min_down_hours)
    for at, unit in np.argwhere(early | (starts & (horizon.lower > fleet.startup_mw + horizon.tolerance_mw)))[
        :1
    ]:
        label, least = horizon.steps[at].label, horizon.lower[at, unit]
        cause = (
            f"has not been off for its min_down_hours: {off_hours[at, unit]:g} of {fleet.min_down_hours[unit]:g}"
            if early[at, unit]
            else f"its startup_p_mw is {fleet.startup_mw[unit]:.6g}"
        )
        text = f"{fleet.label(unit)} must run, at {least:.6g} MW or more, but {cause}"
        return InfeasibleError(
            f"In step {label}: {text}. Change that, must_run, initial_hours or its steps out of service.",
            [violation("must_run", fleet.key(unit), least, text, step=label)],
            "coupling",
        )
    return None


def rules(horizon: Horizon) -> str:
    fleet = horizon.fleet
    present = {
        "the ramps (ramp_mw_per_min, initial_p_mw)": fleet.has_ramps,
        "the units' least outputs (min_p_mw)": fleet.committable.any(),
        "the minimum times (min_up_hours, min_down_hours)": (fleet.min_up_hours + fleet.min_down_hours).any(),
        "startup_p_mw and shutdown_p_mw": np.isfinite([fleet.startup_mw, fleet.shutdown_mw]).any(),
        "the stored energy (max_e_mwh, soc_percent)": len(horizon.stores.members),
        **{f"the rules of {part.name}": True for part in horizon.further},
    }
    return "; ".join(name for name, is_there in present.items() if is_there)


def with_initial_state(error: InfeasibleError, horizon: Horizon, inherited: bool) -> InfeasibleError:
    lines = [str(error), *_held_units(horizon, {item.get("step") for item in error.violations})]
    lines += [
        f"The window from step {horizon.steps[0].label} starts from the state that the one before left. A longer "
        "overlap lets that one see this coming."
    ] * inherited
    return reworded(error, "\n".join(lines))


def _held_units(horizon: Horizon, at_fault: set[object]) -> list[str]:
    """What the state before the first step decides in the steps at fault."""
    fleet, (must, may), hours = horizon.fleet, horizon.on_bounds, horizon.initial.hours
    held = np.where(must, fleet.committable & ~fleet.must_run, horizon.live & ~may)
    lines = []
    for unit in np.flatnonzero(held[[step.label in at_fault for step in horizon.steps]].any(axis=0)):
        if hours[unit] < 0:
            rule = f"min_down_hours={fleet.min_down_hours[unit]:g}, after {-hours[unit]:g} h off"
        elif hours[unit] + SAME_HOURS < fleet.min_up_hours[unit]:
            rule = f"min_up_hours={fleet.min_up_hours[unit]:g}, after {hours[unit]:g} h on"
        else:
            rule = f"shutdown_p_mw={fleet.shutdown_mw[unit]:g}, after {horizon.initial.used[unit]:.6g} MW"
        state = "on" if hours[unit] > 0 else "off"
        last = horizon.steps[np.flatnonzero(held[:, unit])[-1]].label
        lines.append(f"{fleet.label(unit)} is held {state} through step {last} by {rule}")
    return [f"The state before step {horizon.steps[0].label} counts: {listing(lines)}."] * bool(lines)
