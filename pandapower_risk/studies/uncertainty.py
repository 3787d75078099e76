"""The `samples` argument, checked and matched to elements of the net."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import NO_INTS, Bools, Floats, Ints, or_default
from ..checks.faults import Faults
from ..errors import InputError, listing, warn
from ..grid.auxiliary import appended
from ..grid.extract import Conversion
from ..grid.model import Grid
from ..grid.ppc import Net
from ..grid.tables import UNLIMITED_MW, dispatched, numbers
from ..io.names import ElementNames, Key
from ..io.samples import load_samples, warn_of_odd_sizes
from ..labels import label as element_label
from ..wind.problem import WindProblem
from .options import WindOptions
from .run import Run

MOST_VALUES = 50_000_000
MOST_SOURCES = 200
_LEAST_IN_TAIL = 10


@dataclass(frozen=True)
class SampleTable:
    """`values` are each element's own `p_mw`, a row a sample."""

    keys: list[Key]
    values: Floats
    weights: Floats
    rows: Ints = field(default_factory=lambda: NO_INTS)
    """Where each stands in the user's table."""


def as_table(samples: Any, net: Net) -> pd.DataFrame | None:
    """The samples as a DataFrame; None where they are no kind of table."""
    if isinstance(samples, str | os.PathLike):
        return load_samples(samples, net)
    samples = (
        getattr(samples, "df", samples) if not isinstance(samples, pd.DataFrame | pd.Series) else samples
    )
    if isinstance(samples, dict | pd.Series):
        try:
            return pd.DataFrame(samples)
        except ValueError as error:
            raise InputError(f"samples is not a table: {error}") from error
    return samples if isinstance(samples, pd.DataFrame) else None


def is_stream(samples: Any) -> bool:
    return isinstance(samples, Iterable) and not isinstance(
        samples, str | dict | pd.DataFrame | pd.Series | np.ndarray
    )


def curtailable(net: Net, keys: list[Key]) -> Bools:
    controllable = {et: set(net[et].index[dispatched(et, net[et])]) for et in {et for et, _ in keys}}
    return np.array([index in controllable[et] for et, index in keys], dtype=bool)


def column_of(net: Net, keys: list[Key], column: str, default: float) -> Floats:
    values = {et: numbers(net[et], column, default) for et in {et for et, _ in keys}}
    return np.array([values[et][net[et].index.get_loc(index)] for et, index in keys])


def set_points(net: Net, keys: list[Key]) -> Floats:
    """What each element's errors are added to. A curtailable farm's is a decision, and counts as zero."""
    return np.where(
        curtailable(net, keys),
        0.0,
        column_of(net, keys, "p_mw", np.nan) * column_of(net, keys, "scaling", 1.0),
    )


def check_samples(net: Net, samples: Any, errors: bool, weights: Any, faults: Faults) -> SampleTable | None:
    try:
        table = as_table(samples, net)
    except InputError as error:
        faults.add(str(error))
        return None
    if table is None:
        hint = (
            "A stream of batches needs method='primal_dual'."
            if is_stream(samples)
            else "Its columns name the elements."
        )
        faults.add(
            f"samples must be a DataFrame, a DFData or a file, and is a {type(samples).__name__}. {hint}"
        )
        return None
    if not table.size or table.size > MOST_VALUES or table.shape[1] > MOST_SOURCES:
        faults.add(
            f"samples has {len(table):,} rows and {table.shape[1]:,} columns. It needs one of each at least, and may "
            f"have up to {MOST_SOURCES} columns and {MOST_VALUES:,} values: merge nearby farms, or hand batches to "
            "method='primal_dual'."
        )
        return None
    before = len(faults.found)
    keys, values = _elements(net, list(table.columns), errors, faults), _values(table, faults)
    chances = _weights(weights, table, faults)
    if len(faults.found) > before:
        return None
    if errors:
        values += set_points(net, keys)
    return SampleTable(
        keys, values[chances > 0], chances[chances > 0] / chances.sum(), np.flatnonzero(chances)
    )


def _elements(net: Net, columns: list[Any], errors: bool, faults: Faults) -> list[Key]:
    names, keys = ElementNames(net, ("sgen", "load")), []
    for label in columns:
        try:
            key = names.find(label)
        except InputError as error:
            faults.add(f"samples, column {label!r}: {error}")
            continue
        if curtailable(net, [key])[0] and (problem := _curtailment_problem(net, key, errors)):
            faults.add(f"samples, column {label!r}: {element_label(net, *key)} is controllable. {problem}")
        if key in keys:
            faults.add(
                f"samples, column {label!r}: an earlier column is also for {element_label(net, *key)}."
            )
        keys.append(key)
    return keys


