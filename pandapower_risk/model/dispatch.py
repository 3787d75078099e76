"""The dispatch part: balance, unit limits, side constraints, and branch limits on demand."""

from __future__ import annotations

import numpy as np

from ..arrays import NO_INTS, Floats, Ints, clip, largest
from ..errors import InputError, listing
from ..grid.model import Grid
from ..grid.prices import Prices
from ..grid.violations import Violation, island_key, overload, violation
from ..lp.model import Lp, Solver
from .fuel import Fuel
from .parts import Model, Part
from .switched_fuel import SwitchedFuel
from .switches import Switches

# Few limits bind, and the worst ones mend many others. Where hundreds do, half as many again join each time.
_ROWS_AT_ONCE = 40


def new_model(grid: Grid, solver: Solver) -> Model:
    return Model(Lp(solver, grid.power_scale))


def require_bounded(grid: Grid, output: Floats) -> None:
    units = grid.units
    margin = 1e-6 * (units.upper - units.lower)
    at_end = (units.open_above & (output > units.upper - margin)) | (
        units.open_below & (output < units.lower + margin)
    )
    if at_end.any():
        raise InputError(
            f"The cost has no minimum: {listing(map(units.label, np.flatnonzero(at_end)))} can trade without "
            "end. Set min_p_mw and max_p_mw on them, or max_loading_percent on the branches between them."
        )


class Dispatch(Part):
    """The objective is left to the caller. `step` is the label by which violations name its step."""

    def __init__(
        self, model: Model, grid: Grid, switches: Switches | None = None, step: object = None
    ) -> None:
        super().__init__(model)
        self.grid, self._step = grid, step
        units, side, lp = grid.units, grid.side, self.lp
        self.switches = switches = switches or Switches.none(lp, len(units))
        # The commitment part holds a unit that may be off within its true range.
        lower = np.where(switches.decided, np.minimum(units.lower, 0.0), units.lower)
        upper = np.where(switches.decided, np.maximum(units.upper, 0.0), units.upper)
        self.output = lp.add_columns(len(units), lower, upper)
        self.fuel = (
            SwitchedFuel(switches, units, self.output)
            if switches.decided.any()
            else Fuel(lp, units.costs, self.output, units.lower, units.upper)
        )
        self.finest_width = self.width = 1e-7 * grid.power_scale
        supply, demand = grid.island_balance
        self.balance_rows = self._add_rows(supply[:, : len(units)], demand, demand)
        model.limit(self.balance_rows, self._imbalance, weight=1e3)
        idle = side.on_flows @ grid.idle_flows
        self._side_rows = self._add_rows(grid.side_factors, side.lower - idle, side.upper - idle)
        model.limit(self._side_rows, self._broken_constraint)
        unlimited = self.output[units.open_below | units.open_above, None]
        if len(unlimited) > 1:
            # Unlimited units of equal cost could trade any amount. A trace of a fee keeps them from it.
            sizes = lp.add_columns(2 * len(unlimited), cost=1e-8 * grid.price_scale).reshape(-1, 2)
            lp.add_rows(len(unlimited), [(unlimited, 1.0), (sizes, np.array([-1.0, 1.0]))], 0.0, 0.0)
        self.watched = self._branch_rows = NO_INTS
        self._least_flow, self._most_flow = grid.branches.least_flow, grid.branches.most_flow

    @property
    def limit_rows(self) -> Ints:
        return np.append(self._side_rows, self._branch_rows)

    def minimise_fuel(self, weight: float = 1.0) -> None:
        self.lp.set_costs(np.array([self.fuel.column]), weight)

    def _add_rows(self, entries: Floats, lower: Floats, upper: Floats) -> Ints:
        return self.lp.add_rows(len(entries), [(self.output, entries)], lower, upper)

    def _imbalance(self, mw: float, side: int, island: int) -> Violation:
        text = f"{self.grid.island_label(island)} has {mw:.6g} MW too {('much', 'little')[side]} supply"
        return violation("balance", island_key(self.grid, island), mw, text, step=self._step)

    def _broken_constraint(self, mw: float, _: int, at: int) -> Violation:
        return violation("normal", ("constraint", self.grid.side.names[at]), mw, step=self._step)

    def watch(self, branches: Ints) -> None:
        grid = self.grid
        rows = self._add_rows(grid.unit_factors(branches), *self._row_bounds(branches))
        self.model.limit(
            rows, lambda mw, side, at: overload(grid, int(branches[at]), side, mw, "normal", step=self._step)
        )
        self.watched, self._branch_rows = (
            np.append(self.watched, branches),
            np.append(self._branch_rows, rows),
        )

    def watch_near(self, share: float) -> None:
        """Add the limits that the last solution comes within this share of."""
        flows = self.grid.flows(self.solution())
        near = np.minimum(self._most_flow - flows, flows - self._least_flow) < share * self.grid.branches.size
        near[self.watched] = False
        if near.any():
            self.watch(np.flatnonzero(near))

    def _row_bounds(self, branches: Ints) -> tuple[Floats, Floats]:
        idle = self.grid.idle_flows[branches]
        return self._least_flow[branches] - idle, self._most_flow[branches] - idle

    def restrict(self, lower: Floats, upper: Floats) -> None:
        """Replace the limits of the units and, after them, of the branches."""
        count = len(self.output)
        self._least_flow, self._most_flow = lower[count:].copy(), upper[count:].copy()
        self.lp.set_bounds(self.output, lower[:count], upper[:count])
        self.lp.set_row_bounds(self._branch_rows, *self._row_bounds(self.watched))

    def solution(self) -> Floats:
        """The last solution's outputs. Those within rounding of a limit are put on it."""
        units, on = self.grid.units, self.switches.solution()
        output, noise = self.lp.x[self.output], 1e-4 * self.grid.tolerance_mw
        for limit in (lower := units.lower * on, upper := units.upper * on):
            output = np.where(np.abs(output - limit) < noise, limit, output)
        return clip(output, lower, upper)

    def tighten(self) -> bool:
        """Add the limits that the last solution breaks, or else finer tangents. False if neither is needed."""
        grid = self.grid
        flows = grid.flows(self.solution())
        excess = np.maximum(flows - self._most_flow, self._least_flow - flows) - grid.tolerance_mw
        excess = np.maximum(excess, 0.0) / grid.branches.size
        excess[self.watched] = 0.0
        broken = largest(excess, max(_ROWS_AT_ONCE, len(self.watched) // 2))
        if len(broken):
            self.watch(broken)
            return True
        return self.fuel.refine(self.width)

    def prices(self) -> Prices:
        duals, network = self.lp.duals, self.grid.network
        branch = np.zeros(network.branch_count)
        branch[self.watched] = duals[self._branch_rows]
        return Prices(duals[self.balance_rows], branch, duals[self._side_rows], np.zeros(network.node_count))
