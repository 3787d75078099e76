"""The data of both wind studies.

Units follow g = output - shares @ error. Each unit's output and each branch's flow is a *limit*: its
CVaR in either direction must stay within bounds. The objective is the CVaR of F(g), or else F(output).
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..cvar import MANY_SAMPLES, SampleTail, tail_weights
from ..grid.model import Grid
from .tails import TailMemory

_BLOCK_ENTRIES = 500_000
"""Limits times samples at once: a few megabytes, which stay in the processor's cache."""
_SCANNED_ENTRIES, _RANKED_ENTRIES = 5_000_000, 64_000
"""For tails. Many samples are scanned one direction at a time, so only the time limit bounds a block of those."""
_WORTH_REMEMBERING = 2000
"""With fewer samples, a tail is found about as fast as it is looked up."""
_LEAST_SPREAD = 1e-4
"""In typical powers. A signal that hardly varies is measured in this, so that its response stays well scaled."""
_BEYOND_ANY_ERROR = 1e3
"""In standard deviations."""
_SHARE_ROUNDING = 1e-9
"""How nearly each source's shares must add up to 1."""
LARGEST_FREE_SHARE = 1e3
"""At level 0 nothing bounds a unit's shares, and a proof may need them bounded."""


def no_limit() -> None:
    """Results are computed however long they take."""


@dataclass(frozen=True)
class Policy:
    output: Floats
    shares: Floats
    """A row for each unit, and a column for each source of error."""


@dataclass(frozen=True)
class CostCut:
    """The objective is at least `offset + slope @ output + the sum of exposure * shares`."""

    offset: float
    slope: Floats
    exposure: Floats


