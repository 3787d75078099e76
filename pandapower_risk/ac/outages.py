"""The AC power flows of a plan after its outages, and the limits that make the DC flows allow for them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import NO_INTS, Bools, Floats, Ints
from ..grid.model import CORRECTION, Grid
from ..grid.outages import Outage, parts_after
from ..labels import named_outage
from ..recourse.problem import Problem
from ..recourse.states import ContingencyState, Trial
from ..wind.handover import Handovers
from ..wind.policy_margins import PolicyMargins
from .model import BACK_OFF, AcModel, Residual, loss_nodes
from .network import AcState
from .period import Outcome, Period
from .power_flow import estimate, power_flow

STAGES = ("before recourse", "after recourse")
# An estimate balances each node to this share of the smallest limit.
_ESTIMATE_SHARE = 1e-4
# From this share of its limit on, a branch may get a limit of its own after an outage.
_NEAR, _AT_LIMIT = 0.95, 1e-6
# It does unless the common limit is right to this share, since each such outage is more work to screen.
_SAME = 5e-4
# A flow that has moved by this share of its limit shows how the AC flow follows it: at between these rates.
_TELLING_MOVE, _RATES = 5e-3, (0.5, 5.0)
# Equally cheap recourses can take turns for ever. After this many checks of an outage, its limits only tighten.
_MOST_LOOSENINGS = 8


@dataclass(frozen=True)
class Comparison:
    """One outage in both models. Arrays have a row for each stage, and are in the MW of the limits."""

    states: tuple[AcState | None, AcState | None]
    flows: Floats
    modelled: Floats
    excess: Floats
    """The linear model's flows and limits, and by how much flow and margin pass those."""
    remaining: Floats
    """What the outage leaves of each branch's limits."""
    used: Floats
    reactive: Floats
    """What the AC flow uses of each limit, and its reactive part alone. NaN where there is no power flow."""


class ContingencyAnalysis:
    """`period` is the model that the plan solves, and `limits` are the net's own."""

    def __init__(
        self, model: AcModel, period: Period, outcome: Outcome, nominal: AcState, limits: Floats
    ) -> None:
        problem, margins = period.security, None
        assert problem is not None
        if period.wind is not None and outcome.shares is not None:
            margins = PolicyMargins(Handovers(period.wind), outcome.shares)
        self._model, self._problem, self._nominal, self._limits = model, problem, nominal, limits
        self.outcome, self._trial = outcome, Trial.at(problem, outcome.output, margins)
        self._accuracy_mw = _ESTIMATE_SHARE * min(limits.min(initial=np.inf), problem.grid.power_scale)
        self.worst_percent: Floats = np.full(limits.shape, -1.0)
        self.worst_cause: Ints = np.full(limits.shape, -1)
        self.overload_mva: dict[int, float] = {}
        """For each outage that was replayed."""
        self.diverged: dict[int, int] = {}
        """The first stage with no AC power flow, of each outage that has one."""
        self.reactive: dict[tuple[int, int], float] = {}
        """By outage and branch: the Mvar by which reactive flow alone passes the limit."""
        self.violations: dict[int, tuple[Ints, Floats]] = {}
        """By outage: the branches over a limit, with rows of percent before recourse, after it, and of the limit."""

    def replay(self, position: int, *, exactly: bool) -> Comparison:
        """Unless `exactly`, an estimate will do."""
        problem, count = self._problem, self._limits.shape[1]
        state, action = ContingencyState(problem, position), self.outcome.actions.get(position)
        start = state.start(self._trial)
        flows = [state.drastic_flows(start)] * 2
        states = [self._solve(position, state.pickup_move(start), exactly)] * 2
        if action is not None and len(action.moved) and problem.recourse != "none":
            move = action.dense_move(problem.grid)
            flows[1], states[1] = state.flows_after(start, move), self._solve(position, move, exactly)
        at_ends = np.array(
            [
                np.full((2, count), complex(np.nan, np.nan)) if one is None else self._model.used(one)
                for one in states
            ]
        )
        limits = state.drastic_limits(start), state.emergency_limits(start)
        found = Comparison(
            (states[0], states[1]),
            np.array(flows)[:, :count],
            np.array([stage.limit for stage in limits])[:, :count],
            np.array([stage.excess(after) for stage, after in zip(limits, flows)])[:, :count],
            state.network.limits(np.ones(count)),
            np.abs(at_ends).max(axis=1),
            np.abs(at_ends.imag).max(axis=1),
        )
        self._record(position, found)
        return found

    def _solve(self, position: int, move: Floats, exactly: bool) -> AcState | None:
        count, network = len(self.outcome.output), self._model.network
        point = self._model.point(self.outcome.output + move[:count], self.outcome.off, move[count:])
        outage, near = self._model.outages[position], self._nominal
        state = None if exactly else estimate(network, point, outage, near, self._accuracy_mw)
        return state or power_flow(network, point, outage, near)

    def _record(self, position: int, found: Comparison) -> None:
        limits = self._limits * found.remaining
        for stage, state in enumerate(found.states):
            if state is None:
                self.diverged.setdefault(position, stage)
            else:
                self.worst_cause[stage, state.loading_percent > self.worst_percent[stage]] = position
                self.worst_percent[stage] = np.fmax(self.worst_percent[stage], state.loading_percent)
        lower = limits.min(axis=0)
        if len(over := np.flatnonzero((found.used > [lower, limits[1]]).any(axis=0))):
            mw = np.vstack([found.used, lower])[:, over] / found.remaining[over]
            self.violations[position] = over, 100 * mw / self._model.network.nameplate_mva[over]
        # Without recourse, the two stages are one.
        stages = slice(self._problem.recourse == "none", None)
        self.overload_mva[position] = float(np.maximum(found.used - limits, 0.0)[stages].sum())
        excess = np.fmax.reduce(found.reactive - limits)
        self.reactive |= {
            (position, branch): excess[branch] for branch in np.flatnonzero(excess > 0).tolist()
        }


