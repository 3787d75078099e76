"""How a study reads one period of the net. Those of the net's own plan read it otherwise, in `plan_reading.py`."""

from __future__ import annotations

from collections.abc import Sequence

from ..ac.loop import Corrected
from ..ac.period import Period
from ..checks.costs import check_costs
from ..grid.extract import Conversion
from ..grid.ppc import Net
from ..model.horizon import Horizon
from ..results.solved import Source
from ..solve.engines import Engines
from ..solve.run import Solution
from ..wind.problem import WindProblem
from .options import OutageOptions
from .outage_list import OutageList
from .outage_problem import outage_problem
from .period import Stage
from .run import Run
from .solving import solve_and_correct


class Reading:
    """As `rundcopp` does: every unit is free within its limits, at its cost."""

    keeps_set_points = holds = False
    """Whether the units' own `p_mw` is a plan to start from, and whether that is left as it is."""
    check_costs = staticmethod(check_costs)

    def convert(self, run: Run, *, one_period: bool = True) -> Conversion:
        return run.convert(one_period=one_period)

    def stage(
        self,
        net: Net,
        conversion: Conversion,
        wind: WindProblem | None,
        listed: OutageList,
        options: OutageOptions,
    ) -> Stage:
        period = Period(outage_problem(conversion.grid, listed, options), wind)
        return Stage.of(net, conversion, period, listed, options.ramp_minutes).warned()

    def solve(
        self, horizon: Horizon, sources: Sequence[Source], engines: Engines, *, inherited: bool = False
    ) -> tuple[Solution, Corrected | None]:
        return solve_and_correct(horizon, sources, engines, inherited=inherited)
