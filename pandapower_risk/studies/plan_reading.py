"""The net's own plan read into a period: held as it is, or with bids as a cost about each set point."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..ac.held import with_ac_losses
from ..ac.loop import Corrected
from ..ac.network import AcNetwork
from ..ac.period import Period, only
from ..arrays import Bools, Floats, Ints, sum_by
from ..checks.bids import check_bids, check_fuel, check_set_points, with_bids_alone, with_fuel_alone
from ..errors import listing, warn
from ..grid.bids import bid_costs, bid_rows, read_bids, with_fee
from ..grid.cost_tables import has_costs
from ..grid.extract import Conversion, at_set_voltages
from ..grid.model import Grid, Units
from ..grid.ppc import Net
from ..grid.set_points import GivenPlan, UnitRows, as_power_flow, outside_limits
from ..grid.slacks import Slacks
from ..model.horizon import Horizon
from ..recourse.problem import Problem
from ..results.solved import Source
from ..solve.engines import Engines
from ..solve.run import Solution
from ..wind.problem import WindProblem
from .options import OutageOptions
from .outage_list import OutageList
from .outage_problem import outage_problem
from .period import Stage
from .plan_solving import assess, redispatch
from .reading import Reading
from .run import Run

# A net with no cost row minimises generation. With this one, which is for no unit, nothing costs anything.
_NO_COSTS = pd.DataFrame({"et": [""], "element": [-1]})
# A redispatch often costs nothing, and its gap must then refer to a cost that the solver can resolve.
_LEAST_SHARE = 1e-2


class PlanReading(Reading):
    """What both studies share. It keeps what it has read of the last period."""

    keeps_set_points = True

    def __init__(self, ac: bool) -> None:
        self._ac = ac

    def _convert(self, run: Run, priced: Net, one_period: bool) -> Conversion:
        """`priced` is the run's net with the costs that count."""
        check_set_points(run.net, run.faults)
        run.faults.raise_any()
        reader = copy.copy(run)
        reader.net = as_power_flow(priced)
        if not has_costs(priced):
            reader.net["poly_cost"] = _NO_COSTS
        conversion = at_set_voltages(run.net, reader.convert(one_period=one_period, held=self.holds))
        self.rows = UnitRows(run.net, conversion.grid.units)
        self.slacks = Slacks.of(conversion.grid, self.rows)
        return conversion

    def _given(self, net: Net, conversion: Conversion) -> GivenPlan:
        """The conversion's grid has the forecast of any samples."""
        grid, rows, slacks = conversion.grid, self.rows, self.slacks
        units = grid.units
        stated = units.sign * rows.power()
        output = slacks.balanced(stated, grid.fixed_injection)
        if self._ac:
            output = with_ac_losses(AcNetwork(net, conversion, {}), slacks, output)
        limits = np.array([rows.column("min_p_mw", -np.inf), rows.column("max_p_mw", np.inf)])
        sgens = net.sgen.index.to_numpy(dtype=np.int64)[outside_limits(net.sgen)]
        return given_plan(units, slacks, stated, output, limits, rows.column("committable", 0.0) != 0, sgens)

    def _warn_of_angles(self, remedy: str) -> None:
        slacks = self.slacks
        if len(slacks.tied):
            warn(
                f"{listing(map(slacks.grid.units.label, slacks.units[slacks.tied]))} are slacks of one island. "
                f"After an outage each keeps its power, whereas a power flow keeps its angle, "
                f"so their loadings differ. {remedy}"
            )


def given_plan(
    units: Units,
    slacks: Slacks,
    stated: Floats,
    output: Floats,
    limits: Floats,
    committable: Bools,
    sgens: Ints,
) -> GivenPlan:
    """`limits` has a row of `min_p_mw`, and one of `max_p_mw`."""
    least = np.where(np.isinf(limits[0]) & (units.et == "dcline"), -limits[1], limits[0])
    ends = np.where(units.sign > 0, [least, limits[1]], [-limits[1], -least])
    off = committable & (stated == 0) & ~slacks.mask
    least, most = np.where(off, 0.0, ends)
    return GivenPlan(output, stated, slacks.mask, off, least, most, sgens)


def held_grid(grid: Grid, given: GivenPlan) -> Grid:
    """A limit that is missing is the set point itself. Only a slack does without."""
    units = grid.units
    stays = given.off | ((units.open_below | units.open_above) & (units.et == "dcline"))
    below, above = (stays | (side & ~given.slack) for side in (units.open_below, units.open_above))
    if not (below.any() or above.any()):
        return grid
    return replace(
        grid, units=replace(_kept(units, given.output, below, above), costs=only(units.costs, ~given.off))
    )


def held_problem(grid: Grid, given: GivenPlan, listed: OutageList, options: OutageOptions) -> Problem:
    """In an island where no unit would make up a loss, the slack does, as in a power flow."""
    problem, island = outage_problem(grid, listed, options), grid.network.island[grid.units.node]
    alone = given.slack & (sum_by(island, problem.pickup, 0)[island] == 0)
    return replace(problem, pickup=problem.pickup + alone) if alone.any() else problem


