"""Samples of the forecast errors as outcomes with a recourse of their own, on the whole grid.

They are the states of a second problem, which has the units' longer ramps and the normal limits. Its grid has three
more kinds of resource: the surplus that an uncertain element may spill, the demand that it may shed, and fast starts.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import Bools, Floats, clip, or_default
from ..grid.auxiliary import appended, padded
from ..grid.model import CORRECTION, Grid
from ..grid.outages import Outage
from .cuts import Response
from .problem import MoveLimits, Problem, RecourseCosts, Samples
from .program import cost_change
from .states import INTACT, ContingencyState, ContingencyStates, Start, Trial


@dataclass(frozen=True)
class SampleProblem(Problem):
    """Its one outage takes the curtailable farms away, and so leaves what all samples have in common."""

    @classmethod
    def of(cls, problem: Problem) -> SampleProblem:
        samples, grid = problem.samples, problem.grid
        assert samples is not None
        # A sample has the losses of the AC correction's last plan. If the next plan's change to them passed to the
        # samples, it would seek the least losses at any cost. So that change is a farm which has nothing to give.
        farms = np.append(
            samples.farms, np.flatnonzero((grid.units.et == CORRECTION) & (grid.units.lower < 0))
        )
        samples = replace(samples, farms=farms, farm_upper=padded(samples.farm_upper, len(farms)))
        # Zero times infinity is no movement.
        with np.errstate(invalid="ignore"):
            ramp = np.append(samples.ramp, grid.units.ramp_per_minute[len(samples.ramp) :] * samples.minutes)
        ramp[samples.farms], shed = np.inf, grid.fixed.max_shed.copy()
        shed[samples.sources] = 0.0
        prices = np.full(len(samples.sources), samples.spill_price), problem.voll[samples.sources]
        least, most = _normal_flows(problem)
        return cls(
            _with_resources(grid, samples),
            (Outage("the farms", units=tuple(samples.farms.tolist())),),
            np.zeros(1),
            "priced",
            np.full(len(least), np.inf),
            (most - least) / 2,
            or_default(ramp, 0.0),
            np.concatenate([problem.voll, *prices, samples.fast_price]),
            np.concatenate([shed, samples.droppable.max(axis=0), samples.fast_mw]),
            problem.pickup,
            problem.penalty,
            problem.imbalance_penalty,
            samples=samples,
        )

    @cached_property
    def recourse_costs(self) -> RecourseCosts:
        return replace(super().recourse_costs, drop=self.voll)


def _normal_flows(problem: Problem) -> Floats:
    """The least and the greatest of each. A limit that is missing lies beyond any flow."""
    # The recourse cuts a limit, which counts from the middle of the two, at half of the largest flow.
    branches, far = problem.grid.branches, problem.largest_flow / 4
    assert problem.samples is not None
    if not problem.samples.limited:
        return np.outer([-far, far], np.ones(len(branches)))
    flows = np.array([branches.least_flow, branches.most_flow])
    flows[:, problem.samples.meters] = problem.samples.readings
    return clip(flows, -far, far)


def _with_resources(grid: Grid, samples: Samples) -> Grid:
    own, count = np.tile(samples.sources, 2), len(samples.sources)
    more = {
        name: np.append(getattr(grid.fixed, name)[own], getattr(grid.units, name)[samples.fast])
        for name in ("et", "element", "node", "sign")
    }
    none, at = np.zeros(len(more["node"])), np.arange(len(more["node"]))
    entries = np.where(at < count, -1.0, 1.0), (more["node"], at)
    injection = sp.csr_matrix(entries, shape=(grid.network.node_count, len(at)))
    wider = replace(
        grid,
        fixed=appended(grid.fixed, **more, injection=none, voll=none, max_shed=none),
        resource_injection=sp.hstack([grid.resource_injection, injection], format="csr"),
    )
    vars(wider).update({name: getattr(grid, name) for name in ("power_scale", "price_scale", "least_cost")})
    return wider


class SampleStates(ContingencyStates):
    """By sample. `problem` is the one that has the outages."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem if isinstance(problem, SampleProblem) else SampleProblem.of(problem))
        samples, grid = self.problem.samples, self.problem.grid
        assert samples is not None
        self._real = ~grid.units.auxiliary[samples.farms]
        self.samples, self.intact = samples, ContingencyState(self.problem, INTACT)
        edges = np.cumsum([0, len(samples.sources), len(samples.sources), len(samples.fast)])
        edges += grid.resource_injection.shape[1] - edges[-1]
        self.spilled, self.shed, self.fast = map(np.arange, edges, edges[1:])
        """The further resources."""
        changing = np.append(self.spilled, samples.farms)
        self.on_flows = grid.network.flows(grid.resource_injection[:, changing].toarray())
        self.on_balance, self.middle = (
            self.intact.balance()[:, changing],
            _normal_flows(self.problem).mean(axis=0),
        )

    def __missing__(self, position: int) -> ContingencyState:
        self[position] = _SampleState(self, position)
        return self[position]

    def starts(self, outages: list[int], trial: Trial) -> Iterator[tuple[ContingencyState, Start]]:
        return ((self[at], self[at].start(trial)) for at in outages)

    def farm_ranges(self, at: int | slice) -> tuple[Floats, Floats]:
        upper = self.samples.farm_upper[at]
        return np.minimum(self.problem.grid.units.lower[self.samples.farms] * self._real, upper), upper

    def forced_move(self, at: int, output: Floats) -> Floats:
        """Of the units: a farm whose wind falls below its planned output."""
        move, farms = np.zeros(len(output)), self.samples.farms
        room = self.samples.farm_upper[at] - output[farms]
        move[farms] = np.where(self._real, np.minimum(room, 0.0), room)
        return move


