"""The losses near one operating point: as demand at the nodes, with their slopes, and with their curvature."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from pandapower.pypower import idx_brch

from ..ac.sensitivities import Factors, Sensitivities
from ..ac.state import AcState
from ..arrays import Floats, Ints, sum_by
from ..grid.auxiliary import auxiliary_units, padded, with_demand, with_side, with_units
from ..grid.model import CORRECTION, Grid, SideConstraints
from .ac_model import AcModel, Rows

# In the curvature, every branch has at least this resistance for its reactance, since its loading is curved too.
_LEAST_RESISTANCE = 0.02
# Moves that change the flows this much less than others do need no curvature.
_FLAT = 1e-3
# Losses are worth at least these shares of the mean price and of the price scale, or a price of zero would leave
# no curvature.
_LEAST_OF_MEAN_PRICE, _LEAST_OF_PRICE_SCALE = 0.2, 1e-3
# The linear cost that scales each direction of the curvature, as a share of the price scale.
_SCALING_COST = 0.1
# Tolerances refer to the demand, so a grid with none counts this share of its power scale.
_LEAST_DEMAND = 1e-3
# A node's losses below this share of the grid's tolerance are rounding.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Losses:
    output: Floats
    flows: Floats
    """The operating point in the linear model, once `demand` is in it."""
    demand: Floats
    """At each node: half of each branch's loss, and whatever the voltage adds to loads and shunts."""
    slack_nodes: Ints
    slopes: Rows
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
    slopes = Rows(np.zeros((network.island_count, len(output))), 2 * resistance * flows * member)
    return Losses(output, flows, demand, network.reference, slopes)


def impedance(model: AcModel) -> Floats:
    """Resistance and reactance, in MW for each MW squared."""
    matrix = model.network.branch_matrix[:, [idx_brch.BR_R, idx_brch.BR_X]]
    return padded(matrix.T / model.network.case.base_mva, len(model.grid.branches))


def turnover(grid: Grid, output: Floats) -> float:
    """The demand that a plan serves."""
    served = np.minimum(np.append(grid.fixed.injection, output[~grid.units.auxiliary]), 0.0)
    return max(-float(served.sum()), _LEAST_DEMAND * grid.power_scale)


def with_losses(grid: Grid, losses: Losses) -> Grid:
    """In each island, one more unit draws what the losses gain over `demand`, at the node of the AC slack."""
    islands, reach = (
        np.arange(len(losses.slack_nodes)),
        turnover(grid, losses.output) + np.abs(losses.demand).sum(),
    )
    bounds = np.full(len(islands), -reach), np.full(len(islands), reach)
    draws = sp.csr_matrix(
        (-np.ones(len(islands)), (losses.slack_nodes, islands)), shape=(grid.network.node_count, len(islands))
    )
    lossy = np.flatnonzero(np.abs(losses.demand) > _ROUNDING * grid.tolerance_mw)
    grid = with_demand(grid, CORRECTION, lossy, losses.demand[lossy])
    grid = with_units(grid, auxiliary_units(CORRECTION, islands, losses.slack_nodes, *bounds), draws)
    return _tied(grid, "losses", losses.slopes, losses)


def curvature_weights(model: AcModel, price: Floats) -> Floats:
    """What the square of a change in each flow costs, at these nodal prices."""
    network, (resistance, reactance) = model.grid.network, impedance(model)
    value = np.abs(price[network.start] + price[network.end]) / 2
    least = max(
        _LEAST_OF_MEAN_PRICE * float(np.abs(price).mean()), _LEAST_OF_PRICE_SCALE * model.grid.price_scale
    )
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
    reach = 2 * turnover(grid, padded(losses.output, len(grid.units)))
    reach += np.abs(np.append(grid.units.lower[moving], grid.units.upper[moving])).max(initial=0.0)
    # Slopes near zero would spoil the scaling of the LP. So each has a linear cost too, which a last unit pays back.
    directions = (changes @ axes[:, kept] / squares).T * root
    directions, reaches = (
        np.vstack([directions, directions.sum(axis=0)]),
        np.append(np.full(count, reach), count * reach),
    )
    nodes = np.full(count + 1, grid.network.reference[0])
    units = auxiliary_units(CORRECTION, np.arange(count + 1), nodes, -reaches, reaches)
    linear = np.append(np.ones(count), -1.0) * _SCALING_COST * grid.price_scale
    grid = with_units(
        grid, replace(units, costs=replace(units.costs, linear=linear, quadratic=np.append(squares, 0.0)))
    )
    return _tied(
        grid, "curvature of the losses", Rows(np.zeros((count + 1, len(losses.output))), directions), losses
    )


def _tied(grid: Grid, name: str, rows: Rows, origin: Losses) -> Grid:
    """The last units equal the change in these quantities."""
    count, start = len(rows.on_flows), rows.at(origin.output, origin.flows)
    on_units = np.hstack([padded(rows.on_units, len(grid.units) - count), -np.eye(count)])
    return with_side(grid, SideConstraints((name,) * count, on_units, rows.on_flows, start, start))