def _kept(units: Units, output: Floats, below: Bools, above: Bools) -> Units:
    """Some units cannot go below their set points, and some not above."""
    lower, upper = np.where(below, output, units.lower), np.where(above, output, units.upper)
    return replace(
        units,
        lower=np.where(above, np.minimum(lower, output), lower),
        upper=np.where(below, np.maximum(upper, output), upper),
        open_below=units.open_below & ~below,
        open_above=units.open_above & ~above,
    )


def _on(grid: Grid, wind: WindProblem | None) -> WindProblem | None:
    return wind and replace(wind, grid=grid)


class Assessing(PlanReading):
    holds = True
    check_costs = staticmethod(check_fuel)

    def convert(self, run: Run, *, one_period: bool = True) -> Conversion:
        conversion = self._convert(run, with_fuel_alone(run.net), one_period)
        grid = _without_reserve(conversion.grid)
        if self._ac:
            self._warn_of_angles("Without ac=True the angles are kept.")
        return replace(conversion, grid=grid if self._ac else self.slacks.tie(grid))

    def stage(
        self,
        net: Net,
        conversion: Conversion,
        wind: WindProblem | None,
        listed: OutageList,
        options: OutageOptions,
    ) -> Stage:
        self.conversion, self.listed, self.options = conversion, listed, options
        given = self._given(net, conversion)
        grid = held_grid(conversion.grid, given)
        period = Period(held_problem(grid, given, listed, options), _on(grid, wind))
        return replace(Stage.of(net, conversion, period, listed, options.ramp_minutes), given=given)

    def solve(
        self, horizon: Horizon, sources: Sequence[Source], engines: Engines, *, inherited: bool = False
    ) -> tuple[Solution, Corrected | None]:
        return assess(horizon, sources, engines)


def _without_reserve(grid: Grid) -> Grid:
    """A plan that is given has no decision left by which to hold or buy any."""
    units = grid.units
    if grid.further:
        warn(
            "runriskassess decides nothing, so it neither holds nor checks what the net asks of "
            f"{listing(part.name for part in grid.further)}. runriskredispatch does."
        )
        grid = replace(grid, further={})
    if not np.isnan(units.reserve_prices).all():
        warn(
            "runriskassess buys no reserve, so up_reserve_eur_per_mw and down_reserve_eur_per_mw are ignored, and each "
            "unit may use its whole ramp. runriskredispatch buys it."
        )
        unset = np.full(len(units), np.nan)
        grid = replace(grid, units=replace(units, up_reserve_price=unset, down_reserve_price=unset))
    return grid


class Redispatching(PlanReading):
    check_costs = staticmethod(check_bids)

    def convert(self, run: Run, *, one_period: bool = True) -> Conversion:
        if not one_period:
            check_bids(run.net, run.faults)
        conversion = self._convert(run, with_bids_alone(run.net), one_period)
        self._warn_of_angles("apply_dispatch sets the angles that the new plan needs.")
        return conversion

    def stage(
        self,
        net: Net,
        conversion: Conversion,
        wind: WindProblem | None,
        listed: OutageList,
        options: OutageOptions,
    ) -> Stage:
        given, grid = self._given(net, conversion), conversion.grid
        units, bids = grid.units, read_bids(net, grid.units)
        held = self.rows.held_gens()
        if bid_rows(net).any() and len(idle := np.flatnonzero(held & ~np.isnan(bids).all(axis=0))):
            warn(
                f"The bids of {listing(map(units.label, idle))} are ignored: set controllable=True to move them."
            )
        bids[:, held | given.off] = np.nan
        stays = np.isnan(bids)
        outside = np.flatnonzero(given.beyond(grid.tolerance_mw, stays[1], stays[0]))
        if len(outside):
            warn(
                f"The set point of {listing(map(units.label, outside))} is outside min_p_mw and max_p_mw, and stays "
                "there, since there is no bid for the way back."
            )
        # Ramps and pickup are the machines' own, whether they bid or not.
        running = _kept(units, given.output, given.off, given.off)
        problem = outage_problem(replace(grid, units=running), listed, options)
        units = replace(
            _kept(units, given.output, stays[1], stays[0]), costs=bid_costs(with_fee(bids), given.output)
        )
        grid = replace(grid, units=units, least_share=_LEAST_SHARE, unpinned=running)
        period = Period(replace(problem, grid=grid), _on(grid, wind))
        stage = Stage.of(net, conversion, period, listed, options.ramp_minutes).warned()
        return replace(stage, given=replace(given, bids=bid_costs(bids, given.output), voll=options.voll))

    def solve(
        self, horizon: Horizon, sources: Sequence[Source], engines: Engines, *, inherited: bool = False
    ) -> tuple[Solution, Corrected | None]:
        return redispatch(horizon, sources, engines, inherited)
