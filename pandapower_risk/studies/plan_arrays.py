"""The steps of an assessment, made from arrays.

Reading a net takes far longer than assessing it. So a net is read only for a step that differs from all before in more
than powers and their limits, and any other step is such a *pattern* with its own values put in.
"""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np

from ..grid.model import Grid
from ..grid.ppc import Net
from ..grid.set_points import UnitRows
from ..grid.tables import UNLIMITED_MW, flags
from ..io.profiles import Profile
from ..model.horizon import Step
from ..recourse.problem import Problem
from ..results.solved import Source
from .plan_reading import Assessing, given_plan, held_grid, held_problem
from .schedule_steps import Steps

_TABLES = ("ext_grid", "gen", "sgen", "load", "storage")
_COLUMNS = {"p_mw": 0.0, "scaling": 1.0, "min_p_mw": -np.inf, "max_p_mw": np.inf}
_MOST_PATTERNS = 32
# As in reading a net: a unit with no limit gets one of this many times the turnover.
_REACH = 10.0
# What a grid and a problem work out from their branches and the places of their elements alone.
_OF_GRID = ("unit_injection", "node_to_resource", "node_to_unit", "shift_injection", "_factor_rows")
_OF_PROBLEM = ("distribution", "may_strand", "simple", "factors")

Powers = dict[tuple[str, str], Profile]


class AssessedSteps(Steps):
    """For a study with neither samples nor `ac=True`."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._powers: Powers = {
            (et, column): profile
            for (et, column), profile in self._profiles.columns.items()
            if et in _TABLES and column in _COLUMNS and (np.abs(profile.values) < UNLIMITED_MW).all()
        }
        self._others = [own.values for key, own in self._profiles.columns.items() if key not in self._powers]
        self._others += [own.values for key, own in self._profiles.ac_columns.items() if key[1] == "vm_pu"]
        self._patterns: dict[bytes, _Pattern | None] = {}

    def at(self, position: int) -> tuple[Step, Source]:
        key, started = b"".join(values[position].tobytes() for values in self._others), time.monotonic()
        if (pattern := self._patterns.get(key)) and (
            made := pattern.at(position, self._profiles.steps[position])
        ):
            self.seconds.append(time.monotonic() - started)
            return made
        step, source = super().at(position)
        if key not in self._patterns:
            if len(self._patterns) == _MOST_PATTERNS:
                del self._patterns[next(iter(self._patterns))]
            assert isinstance(self._reading, Assessing)
            plain = _rests_on_arrays(self._net, self._reading, source)
            self._patterns[key] = (
                _Pattern(self._net, self._reading, self._powers, step, source) if plain else None
            )
        return step, source


def _rests_on_arrays(net: Net, reading: Assessing, source: Source) -> bool:
    """A plugin's constraint may rest on any column, and powers decide whether an island with no slack is live."""
    conversion, slacks = reading.conversion, reading.slacks
    dead = any(
        (flags(net[et], "in_service", True) & (conversion.bus_nodes(net[et].bus) < 0)).any()
        for et in ("gen", "sgen", "load", "storage")
        if len(net[et])
    )
    named = (
        np.isin(slacks.grid.units.et[slacks.units], "ext_grid")
        | (reading.rows.column("slack", 0.0) != 0)[slacks.units]
    )
    return bool(named.all()) and not (dead or source.shifters or source.grid.side.names)


class _Pattern:
    """Its arrays have the units, and then the fixed elements."""

    def __init__(self, net: Net, reading: Assessing, powers: Powers, step: Step, source: Source) -> None:
        assert source.given is not None
        grid = self._grid = reading.conversion.grid
        self._step, self._source, self._slacks = step, source, reading.slacks
        self._listed, self._options = reading.listed, reading.options
        units, fixed, rows = grid.units, grid.fixed, (reading.rows, UnitRows(net, grid.fixed))
        self._values = np.array(
            [np.concatenate([own.column(*item) for own in rows]) for item in _COLUMNS.items()]
        )
        et, element = np.append(units.et, fixed.et), np.append(units.element, fixed.element)
        self._sign = np.append(units.sign, fixed.sign)
        constant = np.isin(et, _TABLES[1:], invert=True)
        self._values[0, constant] = (self._sign * np.append(source.given.stated, fixed.injection))[constant]
        self._values[1, constant] = 1.0
        self._writes = []
        for (table, column), profile in powers.items():
            places = dict(zip(element[et == table].tolist(), np.flatnonzero(et == table).tolist()))
            at = np.array([places.get(index, -1) for index in profile.elements.tolist()], dtype=np.int64)
            self._writes.append(
                (list(_COLUMNS).index(column), at[at >= 0], profile.values, np.flatnonzero(at >= 0))
            )
        self._held, self._committable = rows[0].held_gens(), rows[0].column("committable", 0.0) != 0
        self._limited = np.array([~units.open_below, ~units.open_above]) & (units.et != "dcline")
        self._sheddable = rows[1].column("max_shed_percent", 100.0) / 100 * (fixed.et == "load")
        self._sgens = len(units) + np.flatnonzero(fixed.et == "sgen")
        self._blacks_out = any(outage.fixed for outage in step.problem.outages)
        self._feeds = fixed.injection > 0
        self._last: Problem = step.problem

    def at(self, position: int, label: object) -> tuple[Step, Source] | None:
        """None where the demand that an outage blacks out is another."""
        values, grid = self._values.copy(), self._grid
        for row, at, profile, columns in self._writes:
            values[row, at] = profile[position, columns]
        units, fixed, count = grid.units, grid.fixed, len(grid.units)
        stated, injection = np.split(self._sign * values[0] * values[1], [count])
        if self._blacks_out and ((injection < 0) != (fixed.injection < 0)).any():
            return None
        limits = np.where(units.sign > 0, values[2:, :count], -values[:1:-1, :count])
        opened = np.array([units.open_below, units.open_above]) & ~self._held
        reach = _REACH * np.abs(injection).sum() * np.array([[-1], [1]]) * opened
        lower, upper = np.where(
            self._held, stated, np.where(self._limited, limits, reach + np.array([units.lower, units.upper]))
        )
        fixed = replace(fixed, injection=injection, max_shed=np.maximum(-injection, 0.0) * self._sheddable)

        # Which way an element of no power would be dropped does not matter, so it keeps the way that it had.
        feeds, like = np.where(injection == 0, self._feeds, injection > 0), self._last
        if turned := (feeds != self._feeds).any():
            self._feeds = feeds
        matrices = grid.with_fixed(replace(fixed, injection=1.0 * feeds)) if turned else like.grid
        grid = replace(
            grid,
            units=replace(units, lower=lower, upper=upper),
            fixed=fixed,
            resource_injection=matrices.resource_injection,
        )
        power, least, most = values[[0, 2, 3]][:, self._sgens]
        outside = fixed.element[self._sgens[(power < least) | (power > most)] - count]
        output = self._slacks.balanced(stated, grid.fixed_injection)
        given = given_plan(
            grid.units, self._slacks, stated, output, values[2:, :count], self._committable, outside
        )
        problem = held_problem(
            _sharing(held_grid(grid, given), matrices, _OF_GRID), given, self._listed, self._options
        )
        self._last = problem if turned else _sharing(problem, like, _OF_PROBLEM)
        return replace(self._step, label=label, problem=problem), replace(
            self._source, grid=problem.grid, given=given
        )


def _sharing(made: Any, like: Grid | Problem, names: tuple[str, ...]) -> Any:
    vars(made).update({name: getattr(like, name) for name in names})
    return made
