"""A study of one period: stated with its phase shifters, solved as a horizon of one step, and laid out as tables."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ..ac.loop import Corrected
from ..ac.model import AcModel
from ..ac.network import AcNetwork
from ..ac.period import Period
from ..arrays import NO_INTS
from ..cvar import cvar
from ..errors import InputError
from ..grid.extract import Conversion
from ..grid.ppc import Net
from ..grid.set_points import GivenPlan
from ..grid.shifters import Shifters, read_shifters, warn_of_forced_turns, with_shifters
from ..lp.model import Solver
from ..model.horizon import Horizon
from ..recourse.deadline import with_reserve
from ..recourse.problem import Problem
from ..results.columns import Rows
from ..results.corrections import Corrections
from ..results.period import COUNTS, period_tables
from ..results.power_flow import power_flow_columns
from ..results.rows import period_rows
from ..results.solved import SolvedPeriod, Source
from ..results.state import Tables
from ..settings import Settings
from ..solve.engines import Engines, Method
from ..solve.loop import relative_gap
from ..solve.run import Solution
from ..wind.problem import WindProblem
from .outage_list import OutageList
from .solving import Solve, solve_and_correct
from .uncertainty import set_points


@dataclass(frozen=True)
class Stage:
    """A period as the net has it, and with its shifters and meters."""

    net: Net
    conversion: Conversion
    shifters: Shifters
    period: Period
    outages: OutageList | None
    """None in a study that has no such part."""
    given: GivenPlan | None = None

    @classmethod
    def of(
        cls,
        net: Net,
        conversion: Conversion,
        period: Period,
        outages: OutageList | None = None,
        ramp_minutes: float = 0.0,
    ) -> Stage:
        shifters = read_shifters(net, period.grid)
        shifting = period.on(with_shifters(period.grid, shifters), ramp_minutes) if len(shifters) else period
        return cls(
            net,
            replace(conversion, grid=period.grid),
            shifters,
            shifting.metered() if outages else shifting,
            outages,
        )

    @classmethod
    def of_wind(cls, net: Net, conversion: Conversion, wind: WindProblem) -> Stage:
        return cls.of(net, conversion, Period(Problem.without_outages(wind.grid), wind))

    def warned(self) -> Stage:
        warn_of_forced_turns(self.shifters)
        return self

    def ac_model(self) -> AcModel:
        network = AcNetwork(self.net, self.conversion, {})
        if len(self.shifters) and not network.case.options["calculate_voltage_angles"]:
            raise InputError(
                "With calculate_voltage_angles=False in user_pf_options, runpp ignores phase shifters."
            )
        network.warn_of_runpp()
        return AcModel(network, self.period.grid, self.shifters, self.period.security.outages)

    def source(self, ac: bool = False) -> Source:
        net, grid, wind = self.net, self.conversion.grid, self.period.wind
        uncertain = wind or self.period.security.samples
        base = set_points(net, [grid.fixed.key(at) for at in uncertain.sources]) if uncertain else np.zeros(0)
        listed, modelled = (self.outages.table, self.outages.rows) if self.outages else (None, NO_INTS)
        nodes, model = self.conversion.bus_nodes(net.bus.index), self.ac_model() if ac else None
        return Source(net, nodes, grid, self.shifters or None, base, listed, modelled, model, self.given)

    def horizon(self, alpha: float) -> Horizon:
        return Horizon.of_period(self.period.security, self.period.wind, alpha)

    def solve(
        self, alpha: float, method: Method, settings: Settings, ac: bool, solve: Solve = solve_and_correct
    ) -> tuple[Solved, Solution]:
        """`alpha` is the level of the CVaR over the outages."""
        source = self.source(ac)
        solution, corrected = solve(self.horizon(alpha), [source], Engines(with_reserve(settings), method))
        plan = solution.plan
        solution.report_late_stop(f"The least CVaR, {plan.cost:.10g}, is proved.", settings.keep)
        counts = (
            Counter(iterations=solution.rounds, region_lps=solution.region_lps) + plan.evaluators[0].counts
        )
        found = SolvedPeriod.of(plan, 0, corrected.replays[0] if corrected else None)
        solved = Solved(self, source, found, solution.lower_bound, counts, solution.stopped, corrected)
        if plan.steps[0].grid.units.auxiliary.any():
            # The bound loses the fees along with the objective, so that the gap stays the model's.
            solved = replace(solved, lower_bound=solution.lower_bound - plan.cost + solved.objective)
        return solved, solution


@dataclass(frozen=True)
class Solved:
    stage: Stage
    source: Source
    found: SolvedPeriod
    lower_bound: float
    counts: Counter[str]
    stopped: str | None = None
    corrected: Corrected | None = None

    @property
    def objective(self) -> float:
        found, wind = self.found, self.found.period.wind
        if self.stage.outages is None:
            assert wind is not None and found.policy is not None
            return wind.objective(found.policy) + found.part_cost
        assert found.plan is not None
        return cvar(found.plan.costs, found.period.security.distribution, found.alpha)

    def rows(self, settlement: str | None, solver: Solver) -> Rows:
        """With the proof in those of the risk."""
        found, wind, objective, lower = self.found, self.found.period.wind, self.objective, self.lower_bound
        rows = period_rows(self.source, found, settlement, None if self.stopped else solver)
        rows["risk"] |= {name: self.counts[name] for name in (COUNTS if self.stage.outages else COUNTS[:1])}
        rows["risk"] |= {
            "alpha": float(wind.alpha if wind and wind.alpha else found.alpha),
            "lower_bound": float(np.minimum(lower, objective)),
            "gap": np.nan
            if np.isnan(lower)
            else relative_gap(objective, lower, found.period.grid.least_cost),
        }
        if wind is not None and settlement is not None:
            rows["risk"]["settlement"] = settlement
        return rows

    def tables(self, rows: Rows) -> Tables:
        net, found = self.stage.net, self.found
        state = found.replay.state if found.replay else None
        power_flow = power_flow_columns(net, self.stage.conversion, found.period.grid, found.output, state)
        if self.corrected is not None:
            corrections = Corrections()
            corrections.add(self.corrected, 1)
            rows["risk"] |= corrections.report(net, power_flow["bus"]["vm_pu"][None])
        return period_tables(net, power_flow, rows)
