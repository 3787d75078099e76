"""The linear model of the nominal state, made anew at each plan: its losses, their curvature, and its limits."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp
from pandapower.pypower import idx_brch

from ..arrays import NO_FLOATS, NO_INTS, Floats, Ints, sum_by
from ..grid.auxiliary import auxiliary_units, padded, with_demand, with_side, with_units
from ..grid.model import CORRECTION, Grid, SideConstraints
from ..grid.prices import Prices
from .model import AcModel, Slopes
from .network import AcState
from .period import only
from .sensitivities import Factors, Sensitivities

# In the curvature, every branch has at least this resistance for its reactance, since its loading is curved too.
_LEAST_RESISTANCE = 0.02
# Moves that change the flows this much less than others do need no curvature.
_FLAT = 1e-3
# Losses are worth at least this share of the price scale, or a price of zero would leave no curvature.
_LEAST_LOSS_PRICE = 1e-3
# The linear cost that scales each direction of the curvature, as a share of the price scale.
_SCALING_COST = 0.1
# Tolerances refer to the demand, so a grid with none counts this share of its power scale.
_LEAST_DEMAND = 1e-3
# From this share of its limit on, the more loaded end of a branch gets a row with the true slopes of its loading.
_NEAR = 0.9
# Its bounds on the DC flow then only keep the plan near where those slopes hold.
_LOOSE = 1.25
# A unit whose marginal cost is within this share of its price may well move next.
_NEAR_MARGINAL = 0.1
# One step changes the curvature by a factor between these, since a single step tells little.
_ADJUSTMENT = (0.5, 3.0)
# The LP needs a bound on each relief. This many times the power scale at every node is never reached.
_MOST_RELIEF = 10.0


@dataclass(frozen=True)
class Losses:
    output: Floats
    flows: Floats
    """The operating point in the linear model, once `demand` is in it."""
    demand: Floats
    """At each node: half of each branch's loss, and whatever the voltage adds to loads and shunts."""
    slack_nodes: Ints
    slopes: Slopes
    """A row for each island."""


def measured_losses(model: AcModel, output: Floats, state: AcState, sensitivities: Sensitivities) -> Losses:
    grid, ends, count = model.grid, model.network.ends, len(state.vm_pu)
    passed_on = sum_by(ends.ravel(), (state.power_mva.real - state.losses_mw / 2).ravel(), count)
    planned = (grid.unit_injection @ output + grid.fixed_injection)[:count]
    demand = sum_by(model.loss_nodes, planned + state.surplus_mw - passed_on, count)
    flows = grid.flows(output) + grid.network.flows(
        padded(state.surplus_mw - demand, grid.network.node_count)
    )
    factors, island = sensitivities.of_losses(), model.network.grid.network.island
    member = island == np.arange(grid.network.island_count)[:, None]
    by_island = Factors(
        factors.per_mw * member, factors.per_degree * member[:, ends[0, model.shifters.branch]]
    )
    slack_nodes = sensitivities.slack_nodes[np.argsort(island[sensitivities.slack_nodes])]
    return Losses(output, flows, demand, slack_nodes, model.rows(by_island))


def estimated_losses(model: AcModel, output: Floats, flows: Floats) -> Losses:
    """From DC flows, for a plan that is too far from covering its losses for an AC power flow to converge."""
    network, resistance = model.grid.network, np.maximum(impedance(model)[0], 0.0)
    halves = np.tile(resistance * flows**2 / 2, 2)
    demand = sum_by(np.append(network.start, network.end), halves, network.node_count)
    member = network.island[network.start] == np.arange(network.island_count)[:, None]
    slopes = Slopes(np.zeros((network.island_count, len(output))), 2 * resistance * flows * member)
    return Losses(output, flows, demand, network.reference, slopes)


