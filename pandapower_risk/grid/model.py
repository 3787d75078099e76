"""The grid as frozen arrays. Power is in MW, and positive into the grid."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Bools, Floats, Ints, Position, RowCache, owners, sum_by
from ..labels import named
from .costs import Costs
from .network import Network

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")
UNIT_TABLES = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")
GENERATING_TABLES = ("ext_grid", "gen", "sgen")
OUTAGE_TABLES = (*BRANCH_TABLES, *UNIT_TABLES, "bus")
SHIFTER, CORRECTION = "shifter", "correction"
"""The `et` of what the model adds for a phase shifter, and for the AC correction."""
METER = "constraint"
"""The `et` of the branches that measure a side constraint after outages."""


@dataclass(frozen=True)
class Elements:
    """The table and index that each array position came from."""

    et: np.ndarray
    element: Ints

    def __len__(self) -> int:
        return len(self.element)

    def label(self, position: Position) -> str:
        return named(*self.key(position))

    def key(self, position: Position) -> tuple[str, int]:
        return str(self.et[position]), int(self.element[position])

    @cached_property
    def auxiliary(self) -> Bools:
        """What the model has added, and no table of the net holds."""
        auxiliary: Bools = (self.et == SHIFTER) | (self.et == CORRECTION)
        return auxiliary

    @cached_property
    def positions(self) -> dict[tuple[str, int], list[int]]:
        """Positions by (et, element). A trafo3w has one for each winding."""
        found: dict[tuple[str, int], list[int]] = {}
        for position, key in enumerate(zip(self.et.tolist(), self.element.tolist())):
            found.setdefault(key, []).append(position)
        return found

    @cached_property
    def sole_positions(self) -> dict[tuple[str, int], int]:
        """Of the elements that have just one. Far quicker to make than `positions`."""
        keys = list(zip(self.et.tolist(), self.element.tolist()))
        found = dict(zip(keys, range(len(keys))))
        if len(found) < len(keys):
            return {key: places[0] for key, places in self.positions.items() if len(places) == 1}
        return found


@dataclass(frozen=True)
class Branches(Elements):
    """Limits are infinite where there is none; the optional ones are NaN where not set."""

    rating: Floats
    limit: Floats
    emergency_limit: Floats
    drastic_limit: Floats
    circuits: Floats
    beta: Floats
    shift_flow: Floats
    angle_flows: Floats | None = None
    """The least and the greatest flow that the limits on the angle across each branch allow."""
    ac_flows: Floats | None = None
    """The least and the greatest flow at which an AC power flow keeps `limit`. They take its place."""

    @cached_property
    def rated_flows(self) -> Floats:
        return np.array([-self.limit, self.limit]) if self.ac_flows is None else self.ac_flows

    @cached_property
    def least_flow(self) -> Floats:
        """In the nominal state."""
        least = self.rated_flows[0]
        return least if self.angle_flows is None else np.maximum(least, self.angle_flows[0])

    @cached_property
    def most_flow(self) -> Floats:
        most = self.rated_flows[1]
        return most if self.angle_flows is None else np.minimum(most, self.angle_flows[1])

    @cached_property
    def set_by_angle(self) -> Bools:
        """Where an angle limit is tighter than the rating: a row for `most_flow`, and one for `least_flow`."""
        return np.array([self.most_flow < self.rated_flows[1], self.least_flow > self.rated_flows[0]])

    @cached_property
    def size(self) -> Floats:
        """The MW to which an excess over the nominal limits compares. Infinite where there is no limit."""
        size = np.minimum(np.abs(self.least_flow), np.abs(self.most_flow))
        return (
            np.maximum(size, 1e-3 * np.median(size[np.isfinite(size)]) + 1e-9)
            if np.isfinite(size).any()
            else size
        )


@dataclass(frozen=True)
class Units(Elements):
    """Dispatched elements. `sign` times the output is the element's own `p_mw`.

    The output of a dcline is what it takes at its from bus. A missing limit is replaced by one that
    no sensible dispatch reaches, and marked in `open_below` or `open_above`.
    """

    node: Ints
    sign: Floats
    lower: Floats
    upper: Floats
    open_below: Bools
    open_above: Bools
    costs: Costs
    ramp_per_minute: Floats
    up_premium: Floats
    down_premium: Floats
    up_reserve_price: Floats
    down_reserve_price: Floats
    """NaN where recourse in that direction need not be bought ahead."""
    gamma: Floats
    slack_weight: Floats
    takes_share: Bools | bool = True
    """Whether a unit may follow forecast errors. A curtailable farm does not."""

    @cached_property
    def reserve_prices(self) -> Floats:
        """A row for upward reserve and one for downward."""
        return np.array([self.up_reserve_price, self.down_reserve_price])

    @cached_property
    def sells_reserve(self) -> Bools:
        """In the same rows. Reserve that costs nothing limits nothing."""
        sells: Bools = (self.reserve_prices > 0) & (self.upper > self.lower)
        return sells


@dataclass(frozen=True)
class Fixed(Elements):
    """Elements that are not dispatched. `sign` times the injection is the element's own `p_mw`."""

    node: Ints
    sign: Floats
    injection: Floats
    voll: Floats
    max_shed: Floats