@dataclass(frozen=True)
class WindProblem:
    """The grid holds the forecast. `errors` are of injections, a row a sample, with a weighted mean of zero."""

    grid: Grid
    sources: Ints
    """The uncertain elements, as positions among the fixed ones."""
    errors: Floats
    weights: Floats
    alpha: float | None
    levels: Floats
    """For each limit: the units, then the branches."""
    participation: bool
    check_time: Callable[[], object] = no_limit
    """Called between passes over the samples. A search sets it, so that its time limit holds there too."""

    @cached_property
    def lower(self) -> Floats:
        return np.concatenate([self.grid.units.lower, self.grid.branches.least_flow])

    @cached_property
    def upper(self) -> Floats:
        return np.concatenate([self.grid.units.upper, self.grid.branches.most_flow])

    @cached_property
    def flexible(self) -> Bools:
        return self.grid.units.upper > self.grid.units.lower

    @cached_property
    def responsive(self) -> Bools:
        """The units that may take shares."""
        return self.flexible & self.grid.units.takes_share

    @cached_property
    def tolerance_mw(self) -> float:
        return 10 * self.grid.tolerance_mw

    @cached_property
    def source_island(self) -> Ints:
        return self.grid.network.island[self.grid.fixed.node[self.sources]]

    @cached_property
    def covariance(self) -> Floats:
        return self.errors.T @ (self.errors * self.weights[:, None])

    @cached_property
    def signal_of(self) -> Ints:
        """Units respond to signals: each source's error, or with participation each island's total."""
        return (
            np.unique(self.source_island, return_inverse=True)[1]
            if self.participation
            else np.arange(len(self.sources))
        )

    @cached_property
    def to_signal(self) -> Floats:
        """Maps errors to signals of unit variance. A response to those is in MW, like everything else."""
        member = self.signal_of[:, None] == np.arange(self.signal_of.max() + 1)
        spread = np.sqrt(np.maximum(np.einsum("js,jk,ks->s", member, self.covariance, member), 0.0))
        return member / np.maximum(spread, _LEAST_SPREAD * self.grid.power_scale)

    @cached_property
    def signal_mw(self) -> Floats:
        return 1 / self.to_signal.max(axis=0)

    @cached_property
    def signal_demand(self) -> Floats:
        """For each island and signal, the response that its units must add up to."""
        demand = np.zeros((self.grid.network.island_count, len(self.signal_mw)))
        demand[self.source_island, self.signal_of] = self.signal_mw[self.signal_of]
        return demand

    @cached_property
    def supply(self) -> Floats:
        """For each island, what one MW of each unit adds to it."""
        return self.grid.island_balance[0][:, : len(self.grid.units)]

    @cached_property
    def direct(self) -> Floats:
        """How each limit changes with each error, before any unit responds."""
        injection = np.zeros((self.grid.network.node_count, len(self.sources)))
        injection[self.grid.fixed.node[self.sources], np.arange(len(self.sources))] = 1.0
        return np.vstack(
            [np.zeros((len(self.grid.units), len(self.sources))), self.grid.network.flows(injection)]
        )

    @cached_property
    def _tails(self) -> dict[float, SampleTail]:
        return {}

    @cached_property
    def _memories(self) -> dict[float, TailMemory]:
        return defaultdict(TailMemory)

    @cached_property
    def _errors_by_source(self) -> Floats:
        return np.ascontiguousarray(self.errors.T)

    def tail(self, level: float) -> SampleTail:
        if level not in self._tails:
            self._tails[level] = SampleTail(self.weights, level)
        return self._tails[level]

    def responses(self, shares: Floats) -> Floats:
        """Each unit's MW for one standard deviation of each signal."""
        return shares[:, np.unique(self.signal_of, return_index=True)[1]] * self.signal_mw

    def dispatched(self, output: Floats) -> Floats:
        """For each source, the output to which it is dispatched: zero unless it is a curtailable farm."""
        units = [self.grid.units.positions.get(self.grid.fixed.key(at), [-1])[0] for at in self.sources]
        return np.append(output, 0.0)[units]

    def values(self, output: Floats) -> Floats:
        """Each limit's value at the forecast."""
        return np.concatenate([output, self.grid.flows(output)])

    def usable(self, headroom: Floats) -> Floats:
        """The units' headroom, capped far beyond any error so that an unbounded unit has a finite one."""
        return np.minimum(headroom, _BEYOND_ANY_ERROR * float(self.signal_mw.sum()))

    def limit_rows(self, units: Ints, branches: Ints, output: Floats) -> tuple[Floats, Floats, Floats]:
        """A row for each of these units and branches, and each side constraint.

        Returns the weights on these units, and the headroom that `output` leaves up and down.
        """
        grid, side, count = self.grid, self.grid.side, len(output)
        limits, values = np.append(units, count + branches), self.values(output)
        weights = np.vstack(
            [np.eye(len(units)), grid.unit_factors(branches)[:, units], grid.side_factors[:, units]]
        )
        value = np.append(values[limits], side.values(output, values[count:]))
        upper, lower = np.append(self.upper[limits], side.upper), np.append(self.lower[limits], side.lower)
        return weights, upper - value, value - lower

    def sensitivity(self, shares: Floats) -> Floats:
        """How each limit changes with each error. Do not change the result."""
        recent, key = self._recent_sensitivities, shares.tobytes()
        if key not in recent:
            if len(recent) > 1:
                del recent[next(iter(recent))]
            flows = self.grid.network.flows(self.grid.unit_injection @ shares)
            recent[key] = self.direct - np.vstack([shares, flows])
        return recent[key]

    @cached_property
    def _recent_sensitivities(self) -> dict[bytes, Floats]:
        """A round asks several times for those of the master's shares, and of the ones that it holds."""
        return {}

    def blocks(self, rows: Ints, most: int = _BLOCK_ENTRIES, entries: int = _BLOCK_ENTRIES) -> Iterator[Ints]:
        """The rows, in parts small enough to hold against every sample."""
        size = max(min(entries // len(self.errors), most), 1)
        for first in range(0, len(rows), size):
            self.check_time()
            yield rows[first : first + size]

    def tail_means(self, directions: Floats, levels: Floats) -> Floats:
        """For each direction, the mean error over the samples that go furthest along it.

        Its product with the direction is the CVaR there, and with any other direction at most the CVaR.
        """
        means, moving = np.zeros(directions.shape), directions.any(axis=1)
        for level in np.unique(levels[levels > 0]).tolist():
            rows, compute = (levels == level) & moving, partial(self._tail_means_at, level)
            if len(self.errors) < _WORTH_REMEMBERING:
                means[rows] = compute(directions[rows])
            else:
                means[rows] = self._memories[level].means(directions[rows], compute)
        return means

    def _tail_means_at(self, level: float, directions: Floats) -> Floats:
        means = np.empty(directions.shape)
        entries = _SCANNED_ENTRIES if len(self.errors) >= MANY_SAMPLES else _RANKED_ENTRIES
        for rows in self.blocks(np.arange(len(directions)), entries=entries):
            means[rows] = self.tail(level).means_along(directions[rows], self._errors_by_source)
        return means

    def margins(self, sensitivity: Floats, limits: Ints) -> Floats:
        """The CVaR of some limits' deviation from the forecast: one row upward, one downward."""
        return self.margins_along(sensitivity[limits], limits)

    def margins_along(self, directions: Floats, limits: Ints) -> Floats:
        """The same, given how just these limits change with each error."""
        directions = np.vstack([directions, -directions])
        margins: Floats = (directions * self.tail_means(directions, np.tile(self.levels[limits], 2))).sum(
            axis=1
        )
        return margins.reshape(2, -1)

    def spread(self, directions: Floats) -> Floats:
        """The standard deviation of the errors along each direction."""
        return np.sqrt(np.maximum(np.einsum("ij,ij->i", directions @ self.covariance, directions), 0.0))

    @cached_property
    def reach(self) -> Floats:
        """For each limit, the most standard deviations that a margin can be: Cantelli's bound holds for CVaR too."""
        return np.sqrt(self.levels / (1 - self.levels))

    def widest_margins(self, sensitivity: Floats) -> Floats:
        """A bound on every margin that needs no pass over the samples."""
        return self.spread(sensitivity) * self.reach

    def excess(self, policy: Policy) -> Floats:
        """By how much each limit's CVaR passes its upper and its lower bound. Exact wherever it is positive."""
        value, sensitivity = self.values(policy.output), self.sensitivity(policy.shares)
        nominal = np.array([value - self.upper, self.lower - value])
        excess = nominal + self.widest_margins(sensitivity)
        sides, close = np.nonzero(excess > 0)
        directions = sensitivity[close] * (1 - 2 * sides[:, None])
        margins = (directions * self.tail_means(directions, self.levels[close])).sum(axis=1)
        excess[sides, close] = nominal[sides, close] + margins
        return excess

    def balances(self, shares: Floats) -> bool:
        return bool(
            np.abs(self.supply @ shares - (self.signal_demand > 0)[:, self.signal_of]).max()
            <= _SHARE_ROUNDING
        )

    def allows(self, policy: Policy) -> bool:
        """Whether a policy is feasible in every respect."""
        grid, side = self.grid, self.grid.side
        value = side.values(policy.output, grid.flows(policy.output))
        imbalance = np.abs(self.supply @ policy.output - grid.island_balance[1])
        worst = np.concatenate(
            [self.excess(policy).ravel(), imbalance, value - side.upper, side.lower - value]
        ).max()
        return bool(worst <= self.tolerance_mw) and self.balances(policy.shares)

    def sample_costs(self, policy: Policy) -> Floats:
        costs = self.grid.units.costs
        bent = costs.nonlinear & policy.shares.any(axis=1)
        total = costs.each(policy.output) @ ~bent - self.errors @ ((costs.linear * ~bent) @ policy.shares)
        for units in self.blocks(np.flatnonzero(bent)):
            total += (
                costs.of_units(units)
                .each(policy.output[units] - self.errors @ policy.shares[units].T)
                .sum(axis=1)
            )
        return total

    def objective(self, policy: Policy) -> float:
        if self.alpha is None:
            return self.grid.units.costs.total(policy.output)
        return float(self.tail(self.alpha).mean(self.sample_costs(policy)[None])[0])

    def tangent(self, policy: Policy) -> CostCut:
        """The CVaR of the cost, linearised."""
        costs = self.sample_costs(policy)
        weights = tail_weights(costs, self.weights, self.alpha or 0.0)
        tail = np.flatnonzero(weights)
        slope, exposure = np.zeros(len(policy.output)), np.zeros(policy.shares.shape)
        for units in self.blocks(np.flatnonzero(self.flexible)):
            output = policy.output[units] - self.errors[tail] @ policy.shares[units].T
            slopes = self.grid.units.costs.of_units(units).slope(output) * weights[tail, None]
            slope[units], exposure[units] = slopes.sum(axis=0), -slopes.T @ self.errors[tail]
        return CostCut(
            float(weights @ costs - slope @ policy.output - (exposure * policy.shares).sum()), slope, exposure
        )

    @cached_property
    def curved_objective(self) -> bool:
        """Whether the objective is nonlinear in the shares for any one tail."""
        return self.alpha is not None and bool((self.grid.units.costs.nonlinear & self.flexible).any())
