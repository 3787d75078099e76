"""Solves a study's period with its phase shifters, and with `ac=True` until it holds in an AC power flow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..ac.corrector import Corrector, Replay
from ..ac.loop import Corrected, settle
from ..ac.model import AcModel
from ..ac.network import AcNetwork
from ..ac.period import Outcome, Period, security_without_fees, wind_without_fees, without_fees
from ..arrays import NO_INTS
from ..diagnosis.explain import diagnosing
from ..errors import InputError
from ..grid.extract import Conversion
from ..grid.ppc import Net
from ..grid.prices import Prices
from ..grid.shifters import Shifters, read_shifters, warn_of_forced_turns, with_shifters
from ..lp.model import Solver
from ..results.columns import Rows
from ..results.corrections import Corrections
from ..results.period import COUNTS, period_tables
from ..results.power_flow import power_flow_columns
from ..results.rows import SolvedPeriod, Source, period_rows
from ..results.state import Tables
from ..settings import Settings
from ..solve.loop import relative_gap
from ..solve.period import Solution, WindSolution
from ..wind.duals import Duals
from ..wind.problem import WindProblem
from .outage_list import OutageList
from .uncertainty import set_points

Solutions = tuple[Solution | None, WindSolution | None]
"""Of a period's two problems, as far as it has them."""


@dataclass(frozen=True)
class Stage:
    """A period as the net has it, and with its shifters."""

    net: Net
    conversion: Conversion
    shifters: Shifters
    period: Period

    @classmethod
    def of(cls, net: Net, conversion: Conversion, period: Period, ramp_minutes: float = 0.0) -> Stage:
        shifters = read_shifters(net, period.grid)
        shifting = period.on(with_shifters(period.grid, shifters), ramp_minutes) if len(shifters) else period
        return cls(net, replace(conversion, grid=period.grid), shifters, shifting)

    def ac_model(self) -> AcModel:
        network = AcNetwork(self.net, self.conversion, {})
        if len(self.shifters) and not network.case.options["calculate_voltage_angles"]:
            raise InputError(
                "With calculate_voltage_angles=False in user_pf_options, runpp ignores phase shifters."
            )
        network.warn_of_runpp()
        outages = self.period.security.outages if self.period.security else ()
        return AcModel(network, self.period.grid, self.shifters, outages)

    def source(self, outages: OutageList | None = None) -> Source:
        net, grid, wind = self.net, self.conversion.grid, self.period.wind
        base = set_points(net, [grid.fixed.key(at) for at in wind.sources]) if wind else np.zeros(0)
        listed = (None, NO_INTS) if outages is None else (outages.table, outages.rows)
        return Source(
            net, self.conversion.bus_nodes(net.bus.index), grid, self.shifters or None, base, *listed
        )

    def corrector(self) -> Corrector:
        return Corrector(self.ac_model(), self.period)

    def solve(
        self, solve: Callable[[Period], Solutions], settings: Settings, ac: bool, alpha: float = 0.0
    ) -> Solved:
        """`alpha` is the level of the CVaR over the outages."""

        def solved_or_explained(period: Period) -> Solutions:
            with diagnosing(period.security, period.wind, settings):
                return solve(period)

        def one_period(periods: list[Period]) -> tuple[Solutions, list[Outcome]]:
            solutions = solved_or_explained(periods[0])
            return solutions, [Outcome.of(*solutions)]

        if not ac:
            return Solved(self, self.period, *solved_or_explained(self.period)).without_fees(alpha)
        corrected = settle([self.corrector()], one_period, settings)
        solved = Solved(self, corrected.replays[0].period, *corrected.result, corrected).without_fees(alpha)
        return solved.unpriced() if corrected.unsettled else solved


@dataclass(frozen=True)
class Solved:
    """The last linear model, and its solution."""

    stage: Stage
    period: Period
    security: Solution | None
    wind: WindSolution | None
    corrected: Corrected[Solutions] | None = None

    def without_fees(self, alpha: float) -> Solved:
        period, security, wind = self.period, self.security, self.wind
        if not period.grid.units.auxiliary.any():
            return self
        if security is not None and period.security is not None:
            security = security_without_fees(period.security, security, alpha)
        wind = wind and wind_without_fees(period.grid, wind)
        return replace(self, period=without_fees(period), security=security, wind=wind)

    def unpriced(self) -> Solved:
        assert self.corrected is not None
        stopped, security, wind = self.corrected.stopped, self.security, self.wind
        if security is not None:
            security = replace(security, prices=Prices.unknown(self.period.grid), binding={}, stopped=stopped)
        if wind is not None:
            wind = replace(wind, duals=Duals.unknown(wind.duals.problem), stopped=stopped)
        return replace(self, security=security, wind=wind)

    @property
    def outcome(self) -> Outcome:
        return Outcome.of(self.security, self.wind)

    @property
    def _replay(self) -> Replay | None:
        return self.corrected.replays[0] if self.corrected else None

    def rows(
        self, alpha: float, settlement: str | None, solver: Solver, outages: OutageList | None = None
    ) -> Rows:
        """With the proof in those of the risk."""
        security, wind, outcome = self.security, self.wind, self.outcome
        solved = SolvedPeriod(self.period, alpha, outcome.output, outcome.prices, replay=self._replay)
        if security is not None:
            worst = security.worst_flows, security.worst_causes
            solved = replace(solved, plan=security.plan, binding=security.binding, worst=worst)
        if wind is not None:
            solved = replace(solved, policy=wind.policy, duals=wind.duals)
        rows = period_rows(
            self.stage.source(outages), solved, settlement, None if outcome.stopped else solver
        )
        risk = rows["risk"]
        if security is not None:
            objective, lower = risk["cvar"], security.lower_bound
            risk |= {name: security.counts[name] for name in COUNTS}
        else:
            assert wind is not None and self.period.wind is not None
            objective, lower, risk["iterations"] = (
                self.period.wind.objective(wind.policy),
                wind.lower_bound,
                wind.iterations,
            )
        gap = np.nan if np.isnan(lower) else relative_gap(objective, lower, self.period.grid.least_cost)
        risk |= {"alpha": float(alpha), "lower_bound": float(np.minimum(lower, objective)), "gap": gap}
        if wind is not None and settlement is not None:
            risk["settlement"] = settlement
        return rows

    def tables(self, rows: Rows) -> Tables:
        net, state = self.stage.net, self._replay.state if self._replay else None
        power_flow = power_flow_columns(
            net, self.stage.conversion, self.period.grid, self.outcome.output, state
        )
        if self.corrected is not None:
            corrections = Corrections()
            corrections.add(self.corrected, 1)
            rows["risk"] |= corrections.report(net, power_flow["bus"]["vm_pu"][None])
        return period_tables(net, power_flow, rows)


def wind_period(problem: WindProblem) -> Period:
    return Period(problem.grid, wind=problem)


def wind_stage(net: Net, conversion: Conversion, problem: WindProblem) -> Stage:
    stage = Stage.of(net, conversion, wind_period(problem))
    warn_of_forced_turns(stage.shifters)
    return stage