@dataclass(frozen=True)
class OwnLimits:
    """Of some branches after one outage, with the size of their last flows and the room that those left."""

    branches: Ints
    limits: Floats
    flows: Floats
    room: Floats


_NONE = OwnLimits(NO_INTS, *np.zeros((3, 2, 0)))


class OutageLimits:
    """All outages share limits that allow for the nominal reactive flows. Those that differ get their own."""

    def __init__(self, model: AcModel, problem: Problem, optional: Bools | None) -> None:
        self._model, self._problem, self._count = model, problem, model.network.ends.shape[1]
        self._true = self._common = np.array([problem.drastic_limit, problem.emergency_limit])[
            :, : self._count
        ]
        self._own: dict[int, OwnLimits] = {}
        self._checks = np.zeros(len(problem.outages), dtype=np.int64)
        self._stranded = stranded_nodes(problem, optional)
        self.back_off = BACK_OFF.after_outage

    def begin(self, solved: Period, outcome: Outcome, nominal: AcState, flows: Floats) -> None:
        """Turn to a plan of the model `solved`, whose flows are `flows` once its losses are right."""
        self._common = np.array([self._allowed(nominal, flows[: self._count], limit) for limit in self._true])
        self.analysis = ContingencyAnalysis(self._model, solved, outcome, nominal, self._true)
        self.residual = Residual()
        self._critical = {*self._own, *outcome.actions, *(key[0] for key in outcome.binding)}

    def _allowed(self, state: AcState, flows: Floats, limit: Floats) -> Floats:
        """The size of the DC flow, in its present direction, at which the AC flow meets the limit."""
        aims = limit * (1 - self.back_off)
        least, most = self._model.flow_bounds(state, flows, aims)
        over = np.abs(self._model.used(state)).max(axis=0) - aims
        # An overload is paid for by at least its MVA.
        paid = np.where(over > 0, np.abs(flows) - over, np.inf)
        return np.maximum(np.minimum(np.where(flows >= 0, most, -least), paid), self._problem.tolerance_mw)

    def check(self, in_time: Callable[[], object], *, everything: bool, exactly: bool = False) -> None:
        """Replay the outages that are likely to call for another round, and those that never were.

        For the others an estimate will do, unless `exactly`.
        """
        for outage, checks in enumerate(self._checks.tolist()):
            critical = outage in self._critical
            if (everything or critical or not checks) and outage not in self.analysis.overload_mva:
                in_time()
                self._checks[outage] += 1
                self._learn(outage, self.analysis.replay(outage, exactly=critical or exactly))

    def _learn(self, outage: int, found: Comparison) -> None:
        true, common, size = self._true * found.remaining, self._common * found.remaining, np.abs(found.flows)
        old, binding = self._own.get(outage, _NONE), found.excess > -_AT_LIMIT * true
        near = (found.used > _NEAR * true) | (found.excess > (_NEAR - 1) * true)
        if not near.any() and old is _NONE:
            return
        allowed = np.array(
            [
                modelled if state is None else self._allowed(state, flows, limit)
                for state, flows, limit, modelled in zip(found.states, found.flows, true, found.modelled)
            ]
        )
        loosens = self._checks[outage] <= _MOST_LOOSENINGS
        with np.errstate(invalid="ignore"):
            unpaid = (found.used - true - np.maximum(size - found.modelled, 0.0)) / true
            too_tight = np.where(binding, (allowed - found.modelled) / true, 0.0)
            misplaced = np.maximum(too_tight * loosens, -too_tight)
            differs = near & ((np.abs(allowed - common) > _SAME * true) | (unpaid > 0))
        # A limit cannot fall below zero, which is for the diagnosis to name.
        exhausted = np.maximum(allowed, found.modelled) <= self._problem.tolerance_mw
        self._measure(outage, np.where(exhausted, 0.0, np.nan_to_num(np.fmax(unpaid, misplaced))))

        limits, had = allowed.copy(), old.branches
        if loosens:
            limits[:, had] = _by_secant(old, size[:, had], allowed[:, had], true[:, had])
        else:
            limits[:, had] = np.minimum(allowed[:, had], old.limits)
        branches = np.union1d(had, np.flatnonzero(differs.any(axis=0)))
        if len(branches):
            limits = np.maximum(limits, self._problem.tolerance_mw)
            self._own[outage] = OwnLimits(
                branches, *(part[:, branches] for part in (limits, size, allowed - size))
            )

    def _measure(self, outage: int, error: Floats) -> None:
        stage, branch = np.unravel_index(error.argmax(), error.shape)
        share, problem = float(error[stage, branch]), self._problem
        if share > self.residual.share:
            self.residual = Residual(
                share,
                f"after the outage of {named_outage(problem.outages[outage].label)}, {STAGES[stage]}, "
                f"the model misses the loading of {problem.grid.branches.label(branch)} "
                f"by {100 * share:.3g} % of its limit",
            )

    def corrected(self, problem: Problem) -> Problem:
        """`problem` is on a grid with losses. The branches that the model has added keep their limits."""
        added = np.array([problem.drastic_limit, problem.emergency_limit])[:, self._count :]
        drastic, emergency = np.hstack([self._common, added])
        return replace(
            without_stranded_losses(problem, self._stranded),
            drastic_limit=drastic,
            emergency_limit=emergency,
            own_limits={at: (own.branches, own.limits) for at, own in self._own.items()},
        )


