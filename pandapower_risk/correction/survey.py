"""The AC power flows of one plan after its outages, before and after the recourse to each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..ac.power_flow import estimate, power_flow
from ..ac.state import AcState
from ..arrays import Floats, Ints
from ..recourse.states import ContingencyState, Trial
from ..wind.handover import Handovers
from ..wind.policy_margins import PolicyMargins
from .ac_model import AcModel
from .period import Outcome, Period

STAGES = ("before recourse", "after recourse")
# An estimate balances each node to this share of the smallest limit.
_ESTIMATE_SHARE = 1e-4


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


class Survey:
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
        # Without recourse, the two stages are one.
        stages = slice(self._problem.recourse == "none", None)
        self.overload_mva[position] = float(np.maximum(found.used - limits, 0.0)[stages].sum())
        excess = np.fmax.reduce(found.reactive - limits)
        self.reactive |= {
            (position, branch): excess[branch] for branch in np.flatnonzero(excess > 0).tolist()
        }
