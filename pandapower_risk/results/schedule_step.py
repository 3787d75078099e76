"""One step's rows of a schedule's tables."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..ac.period import plan_without_fees
from ..arrays import Floats, Ints, sum_by
from ..cvar import cvar, value_at_risk
from ..recourse.plan import make_plan
from ..solve.plan import DayPlan
from ..wind.assessment import assess
from ..wind.opportunity import reserve_payments
from ..wind.policy_margins import policy_of
from .nominal import loading_percent, or_nan
from .security import binding_table, contingency_table, recourse_table, shedding

Columns = dict[str, Any]


def _columns(table: pd.DataFrame) -> Columns:
    return {str(name): values.to_numpy() for name, values in table.items()}


class StepResults:
    """`rows` are those of the step's outages among all that were asked for. The costs are the fleet's."""

    def __init__(self, plan: DayPlan, at: int, rows: Ints, start_costs: Floats, stop_costs: Floats) -> None:
        self._plan, self._at, self._rows, self._day = plan, at, rows, plan.day
        self._start_costs, self._stop_costs = start_costs, stop_costs
        step, evaluation = plan.steps[at], plan.evaluations[at]
        self._step, self._problem, self._grid, self.wind = step, step.problem, step.grid, step.wind
        self._trial, self._prices = evaluation.trial, plan.prices.steps[at]
        self._actions = make_plan(step.problem, evaluation, plan.day.alpha)
        if step.grid.units.auxiliary.any():
            self._actions = plan_without_fees(step.problem, self._actions)
        self.grid, self.output, self.nodal_prices = step.grid, self._trial.output, self._prices.nodal

    def _of_fleet(self, values: Floats) -> Floats:
        members = self._step.members
        return sum_by(members, values[: len(members)], len(self._day.fleet))

    def units(self) -> Columns:
        plan, at, fleet = self._plan, self._at, self._day.fleet
        energy, worth = np.full((2, len(fleet)), np.nan)
        energy[self._day.stores.members], worth[self._day.stores.members] = (
            plan.cycle.energy[at],
            plan.prices.stored[at],
        )
        return {
            "et": fleet.et,
            "element": fleet.element,
            "p_mw": fleet.sign * self._of_fleet(self._trial.output) + 0.0,
            "on": plan.on[at],
            "reserve_mw": plan.reserve[at],
            "e_mwh": energy,
            "lam_e": worth,
        }

    def bus_prices(self, nodes: Ints) -> Columns:
        energy, congestion, security = (or_nan(part, nodes) for part in self._prices.nodal.parts(self._grid))
        parts = {"lam_energy": energy, "lam_congestion": congestion, "lam_security": security}
        parts["lam_loss"] = 0.0 * np.abs(energy)
        return {"lam_p": energy + congestion + security} | parts

    def branches(self) -> Columns:
        """A trafo3w has a row for each winding."""
        grid, flows = self._grid, self._trial.flows
        limits = (self._prices.of_wind or self._prices.nodal).branch_limits
        worst, cause = self._plan.evaluators[self._at].screen.worst_flows(self._trial, self._actions.actions)
        cause = np.append(self._rows, -1)[cause[1]]
        return {
            "et": grid.branches.et,
            "element": grid.branches.element,
            "p_mw": flows,
            "loading_percent": loading_percent(grid, np.abs(flows)),
            "mu": limits.sum(axis=0),
            "worst_loading_percent": loading_percent(grid, np.where(cause >= 0, worst[1], np.nan)),
            "worst_contingency": cause,
        } | self._branch_margins()

    def _branch_margins(self) -> Columns:
        if self.wind is None:
            return {}
        measured, count = assess(self.wind, policy_of(self._trial)), len(self._grid.units)
        peak = np.maximum(measured.cvar_high, -measured.cvar_low)[count:]
        return {
            "cvar_loading_percent": loading_percent(self._grid, peak),
            "violation_probability": measured.violation_probability[count:],
        }

    def risk(self) -> Columns:
        costs, chances, alpha = self._actions.costs, self._problem.distribution, self._day.alpha
        injection = self._grid.fixed.injection[~self._grid.fixed.auxiliary]
        return {
            "nominal_cost": costs[0],
            "expected_cost": chances @ costs,
            "var": value_at_risk(costs, chances, alpha),
            "cvar": cvar(costs, chances, alpha),
            "worst_cost": costs.max(),
            **shedding(self._problem, self._actions),
            "startup_cost": self._start_costs.sum(),
            "shutdown_cost": self._stop_costs.sum(),
            "fixed_demand_mw": -np.minimum(injection, 0.0).sum(),
            "fixed_supply_mw": np.maximum(injection, 0.0).sum(),
            "reserve_mw": self._day.reserve[self._at],
            "samples": 0 if self.wind is None else len(self.wind.weights),
            "lam_spinning": self._plan.prices.reserve[self._at],
        }

    def _all_contingencies(self, listed: pd.DataFrame) -> Columns:
        table = contingency_table(self._problem, listed, self._rows, self._actions, self._day.alpha)
        return {"contingency": np.arange(len(table))} | _columns(table)

    def contingencies(self, listed: pd.DataFrame, others: Iterable[int]) -> Columns:
        """Those that need action or change the cost, and some others."""
        acting = self._rows[sorted({*self._actions.actions, *others})]
        return {name: values[acting] for name, values in self._all_contingencies(listed).items()}

    def outage_list(self, listed: pd.DataFrame) -> Columns:
        probability = np.zeros(len(listed))
        probability[self._rows] = self._problem.probability
        status = listed.status.replace("secure", "modelled")
        return {"contingency": np.arange(len(listed))} | _columns(
            listed.assign(status=status, probability=probability)
        )

    def recourse(self) -> Columns:
        return _columns(recourse_table(self._problem, self._rows, self._actions))

    def binding(self) -> Columns:
        return _columns(binding_table(self._problem, self._rows, self._prices.binding))

    def constraints(self) -> Columns:
        side = self._grid.side
        return {
            "name": np.array(side.names, dtype=object),
            "p_mw": side.values(self._trial.output, self._trial.flows),
            "min_p_mw": np.where(np.isinf(side.lower), np.nan, side.lower),
            "max_p_mw": np.where(np.isinf(side.upper), np.nan, side.upper),
            "mu": np.abs(self._prices.nodal.side),
        }

    def policy(self) -> Columns:
        assert self.wind is not None
        units, fixed, shares = self._grid.units, self._grid.fixed, policy_of(self._trial).shares
        unit, source = np.nonzero(shares)
        return {
            "et": units.et[unit],
            "element": units.element[unit],
            "source_et": fixed.et[self.wind.sources[source]],
            "source": fixed.element[self.wind.sources[source]],
            "share": shares[unit, source],
        }

    def _charged(self, settlement: str) -> Floats:
        assert self._prices.of_wind is not None
        return self._prices.of_wind.charged(policy_of(self._trial).shares, settlement == "locational")

    def uncertainty(self, set_points: Floats, settlement: str) -> Columns:
        assert self.wind is not None
        wind, fixed = self.wind, self._grid.fixed
        dispatched = wind.dispatched(self._trial.output)
        return {
            "et": fixed.et[wind.sources],
            "element": fixed.element[wind.sources],
            "set_point_mw": set_points + dispatched,
            "forecast_mw": (fixed.injection * fixed.sign)[wind.sources] + dispatched,
            "std_mw": np.sqrt(np.diag(wind.covariance)),
            "lam_reserve": self._charged(settlement),
        }

    def settlement(self, settlement: str) -> tuple[Columns, Floats]:
        """What the fleet and the fixed elements are paid, and what each unit loses by it."""
        grid, fleet, fixed, hours = self._grid, self._day.fleet, self._grid.fixed, self._day.hours
        output, price = self._trial.output, self._prices.nodal.nodal(grid)
        for_shares, for_errors = np.zeros(len(output)), np.zeros(len(fixed))
        if self.wind is not None and self._prices.of_wind is not None:
            paid = self._prices.of_wind.paid(settlement == "locational")
            for_shares = reserve_payments(self.wind, policy_of(self._trial), paid)
            for_errors[self.wind.sources] = -self._charged(settlement)
        reserve_price = self._plan.prices.reserve[self._at]
        demand = np.maximum(-fixed.injection, 0.0) * ~fixed.auxiliary
        # Demand pays for the spinning reserve, by its size.
        for_spinning = -reserve_price * self._day.reserve[self._at] * demand / (demand.sum() or 1.0)
        payments = hours * np.hstack(
            [
                [
                    self._of_fleet((grid.node_to_unit @ price) * output),
                    self._of_fleet(for_shares),
                    reserve_price * self._plan.reserve[self._at],
                ],
                [price[fixed.node] * fixed.injection, for_errors, for_spinning],
            ]
        )
        cost = hours * self._of_fleet(grid.units.costs.each(output)) + self._start_costs + self._stop_costs
        amounts = dict(zip(("energy_eur", "reserve_eur", "spinning_eur"), payments))
        amounts |= {"total_eur": payments.sum(axis=0), "cost_eur": np.append(cost, np.zeros(len(fixed)))}
        # A dcline with a constant loss, or a curtailable farm, is both a unit and a fixed element.
        row = np.array(
            [fleet.positions.get(fixed.key(at), [-1])[0] for at in range(len(fixed))], dtype=np.int64
        )
        own = (row < 0) & ~fixed.auxiliary
        row[own] = len(fleet) + np.arange(own.sum())
        row = np.append(np.arange(len(fleet)), row)
        amounts = {name: sum_by(row[row >= 0], values[row >= 0], 0) + 0.0 for name, values in amounts.items()}
        names = {
            "et": np.append(fleet.et, fixed.et[own]),
            "element": np.append(fleet.element, fixed.element[own]),
        }
        return names | amounts, cost - payments.sum(axis=0)[: len(fleet)]