def _by_secant(old: OwnLimits, size: Floats, allowed: Floats, true: Floats) -> Floats:
    """Where voltages sag, each MW of DC flow uses several of the limit, and a full step would overshoot."""
    with np.errstate(invalid="ignore", divide="ignore"):
        rate = np.clip((old.room - (allowed - size)) / (size - old.flows), *_RATES)
        moved, at_limit = np.abs(size - old.flows), np.abs(size - old.limits) < _SAME * true
        telling = at_limit & (moved > _TELLING_MOVE * true)
        return np.where(telling, size + (allowed - size) / rate, allowed)


def stranded_nodes(problem: Problem, optional: Bools | None = None) -> dict[int, Bools]:
    """The nodes of such parts, for each outage that splits the grid or takes the last unit of an island.

    A part that is cut off cannot count on its `optional` units, which may be off.
    """
    firm = np.ones(len(problem.grid.units), dtype=bool) if optional is None else ~optional
    stranded = (_stranded(problem.grid, outage, firm) for outage in problem.outages)
    on_spur = loss_nodes(problem.grid) != np.arange(problem.grid.network.node_count)
    return {
        at: nodes
        for at, nodes in enumerate(stranded)
        if nodes is not None and not (nodes.any() and on_spur[nodes].all())
    }


def without_stranded_losses(problem: Problem, stranded: dict[int, Bools]) -> Problem:
    """These outages also take the units that draw the marginal losses, which must not pass for a supply."""
    grid, outages = problem.grid, list(problem.outages)
    drawing = np.flatnonzero(
        (grid.units.et == CORRECTION) & (grid.unit_injection.getnnz(axis=0) > 0)
    ).tolist()
    for at, nodes in stranded.items():
        fixed = np.flatnonzero((grid.fixed.et == CORRECTION) & nodes[grid.fixed.node]).tolist()
        outages[at] = replace(
            outages[at], units=(*outages[at].units, *drawing), fixed=(*outages[at].fixed, *fixed)
        )
    return replace(problem, outages=tuple(outages))


def _stranded(grid: Grid, outage: Outage, firm: Bools) -> Bools | None:
    split = parts_after(grid, outage)
    if split is None and not outage.units:
        return None
    part = grid.network.island if split is None else split
    alive = np.delete(np.flatnonzero(~grid.units.auxiliary), list(outage.units))
    draws = grid.fixed.injection < 0
    draws[list(outage.fixed)] = False
    consumers = alive[(grid.units.lower[alive] < 0) | (grid.units.et[alive] == "dcline")]
    main = 2 * np.bincount(part)[part] > np.bincount(grid.network.island)[grid.network.island]
    nodes, units = grid.unit_injection[:, alive].nonzero()
    supplied = np.isin(part, part[nodes[firm[alive[units]] | main[nodes]]])
    loaded = np.isin(part, part[np.append(grid.fixed.node[draws], grid.units.node[consumers])])
    return None if split is None and supplied.all() else ~(supplied & loaded)