def impedance(model: AcModel) -> Floats:
    """Resistance and reactance, in MW for each MW squared."""
    matrix = model.network.branch_matrix[:, [idx_brch.BR_R, idx_brch.BR_X]]
    return padded(matrix.T / model.network.case.base_mva, len(model.grid.branches))


def served_demand(grid: Grid, output: Floats) -> float:
    """The demand that a plan serves."""
    served = np.minimum(np.append(grid.fixed.injection, output[~grid.units.auxiliary]), 0.0)
    return max(-float(served.sum()), _LEAST_DEMAND * grid.power_scale)


def with_losses(grid: Grid, losses: Losses) -> Grid:
    """In each island, one more unit draws what the losses gain over `demand`, at the node of the AC slack."""
    islands = np.arange(len(losses.slack_nodes))
    reach = served_demand(grid, losses.output) + np.abs(losses.demand).sum()
    bounds = np.full(len(islands), -reach), np.full(len(islands), reach)
    draws = sp.csr_matrix(
        (-np.ones(len(islands)), (losses.slack_nodes, islands)), shape=(grid.network.node_count, len(islands))
    )
    lossy = np.flatnonzero(losses.demand)
    grid = with_demand(grid, CORRECTION, lossy, losses.demand[lossy])
    grid = with_units(grid, auxiliary_units(CORRECTION, islands, losses.slack_nodes, *bounds), draws)
    return _tied(grid, "losses", losses.slopes, losses)


def curvature_weights(model: AcModel, price: Floats) -> Floats:
    """What the square of a change in each flow costs, at these nodal prices."""
    network, (resistance, reactance) = model.grid.network, impedance(model)
    value = np.abs(price[network.start] + price[network.end]) / 2
    least = _LEAST_LOSS_PRICE * model.grid.price_scale
    return np.maximum(resistance, _LEAST_RESISTANCE * np.abs(reactance)) * np.maximum(value, least)


def with_curvature(grid: Grid, losses: Losses, weights: Floats, moving: Ints) -> Grid:
    """Charge for the weighted squares of the changes in the flows, as far as the `moving` units can cause them.

    With slopes alone, successive plans would leap between vertices. Here each principal direction of those
    changes gets a unit that injects nothing and has a quadratic cost. All are at zero once the plan has settled.
    """
    root = np.sqrt(weights)
    changes = grid.network.flows(grid.unit_injection[:, moving].toarray()) * root[:, None]
    squares, axes = np.linalg.eigh(changes.T @ changes)
    kept = squares > _FLAT**2 * max(squares.max(initial=0.0), weights.max(initial=0.0))
    count, squares = int(kept.sum()), squares[kept]
    reach = 2 * served_demand(grid, padded(losses.output, len(grid.units)))
    reach += np.abs(np.append(grid.units.lower[moving], grid.units.upper[moving])).max(initial=0.0)
    # Slopes near zero would spoil the scaling of the LP. So each has a linear cost too, which a last unit pays back.
    directions = (changes @ axes[:, kept] / squares).T * root
    directions = np.vstack([directions, directions.sum(axis=0)])
    reaches = np.append(np.full(count, reach), count * reach)
    nodes = np.full(count + 1, grid.network.reference[0])
    units = auxiliary_units(CORRECTION, np.arange(count + 1), nodes, -reaches, reaches)
    linear = np.append(np.ones(count), -1.0) * _SCALING_COST * grid.price_scale
    grid = with_units(
        grid, replace(units, costs=replace(units.costs, linear=linear, quadratic=np.append(squares, 0.0)))
    )
    return _tied(
        grid, "curvature of the losses", Slopes(np.zeros((count + 1, len(losses.output))), directions), losses
    )


def _tied(grid: Grid, name: str, rows: Slopes, origin: Losses) -> Grid:
    """The last units equal the change in these quantities."""
    count, start = len(rows.on_flows), rows.at(origin.output, origin.flows)
    on_units = np.hstack([padded(rows.on_units, len(grid.units) - count), -np.eye(count)])
    return with_side(grid, SideConstraints((name,) * count, on_units, rows.on_flows, start, start))


