"""The limits after outages, moved by what the AC power flows add to the DC flows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..ac.state import AcState
from ..arrays import NO_INTS, Bools, Floats, Ints
from ..grid.auxiliary import padded
from ..labels import named_outage
from ..recourse.problem import Problem
from .ac_model import AcModel
from .misfit import BACK_OFF, Deviation
from .period import Outcome, Period
from .stranded import stranded_nodes, without_stranded_losses
from .survey import STAGES, Comparison, Survey

# From this share of its limit on, a branch may get a limit of its own after an outage.
_NEAR, _AT_LIMIT = 0.95, 1e-6
# It does unless the common limit is right to this share, since each such outage is more work to screen.
_SAME, _SAME_IF_BINDING = 2e-3, 5e-4
# A flow that has moved by this share of its limit shows how the AC flow follows it: at between these rates.
_TELLING_MOVE, _RATES = 5e-3, (0.5, 5.0)
# Equally cheap recourses can take turns for ever. After this many checks of an outage, its limits only tighten.
_MOST_LOOSENINGS = 8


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
        self.survey, self.deviation = Survey(self._model, solved, outcome, nominal, self._true), Deviation()
        self._critical = {*self._own, *outcome.actions, *(key[0] for key in outcome.binding)}

    def _allowed(self, state: AcState, flows: Floats, limit: Floats) -> Floats:
        """The size of the DC flow, in its present direction, at which the AC flow meets the limit."""
        aims = limit * (1 - self.back_off)
        least, most = self._model.flow_bounds(state, flows, aims)
        over = np.abs(self._model.used(state)).max(axis=0) - aims
        # An overload is paid for by at least its MVA.
        paid = np.where(over > 0, np.abs(flows) - over, np.inf)
        return np.maximum(np.minimum(np.where(flows >= 0, most, -least), paid), self._problem.tolerance_mw)

    def check(self, in_time: Callable[[], object], *, everything: bool) -> None:
        """Replay the outages that are likely to call for another round, and those that never were."""
        for outage, checks in enumerate(self._checks.tolist()):
            critical = outage in self._critical
            if (everything or critical or not checks) and outage not in self.survey.overload_mva:
                in_time()
                self._checks[outage] += 1
                self._learn(outage, self.survey.replay(outage, exactly=critical))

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
            same = np.where(binding, _SAME_IF_BINDING, _SAME) * true
            differs = near & ((np.abs(allowed - common) > same) | (unpaid > 0))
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
        if share > self.deviation.share:
            self.deviation = Deviation(
                share,
                f"after the outage of {named_outage(problem.outages[outage].label)}, {STAGES[stage]}, "
                f"the model misses the loading of {problem.grid.branches.label(branch)} "
                f"by {100 * share:.3g} % of its limit",
            )

    def corrected(self, problem: Problem) -> Problem:
        """`problem` is on a grid with losses."""
        drastic, emergency = padded(self._common, len(problem.grid.branches), np.inf)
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
        telling = (np.abs(size - old.flows) > _TELLING_MOVE * true) & (
            np.abs(size - old.limits) < _SAME * true
        )
        return np.where(telling, size + (allowed - size) / rate, allowed)