@dataclass(frozen=True)
class SideConstraints:
    """lower <= on_units @ output + on_flows @ flows <= upper, on the nominal state."""

    names: tuple[str, ...]
    on_units: Floats
    on_flows: Floats
    lower: Floats
    upper: Floats
    after_outages: Floats | None = None
    """A row of lower limits and one of upper limits, for `meters.py`."""
    in_samples: bool = False
    """Whether those that sum only flows hold in the samples of `policy="recourse"` too."""

    def values(self, output: Floats, flows: Floats) -> Floats:
        return self.on_units @ output + self.on_flows @ flows


@dataclass(frozen=True)
class Grid:
    """A state of the grid is a vector of *resources*: each unit's output, then the MW dropped of each
    fixed element. `resource_injection` maps it to the nodes.
    """

    network: Network
    branches: Branches
    units: Units
    fixed: Fixed
    resource_injection: sp.csr_matrix
    node_bus: Ints
    """A bus of each node, or -1 for the inner node of a trafo3w, an xward or an open switch."""
    side: SideConstraints
    further: Mapping[Any, Any] = field(default_factory=dict)
    """The input of each further part that the net asks for, by its class."""
    least_share: float = 1e-4
    """Of a typical cost: see `least_cost`."""
    unpinned: Units | None = None
    """The units with their own ranges, where the study keeps some at their set points."""

    @property
    def machines(self) -> Units:
        """The units with their own ranges in any study. Those that a model has added since are as they are."""
        if (own := self.unpinned) is None:
            return self.units
        ends = ("lower", "upper", "open_below", "open_above")
        joined: dict[str, Any] = {
            name: np.append(getattr(own, name), getattr(self.units, name)[len(own) :]) for name in ends
        }
        return replace(self.units, **joined)

    @cached_property
    def unit_injection(self) -> sp.csr_matrix:
        return self.resource_injection[:, : len(self.units)]

    @cached_property
    def node_to_resource(self) -> sp.csr_matrix:
        return self.resource_injection.T.tocsr()

    @cached_property
    def node_to_unit(self) -> sp.csr_matrix:
        return self.node_to_resource[: len(self.units)]

    @cached_property
    def fixed_injection(self) -> Floats:
        return sum_by(self.fixed.node, self.fixed.injection, self.network.node_count)

    @cached_property
    def shift_injection(self) -> Floats:
        network, flow = self.network, self.branches.shift_flow
        return sum_by(network.start, flow, network.node_count) - sum_by(network.end, flow, network.node_count)

    @cached_property
    def idle_flows(self) -> Floats:
        """The flows with every unit at zero."""
        return self.network.flows(self.fixed_injection - self.shift_injection) + self.branches.shift_flow

    @cached_property
    def island_balance(self) -> tuple[Floats, Floats]:
        """Rows over the resources, and the demand that each must equal."""
        return self.balance(self.network.island, self.network.island_count)

    @cached_property
    def side_factors(self) -> Floats:
        """How each side constraint's value changes with each unit's output."""
        if not self.side.names:
            return np.zeros((0, len(self.units)))
        factors: Floats = (
            self.side.on_units + (self.node_to_unit @ self.network.weighted_factors(self.side.on_flows.T)).T
        )
        return factors

    @cached_property
    def power_scale(self) -> float:
        """A typical power, to which tolerances and LP scaling refer. With hardly any demand, capacity stands in."""
        units = self.units
        demand = np.abs(self.fixed.injection).sum()
        above, below = ~(units.open_above | units.auxiliary), ~(units.open_below | units.auxiliary)
        capacity = np.abs(units.upper[above]).sum() + np.abs(units.lower[below]).sum()
        return float(max(demand, capacity / 100) / np.sqrt(self.network.node_count)) or 1.0

    @cached_property
    def tolerance_mw(self) -> float:
        """A limit counts as held up to this excess, which is twice the LP solver's own tolerance."""
        return 2e-9 * self.power_scale

    @cached_property
    def price_scale(self) -> float:
        """The largest marginal cost in the range where units plausibly run."""
        reach = self.power_scale * self.network.node_count
        ends = np.clip([self.units.lower, self.units.upper], -reach, reach)
        return float(np.abs(self.units.costs.slope(ends))[:, ~self.units.auxiliary].max(initial=0.0)) or 1.0

    @cached_property
    def least_cost(self) -> float:
        """A small typical cost, to which a gap refers where the objective is near zero."""
        return self.least_share * self.price_scale * self.power_scale

    @cached_property
    def _factor_rows(self) -> RowCache:
        return RowCache(self.resource_injection.shape[1], self.network.branch_count)

    def with_fixed(self, fixed: Fixed) -> Grid:
        count = len(fixed)
        entries = np.where(fixed.injection > 0, -1.0, 1.0), (fixed.node, np.arange(count))
        drops = sp.csr_matrix(entries, shape=(self.network.node_count, count))
        return replace(
            self, fixed=fixed, resource_injection=sp.hstack([self.unit_injection, drops], format="csr")
        )

    def without_costs(self) -> Grid:
        units, unset = self.units, np.full(len(self.units), np.nan)
        free = replace(units, costs=Costs.zero(len(units)), up_reserve_price=unset, down_reserve_price=unset)
        return replace(self, units=free)

    def balance(self, part: Ints, count: int) -> tuple[Floats, Floats]:
        """Power balance of each part of the nodes: rows over the resources, and their demand."""
        injection, width = self.resource_injection, self.resource_injection.shape[1]
        cells = part.astype(np.int64)[owners(injection.indptr)] * width + injection.indices
        rows = sum_by(cells, injection.data, count * width).reshape(count, width)
        return rows, -sum_by(part, self.fixed_injection, count)

    def flows(self, output: Floats) -> Floats:
        """Branch flows for the units' output."""
        return self.idle_flows + self.network.flows(self.unit_injection @ output)

    def factors(self, branches: Ints) -> Floats:
        """Shift factors of some branches, over the resources."""
        return self._factor_rows.get(branches, self._compute_factors)

    def unit_factors(self, branches: Ints) -> Floats:
        return self.factors(branches)[:, : len(self.units)]

    def _compute_factors(self, branches: Ints) -> Floats:
        factors: Floats = (self.node_to_resource @ self.network.shift_factors(branches).T).T
        factors[np.abs(factors) < 1e-12] = 0.0
        return factors

    def island_label(self, island: Position) -> str:
        if self.network.island_count == 1:
            return "the grid"
        return f"the island of {named('bus', self.node_bus[self.network.reference[island]])}"