def _curtailment_problem(net: Net, key: Key, errors: bool) -> str:
    if key[0] != "sgen":
        return "An uncertain load must not be."
    if not errors:
        return "That makes it a curtailable farm, whose samples must be forecast errors, with errors=True."
    if not column_of(net, [key], "max_p_mw", np.inf)[0] < UNLIMITED_MW:
        return "That makes it a curtailable farm, which needs its forecast in max_p_mw."
    return ""


def _values(table: pd.DataFrame, faults: Faults) -> Floats:
    values = np.empty(table.shape)
    for at, label in enumerate(table.columns):
        column = table.iloc[:, at]
        values[:, at] = np.nan if column.dtype.kind in "mMb" else numbers(column.to_frame("value"), "value")
        bad = np.flatnonzero(~np.isfinite(values[:, at]))
        if len(bad):
            rows = listing(
                [f"{table.index[row]} ({column.iloc[row]})" for row in bad[:5]] + [""] * (len(bad) - 5)
            )
            faults.add(f"samples, column {label!r}, row {rows}: must be a finite number, not NaN or text.")
    return values


def _weights(weights: Any, table: pd.DataFrame, faults: Faults) -> Floats:
    if weights is None:
        return np.ones(len(table))
    if isinstance(weights, pd.Series) and weights.index.is_unique and set(weights.index) == set(table.index):
        weights = weights.loc[table.index]
    try:
        chances = np.array(weights, dtype=float)
    except (TypeError, ValueError):
        chances = np.zeros(0)
    if chances.shape != (len(table),):
        faults.add(f"weights must hold one number for each of the {len(table)} samples.")
    elif (bad := ~(chances >= 0) | np.isinf(chances)).any():
        faults.add(f"weights, row {listing(table.index[bad])}: must be a finite number, zero or more.")
    elif not chances.any():
        faults.add("weights are all zero.")
    return chances


def source_positions(grid: Grid, keys: list[Key]) -> Ints:
    """Among the fixed elements; -1 for one that is out of service or cut off."""
    return np.array([grid.fixed.positions.get(key, [-1])[0] for key in keys], dtype=np.int64)


def prepare_wind(
    run: Run, wind: WindOptions, alpha: float | None
) -> tuple[Conversion, WindProblem, SampleTable]:
    samples = check_samples(run.net, wind.samples, bool(wind.errors), wind.weights, run.faults)
    conversion = run.convert()
    assert samples is not None
    problem = wind_problem(run.net, conversion.grid, samples, wind, alpha)
    warn_of_doubts(run.net, samples, problem)
    return conversion, problem, samples


def wind_problem(
    net: Net, grid: Grid, samples: SampleTable, wind: WindOptions, alpha: float | None = None
) -> WindProblem:
    """Its grid holds the forecast, which is the samples' mean."""
    grid = _with_curtailable_farms(grid, samples.keys)
    sources = source_positions(grid, samples.keys)
    live = sources >= 0
    if not live.any():
        raise InputError("Every element in samples is out of service or cut off, so nothing is uncertain.")
    sources, fixed = sources[live], grid.fixed
    injections = samples.values[:, live] * fixed.sign[sources]
    # Measured from the first sample, a constant column comes out as exactly no error.
    errors = injections - injections[0]
    mean = samples.weights @ errors
    forecast, max_shed = fixed.injection.copy(), fixed.max_shed.copy()
    forecast[sources] = injections[0] + mean
    sheddable = (
        (fixed.et[sources] == "load") * column_of(net, samples.keys, "max_shed_percent", 100.0)[live] / 100
    )
    max_shed[sources] = sheddable * np.maximum(-forecast[sources], 0.0)
    levels = np.concatenate(
        [or_default(grid.units.gamma, wind.gamma), or_default(grid.branches.beta, wind.beta)]
    )
    return WindProblem(
        grid.with_fixed(replace(fixed, injection=forecast, max_shed=max_shed)),
        sources,
        np.ascontiguousarray(errors - mean),
        samples.weights,
        alpha,
        levels,
        wind.policy == "participation",
    )