class _SampleState(ContingencyState):
    """Its flows are measured from the middle of their limits, which an AC correction may set off zero."""

    has_usual_moves = False

    def __init__(self, states: SampleStates, position: int) -> None:
        vars(self).update(vars(states.intact))
        self._states, self.position, self.plain = states, position, False
        self.price_range = np.array([-np.inf, np.inf])

    @property
    def ramped(self) -> Bools:
        ramped = np.ones((2, len(self.alive)), dtype=bool)
        ramped[:, self._states.samples.farms] = False
        return ramped

    def fuel(self, trial: Trial) -> float:
        move = self._states.forced_move(self.position, trial.output)
        if not move.any():
            return trial.fuel
        move = np.append(move, np.zeros(len(self.grid.fixed)))
        return trial.fuel + cost_change(self.problem.recourse_costs, trial.output, move)

    def move_limits(self) -> MoveLimits:
        states, usual = self._states, self.problem.move_limits
        lower, upper, droppable = usual.lower.copy(), usual.upper.copy(), usual.droppable.copy()
        lower[states.samples.farms], upper[states.samples.farms] = states.farm_ranges(self.position)
        droppable[np.append(states.spilled, states.shed) - len(lower)] = states.samples.droppable[
            self.position
        ]
        return MoveLimits(lower, upper, usual.ramp_down, usual.ramp_up, droppable)

    def start(self, trial: Trial) -> Start:
        states, move = self._states, self._states.forced_move(self.position, trial.output)
        change = np.append(-states.samples.errors[self.position], move[states.samples.farms])
        flows, shortfall = trial.flows + states.on_flows @ change - states.middle, -states.on_balance @ change
        return Start(trial.output + move, flows, shortfall, self.network.distribution(), None, trial.reserve)


@dataclass(frozen=True)
class SampleResponses:
    """The best recourse to each sample at one trial."""

    states: SampleStates
    trial: Trial
    responses: list[Response]

    @cached_property
    def costs(self) -> Floats:
        return np.array([response.cost for response in self.responses])

    @property
    def overload_mw(self) -> Floats:
        return np.array([response.overload_mw for response in self.responses])

    @cached_property
    def moves(self) -> sp.csr_matrix:
        """A row for each sample and a column for each resource, from where the sample's recourse starts."""
        starts = np.cumsum([0, *(len(response.moved) for response in self.responses)])
        move, moved = map(np.concatenate, zip(*((one.move, one.moved) for one in self.responses)))
        return sp.csr_matrix(
            (move, moved, starts), (len(self.responses), self.states.intact.balance().shape[1])
        )

    @cached_property
    def outputs(self) -> Floats:
        """By sample and unit."""
        output = self.trial.output
        forced = [self.states.forced_move(at, output) for at in range(len(self.responses))]
        outputs: Floats = output + forced + self.moves[:, : len(output)].toarray()
        return outputs

    def total(self, resources: np.ndarray) -> Floats:
        """For each sample, the MW of some resources."""
        return np.asarray(self.moves[:, resources].sum(axis=1)).ravel()

    @property
    def shed_mw(self) -> Floats:
        demand = len(self.trial.output) + np.flatnonzero(self.states.problem.is_demand)
        return self.total(np.append(demand, self.states.shed))
