"""Solves a study's period with its phase shifters, and with `ac=True` until it holds in an AC power flow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from ..ac.corrector import Corrector
from ..ac.loop import Corrected, settle
from ..ac.model import AcModel
from ..ac.network import AcNetwork
from ..ac.period import Outcome, Period, security_without_fees, wind_without_fees, without_fees
from ..diagnosis.explain import diagnosing
from ..errors import InputError
from ..grid.extract import Conversion
from ..grid.ppc import Net
from ..grid.prices import Prices
from ..grid.shifters import Shifters, read_shifters, warn_of_forced_turns, with_shifters
from ..results.ac import add_ac, with_ac_loadings
from ..results.shifters import add_shifters
from ..results.state import Tables
from ..settings import Settings
from ..solve.period import Solution, WindSolution
from ..wind.duals import Duals
from ..wind.problem import WindProblem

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
        if corrected.unsettled:
            return solved.unpriced()
        return replace(
            solved, security=solved.security and with_ac_loadings(solved.security, corrected.replays[0])
        )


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

    def complete(self, tables: Tables) -> None:
        """Add the shifters and the AC results to the tables of the linear model."""
        stage, outcome = self.stage, self.outcome
        add_shifters(tables, stage.net, self.period.grid, stage.shifters, outcome.output)
        if self.corrected is not None:
            add_ac(tables, stage.net, stage.conversion, self.corrected, outcome.prices)


def wind_period(problem: WindProblem) -> Period:
    return Period(problem.grid, wind=problem)


def wind_stage(net: Net, conversion: Conversion, problem: WindProblem) -> Stage:
    stage = Stage.of(net, conversion, wind_period(problem))
    warn_of_forced_turns(stage.shifters)
    return stage