def _with_curtailable_farms(grid: Grid, keys: list[Key]) -> Grid:
    """Such a farm is a unit that takes no share, and beside it a fixed element that carries its error."""
    units, fixed = grid.units, grid.fixed
    farms = np.array([units.positions[key][0] for key in keys if key in units.positions], dtype=np.int64)
    if not len(farms):
        return grid
    own = {name: getattr(units, name)[farms] for name in ("et", "element", "node", "sign")}
    own |= dict.fromkeys(("injection", "voll", "max_shed"), np.zeros(len(farms)))
    takes_share = units.takes_share & ~np.isin(np.arange(len(units)), farms)
    return replace(grid, units=replace(units, takes_share=takes_share)).with_fixed(appended(fixed, **own))


class LowFarms:
    """A farm keeps its whole error however far it is curtailed, which can take it below its least output."""

    def __init__(self) -> None:
        self._worst: dict[Key, tuple[float, str]] = {}

    def add(self, net: Net, problem: WindProblem, output: Floats, step: object = None) -> LowFarms:
        units, fixed = problem.grid.units, problem.grid.fixed
        forecast = fixed.injection[problem.sources] + problem.dispatched(output)
        for at, mean, lowest in zip(problem.sources, forecast, forecast + problem.errors.min(axis=0)):
            key = fixed.key(at)
            if key in units.positions:
                least = units.lower[units.positions[key][0]]
            elif key[0] == "sgen" and mean > problem.tolerance_mw:
                least = column_of(net, [key], "min_p_mw", 0.0)[0]
            else:
                continue
            if least - lowest > self._worst.get(key, (100 * problem.tolerance_mw, ""))[0]:
                words = f"{element_label(net, *key)} falls to {lowest:.6g} MW, below its least of {least:.6g}"
                self._worst[key] = least - lowest, words + f" (step {step})" * (step is not None)
        return self

    def warn(self) -> None:
        if self._worst:
            warn(
                f"In the worst sample, {listing(words for _, words in self._worst.values())}. A farm's whole error is "
                "added to its set point, even where it is curtailed, so the plan allows for outputs that cannot occur. "
                "With policy='recourse', in runrsced and runriskschedule, it does not."
            )


def at_forecast(
    net: Net, conversion: Conversion, samples: SampleTable | None, wind: WindOptions
) -> tuple[Conversion, WindProblem | None]:
    """With the problem of the margins, if the policy has any."""
    if samples is None:
        return conversion, None
    if wind.policy == "recourse":
        _warn_of_elements(net, samples, conversion.grid)
        # Forecast errors are not centred, so the forecast is then the net's own value.
        grid = conversion.grid if wind.errors else wind_problem(net, conversion.grid, samples, wind).grid
        return replace(conversion, grid=replace(grid, side=replace(grid.side, in_samples=True))), None
    problem = wind_problem(net, conversion.grid, samples, wind)
    warn_of_doubts(net, samples, problem)
    return replace(conversion, grid=problem.grid), problem


def are_absent(grid: Grid, keys: list[Key]) -> Bools:
    return np.array([key not in grid.fixed.positions and key not in grid.units.positions for key in keys])


def _warn_of_elements(net: Net, samples: SampleTable, grid: Grid) -> None:
    whole = ~curtailable(net, samples.keys)
    warn_of_odd_sizes(net, list(itertools.compress(samples.keys, whole)), samples.values[:, whole])
    if idle := list(itertools.compress(samples.keys, are_absent(grid, samples.keys))):
        named = listing(element_label(net, *key) for key in idle)
        warn(f"The samples of {named} are ignored: it is out of service or cut off.")


def warn_of_doubts(net: Net, samples: SampleTable, problem: WindProblem) -> None:
    _warn_of_elements(net, samples, problem.grid)
    count = len(problem.grid.units)
    limited = np.isfinite(problem.grid.branches.size)
    levels = {
        "alpha": problem.alpha or 0.0,
        "beta": problem.levels[count:][limited].max(initial=0.0),
        "gamma": problem.levels[:count][problem.responsive].max(initial=0.0),
    }
    effective = 1 / (problem.weights @ problem.weights)
    thin = {name: level for name, level in levels.items() if effective * (1 - level) < _LEAST_IN_TAIL - 1e-6}
    if thin:
        level = max(thin.values())
        warn(
            f"Too few samples for {listing(f'{name}={value:g}' for name, value in thin.items())}: the tail holds "
            f"{effective * (1 - level):.3g}, so the risk is poorly measured. Use at least "
            f"{np.ceil(_LEAST_IN_TAIL / (1 - level) - 1e-6):.0f} samples, or a lower level."
        )