@dataclass(frozen=True)
class Linearisation:
    """A grid whose side constraints are the study's own, then those of the losses, then those of the loadings."""

    grid: Grid
    loss_rows: Ints = field(default_factory=lambda: NO_INTS)
    loading_rows: Ints = field(default_factory=lambda: NO_INTS)
    ends: Ints = field(default_factory=lambda: NO_INTS)
    branches: Ints = field(default_factory=lambda: NO_INTS)
    aims: Floats = field(default_factory=lambda: NO_FLOATS)
    """For each row of a loading: where it is measured, and the most that it may be, in the MW of the limit."""
    relieved: Ints = field(default_factory=lambda: NO_INTS)
    """The side constraints that the last units relax, one each."""

    def flat(self, extra_mw: Floats) -> Linearisation:
        """With no curvature, and in its place more losses in each island."""
        grid, side, units = self.grid, self.grid.side, self.grid.units
        kept = ~np.isin(np.arange(len(side.names)), self.loss_rows[grid.network.island_count :])
        free = (units.et != CORRECTION) | ~side.on_units[~kept].any(axis=0)
        more, rows = np.zeros(len(kept)), self.loss_rows[: len(extra_mw)]
        more[rows] = extra_mw[: len(rows)]
        least, most = (np.where(kept, bound - more, 0.0) for bound in (side.lower, side.upper))
        side = SideConstraints(
            side.names, side.on_units * kept[:, None], side.on_flows * kept[:, None], least, most
        )
        units = replace(
            units, lower=units.lower * free, upper=units.upper * free, costs=only(units.costs, free)
        )
        return replace(self, grid=replace(grid, side=side, units=units))

    def relaxed(self, price: float) -> Linearisation:
        """The loadings may be passed, and losses be left uncovered, at a price for each MW."""
        grid = self.grid
        rows = np.append(self.loss_rows[: grid.network.island_count], self.loading_rows)
        count = len(rows)
        reach = np.full(len(rows), _MOST_RELIEF * grid.power_scale * grid.network.node_count)
        units = auxiliary_units(CORRECTION, rows, np.full(count, grid.network.reference[0]), 0 * reach, reach)
        grid = with_units(grid, replace(units, costs=replace(units.costs, linear=np.full(count, price))))
        grid.side.on_units[rows, len(self.grid.units) + np.arange(count)] = -1.0
        if grid.branches.ac_flows is not None:
            bounds = grid.branches.ac_flows.copy()
            bounds[:, self.branches] += np.outer([-1, 1], grid.branches.limit[self.branches])
            grid = replace(grid, branches=replace(grid.branches, ac_flows=bounds))
        return replace(self, grid=grid, relieved=rows)

    def relief(self, output: Floats) -> Floats:
        """For each side constraint, the MW by which a plan passes it."""
        relief = np.zeros(len(self.grid.side.names))
        relief[self.relieved] = output[len(output) - len(self.relieved) :]
        return relief


def loading_curvature(
    model: AcModel, solved: Linearisation, prices: Prices, state: AcState, slopes: Sensitivities
) -> Floats:
    """What the square of a change in each flow costs, through the loadings that bind in the model `solved`."""
    price, count = np.abs(prices.side[solved.loading_rows]), len(model.grid.branches)
    # A loading is the hypotenuse of its active and its reactive part, and bends most where the first is small.
    used = model.used(state)[solved.ends, solved.branches]
    own = price * used.imag**2 / np.maximum(np.abs(used), model.grid.tolerance_mw) ** 3 / 2
    # Every branch absorbs reactive power by the square of its flow, and some of that passes those that bind.
    per_point = price * model.network.nameplate_mva[solved.branches] / 100
    per_mvar = slopes.reactive_prices(solved.ends, solved.branches, per_point)[model.network.ends].mean(
        axis=0
    )
    return sum_by(solved.branches, own, count) + np.abs(padded(per_mvar, count) * impedance(model)[1])


