"""One period's round of correction: replay a plan in AC, measure the residuals, and make the next linear model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Bools, Floats, sum_by
from ..errors import InputError
from ..grid.auxiliary import padded
from ..grid.prices import Prices
from ..labels import named
from ..wind.problem import Policy
from .linearisation import (
    Linearisation,
    Lineariser,
    estimated_losses,
    loading_curvature,
    measured_losses,
    served_demand,
)
from .model import BACK_OFF, SETTLED, AcModel, Residual, Residuals
from .network import AcState
from .outages import ContingencyAnalysis, OutageLimits
from .period import Outcome, Period
from .power_flow import operable_power_flow
from .sensitivities import Sensitivities

# While the slack misses its plan by more than this share of the demand, the states after outages tell nothing.
_ROUGH_BALANCE = 2e-3
# Where limits are relaxed, passing them costs this many times the largest marginal cost.
_RELAXED_PRICE = 100.0
# After an outage it costs this many times the dearest shedding more, so that any recourse comes first.
_RELAXED_OVER_VOLL = 10.0
# A plan with no power flow has leapt too far, so the curvature grows by this factor.
_MORE_DAMPING = 4.0
# A limit whose price is below this share of the price scale does not bind.
_LEAST_PRICE = 1e-9


@dataclass(frozen=True)
class Replay:
    """A plan, the model that it solves, and its AC states."""

    name: str
    period: Period
    linearisation: Linearisation
    outcome: Outcome
    state: AcState | None
    mismatch_mw: Floats
    """For each island, what its slack supplies beyond the plan."""
    analysis: ContingencyAnalysis | None = None
    warm_only: bool = False
    """Whether the power flow needs a start near its solution."""


class Corrector:
    """`name` starts each message, for a period that is one of several. `optional` units may be off."""

    exact = False
    """Whether every outage gets a whole power flow, even where an estimate shows it to be far from any limit."""

    def __init__(self, model: AcModel, period: Period, name: str = "", optional: Bools | None = None) -> None:
        self.model, self.name, self.base = model, name, period
        self._lineariser = Lineariser(model, margins=(period.wind or period.security.samples) is not None)
        self._outages = OutageLimits(model, period.security, optional) if period.security.outages else None
        self._linear, self._back_off = Linearisation(period.grid), BACK_OFF.nominal
        self._converged: tuple[Floats, AcState] | None = None
        self._most_missed_mw = np.zeros(period.grid.network.island_count)
        self.relaxed = self.started = False

    @property
    def sweep_size(self) -> int:
        """A measure of the work of checking every outage."""
        return len(self.model.outages) * self.model.grid.network.node_count

    @property
    def relieved_share(self) -> float:
        """The largest share of its limit by which the last plan passes a relaxed loading."""
        linear = self.last.linearisation
        return float(
            (linear.relief(self.last.outcome.output)[linear.loading_rows] / linear.aims).max(initial=0.0)
        )

    def period(self) -> Period:
        """The model to solve next."""
        self._posed = self._pose(self._linear)
        return self._posed[0]

    def flat_period(self, loss_margin: float) -> Period:
        """The same with no curvature, for a search that it would slow down. In its place the losses rise by
        `loss_margin` times the most that their slopes have missed so far.
        """
        return self._pose(self._linear.flat(loss_margin * self._most_missed_mw))[0]

    def _pose(self, linear: Linearisation) -> tuple[Period, Linearisation]:
        price = _RELAXED_PRICE * self.base.grid.price_scale
        linear = linear.relaxed(price) if self.relaxed else linear
        period = self.base.on(linear.grid)
        if self._outages is not None:
            security = self._outages.corrected(period.security) if len(linear.loss_rows) else period.security
            if self.relaxed and security.penalty is None:
                penalty = price + _RELAXED_OVER_VOLL * security.voll.max(initial=0.0)
                security = replace(security, penalty=penalty)
            period = replace(period, security=security)
        return period, linear

    def enforce_limits(self) -> None:
        """End a relaxation. The limits are tight, so none of them is given away."""
        self.relaxed, self._back_off = False, 0.0
        if self._outages is not None:
            self._outages.back_off = 0.0

    def replay(self, outcome: Outcome) -> Replay:
        """The nominal state of a plan of the last model."""
        point, network = self.model.point(outcome.output, outcome.off), self.model.network
        state, warm_only = operable_power_flow(network, point, self._converged and self._converged[1])
        island = network.grid.network.island
        if state is not None and (dead := np.isnan(state.vm_pu)).any():
            raise InputError(
                f"{self.name}ac=True needs an element that can hold the voltage in "
                f"{network.grid.island_label(island[dead][0])}: an ext_grid, a gen, or a controllable sgen or storage."
            )
        surplus = np.full(len(island), np.nan) if state is None else state.surplus_mw
        mismatch = sum_by(island, surplus, network.grid.network.island_count)
        period, linear = self._posed
        if len(linear.loss_rows):
            self._most_missed_mw = np.fmax(self._most_missed_mw, mismatch)
        self.last = Replay(
            self.name, outcome.committed or period, linear, outcome, state, mismatch, warm_only=warm_only
        )
        return self.last

    def correct(self, in_time: Callable[[], object]) -> Residuals:
        """Make the next model from the last replay, and from those of the outages that matter.

        `in_time` raises once the time is up.
        """
        last, output = self.last, self.last.outcome.output[: len(self.model.grid.units)]
        if last.state is None:
            self._retreat(output)
            return self._named(Residuals.without_power_flow())
        flows = self._linearise(output, last.state)
        self._residuals = Residuals(self._balance(last.state), self._nominal_limits(last.state))
        if self._outages is not None:
            self._outages.begin(last.period, last.outcome, last.state, flows)
            if self._residuals.balance.share <= _ROUGH_BALANCE:
                return self._check_outages(in_time, everything=False)
        return self._named(self._residuals)

    def verify(self, in_time: Callable[[], object]) -> Residuals:
        """Check the other outages too."""
        return self._check_outages(in_time, everything=True)

    def start_at(self, output: Floats) -> None:
        """Make the first model at a plan that covers its losses already."""
        grid = self.period().grid
        self.replay(Outcome(padded(output, len(grid.units)), Prices.zero(grid)))
        self.correct(lambda: None)
        self.started = True

    def at_plan(self, outcome: Outcome) -> Period | None:
        """The model that agrees with a given plan of `base`. None where that has no power flow."""
        self.enforce_limits()
        prices = Prices.zero(self.period().grid)
        if self.replay(replace(outcome, prices=prices)).state is None:
            return None
        self.correct(lambda: None)
        self.verify(lambda: None)
        return self.period()

    def _check_outages(self, in_time: Callable[[], object], *, everything: bool) -> Residuals:
        if self._outages is None:
            return self._named(self._residuals)
        self._outages.check(in_time, everything=everything, exactly=self.exact)
        self.last = replace(self.last, analysis=self._outages.analysis)
        return self._named(replace(self._residuals, after_outage=self._outages.residual))

    def _named(self, residuals: Residuals) -> Residuals:
        parts = residuals.balance, residuals.nominal, residuals.after_outage
        return Residuals(*(replace(part, text=self.name + part.text) for part in parts))

    def _linearise(self, output: Floats, state: AcState) -> Floats:
        """Returns the flows of this point in the new model."""
        slopes = Sensitivities(self.model.network, state)
        losses = measured_losses(self.model, output, state, slopes)
        prices, solved = self.last.outcome.prices, self.last.linearisation
        bend = loading_curvature(self.model, solved, prices, state, slopes)
        lossy = self._lineariser.of_losses(losses, prices, solved, bend)
        self._linear = self._lineariser.with_limits(lossy, losses, state, slopes, self._back_off)
        self._converged = output, state
        return losses.flows

    def _retreat(self, output: Floats) -> None:
        """From a plan with no power flow: to the last that had one, or else to an estimate of the losses."""
        last = self.last
        if self._converged is None:
            losses = estimated_losses(self.model, output, last.period.grid.flows(last.outcome.output))
            self._linear = self._lineariser.of_losses(losses, last.outcome.prices, last.linearisation)
            return
        self._lineariser.damping *= _MORE_DAMPING
        self._linearise(*self._converged)

    def _balance(self, state: AcState) -> Residual:
        last, grid = self.last, self.model.grid
        uncovered = np.zeros(len(last.mismatch_mw))
        rows = last.linearisation.loss_rows[: len(last.mismatch_mw)]
        uncovered[: len(rows)] = last.linearisation.relief(last.outcome.output)[rows]
        missed = float(np.abs(last.mismatch_mw - uncovered).sum())
        demand = served_demand(grid, last.outcome.output[: len(grid.units)])
        # At a gen that is at a reactive limit, pandapower counts the gen as demand, and scales it with the voltage.
        stray = np.abs(state.surplus_mw) * self.model.network.voltage_dependent
        stray[grid.units.node[np.flatnonzero(state.is_slack)]] = 0.0
        cause = ""
        if stray.sum() > SETTLED.balance * demand:
            missed += stray.sum()
            cause = (
                f", since runpp's own tables do not balance at {named('bus', grid.node_bus[stray.argmax()])}: with "
                "enforce_q_lims, it scales a gen that is at its reactive limit as it does the voltage-dependent load "
                "beside it. Give that load a bus of its own, or set its const_z_p_percent and const_i_p_percent to 0"
            )
        # The first model has no losses at all, nor their prices.
        share = missed / demand if len(rows) else np.inf
        return Residual(share, f"the slack misses its plan by {missed:.4g} MW{cause}")

    def _nominal_limits(self, state: AcState) -> Residual:
        """By how much a limit is passed, or a binding one is not reached."""
        last, old, grid = self.last, self.last.linearisation, self.last.period.grid
        used, outcome = np.abs(self.model.used(state)), last.outcome
        count, least_price = used.shape[1], _LEAST_PRICE * grid.price_scale
        limit, worse_end = grid.branches.limit[:count], used.argmax(axis=0)
        used[old.ends, old.branches] -= old.relief(outcome.output)[old.loading_rows]
        error = np.maximum(used[worse_end, np.arange(count)] - limit * (1 - self._back_off), 0.0)
        binding = np.abs(outcome.prices.side[old.loading_rows]) > least_price
        np.maximum.at(error, old.branches, binding * (old.aims - used[old.ends, old.branches]))

        limited = np.flatnonzero(np.isfinite(limit))
        new = self._linear.relaxed(0.0) if self.relaxed else self._linear
        moved = (new.grid.branches.rated_flows[::-1, limited] - grid.branches.rated_flows[::-1, limited]) * [
            [1],
            [-1],
        ]
        binding = outcome.prices.branch_limits[:, limited] > least_price
        missed = np.abs(moved) * (binding & ~grid.branches.set_by_angle[:, limited])
        if last.period.wind is not None and outcome.shares is not None:
            excess = last.period.wind.excess(Policy(outcome.output, outcome.shares))
            missed = np.maximum(missed, excess[:, len(grid.units) + limited] - moved)
        error[limited] = np.maximum(error[limited], missed.max(axis=0))
        share = error / limit
        if not share.any():
            return Residual()
        label = grid.branches.label(share.argmax())
        return Residual(
            float(share.max()),
            f"the model misses the loading of {label} by {100 * share.max():.3g} % of its limit",
        )