class Lineariser:
    """It remembers which branches came near their limits, and which units have moved.

    With `margins`, the bounds on the DC flows stay tight, since margins and samples rest on them.
    """

    def __init__(self, model: AcModel, *, margins: bool) -> None:
        self._model, self._margins = model, margins
        self._watched = np.zeros(model.network.ends.shape, dtype=bool)
        self._moving = np.zeros(len(model.grid.units), dtype=bool)
        self._last: Losses | None = None
        self._last_step: Floats | None = None
        self.damping = 1.0
        """The factor on the curvature."""

    def of_losses(
        self, losses: Losses, prices: Prices, solved: Linearisation, bend: Floats | float = 0.0
    ) -> Linearisation:
        """`prices` are those of the last model, `solved`. `bend` is the curvature of its loadings."""
        base, price = self._model.grid, prices.nodal(solved.grid)
        weights = curvature_weights(self._model, price) + bend
        self._learn(losses, base.node_to_unit @ price, weights)
        grid = with_losses(base, losses)
        grid = with_curvature(grid, losses, self.damping * weights, np.flatnonzero(self._moving))
        return Linearisation(grid, np.arange(len(base.side.names), len(grid.side.names)))

    def _learn(self, losses: Losses, earned: Floats, weights: Floats) -> None:
        units, output, noise = self._model.grid.units, losses.output, self._model.noise_mw
        self._moving |= (units.upper > units.lower) & (
            ((output > units.lower + noise) & (output < units.upper - noise))
            | (np.abs(units.costs.slope(output) - earned) <= _NEAR_MARGINAL * np.abs(earned))
        )
        if self._last is not None:
            self._moving |= np.abs(output - self._last.output) > noise
            step, before = losses.flows - self._last.flows, self._last_step
            if before is not None and np.abs(before).max(initial=0.0) > noise:
                # A step that takes back the last one shows too little curvature; one that repeats it, too much.
                again = float(weights * before @ step / (weights * before @ before + np.finfo(float).tiny))
                self.damping = max(self.damping * float(np.clip(1 - again, *_ADJUSTMENT)), 1.0)
            self._last_step = step
        self._last = losses

    def with_limits(
        self, lossy: Linearisation, losses: Losses, state: AcState, slopes: Sensitivities, back_off: float
    ) -> Linearisation:
        model, grid = self._model, lossy.grid
        used, count = np.abs(model.used(state)), len(model.network.grid.branches)
        aims = grid.branches.limit[:count] * (1 - back_off)
        self._watched |= (used > _NEAR * aims) & (used.argmax(axis=0) == [[0], [1]])
        ends, branches = np.nonzero(self._watched)
        rows = model.rows(slopes.of_loadings(ends, branches))
        scale = model.network.nameplate_mva[branches, None] / 100
        rows = Slopes(rows.on_units * scale, rows.on_flows * scale)
        most = rows.at(losses.output, losses.flows) + aims[branches] - used[ends, branches]
        names = tuple(f"the AC loading of {grid.branches.label(branch)}" for branch in branches)
        first = len(grid.side.names)
        grid = with_side(
            grid, SideConstraints(names, rows.on_units, rows.on_flows, np.full(len(most), -np.inf), most)
        )
        loose = self._watched.any(axis=0) & (not self._margins)
        bounds = model.flow_bounds(
            state, losses.flows, np.where(loose, _LOOSE * np.maximum(aims, used.max(axis=0)), aims)
        )
        bounds = np.array(
            [padded(bounds[0], len(grid.branches), -np.inf), padded(bounds[1], len(grid.branches), np.inf)]
        )
        grid = replace(grid, branches=replace(grid.branches, ac_flows=bounds))
        return Linearisation(
            grid, lossy.loss_rows, first + np.arange(len(most)), ends, branches, aims[branches]
        )
