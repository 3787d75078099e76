"""The `samples` argument, checked and matched to elements of the net."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, or_default
from ..checks.faults import Faults
from ..errors import InputError, listing, warn
from ..grid.model import Grid
from ..grid.ppc import Net
from ..grid.tables import dispatched, numbers
from ..io.cells import read_cells
from ..io.names import ElementNames, Key
from ..io.samples import parse_samples, warn_of_odd_sizes
from ..wind.problem import WindProblem

MOST_VALUES = 50_000_000
MOST_SOURCES = 200
_LEAST_IN_TAIL = 10


@dataclass(frozen=True)
class Samples:
    """`values` are each element's own `p_mw`, a row a sample."""

    keys: list[Key]
    values: Floats
    weights: Floats


def as_table(samples: Any, net: Net) -> pd.DataFrame | None:
    """The samples as a DataFrame; None where they are no kind of table."""
    if isinstance(samples, str | os.PathLike):
        return parse_samples(read_cells(samples), net)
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


def set_points(net: Net, keys: list[Key]) -> Floats:
    rows = [net[et].loc[[index]] for et, index in keys]
    return np.array([(numbers(row, "p_mw") * numbers(row, "scaling", 1.0))[0] for row in rows])


def check_samples(net: Net, samples: Any, errors: bool, weights: Any, faults: Faults) -> Samples | None:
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
    keys, values = _elements(net, list(table.columns), faults), _values(table, faults)
    chances = _weights(weights, table, faults)
    if len(faults.found) > before:
        return None
    if errors:
        values += set_points(net, keys)
    return Samples(keys, values[chances > 0], chances[chances > 0] / chances.sum())


def _elements(net: Net, labels: list[Any], faults: Faults) -> list[Key]:
    names, keys = ElementNames(net, ("sgen", "load")), []
    controllable = {
        (et, index) for et in ("sgen", "load") for index in net[et].index[dispatched(et, net[et])]
    }
    for label in labels:
        try:
            key = names.find(label)
        except InputError as error:
            faults.add(f"samples, column {label!r}: {error}")
            continue
        if key in controllable:
            faults.add(
                f"samples, column {label!r}: {key[0]} {key[1]} is controllable. An uncertain element must not be."
            )
        if key in keys:
            faults.add(f"samples, column {label!r}: an earlier column is also for {key[0]} {key[1]}.")
        keys.append(key)
    return keys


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


def wind_problem(
    grid: Grid, samples: Samples, alpha: float | None, beta: float, gamma: float, participation: bool
) -> WindProblem:
    sources = source_positions(grid, samples.keys)
    live = sources >= 0
    if not live.any():
        raise InputError("Every element in samples is out of service or cut off, so nothing is uncertain.")
    sources = sources[live]
    injections = samples.values[:, live] * grid.fixed.sign[sources]
    # Measured from the first sample, a constant column comes out as exactly no error.
    errors = injections - injections[0]
    mean = samples.weights @ errors
    forecast = grid.fixed.injection.copy()
    forecast[sources] = injections[0] + mean
    fixed = replace(grid.fixed, injection=forecast)
    branch_levels = or_default(grid.branches.beta, beta)
    levels = np.concatenate([or_default(grid.units.gamma, gamma), branch_levels])
    return WindProblem(
        replace(grid, fixed=fixed),
        sources,
        np.ascontiguousarray(errors - mean),
        samples.weights,
        alpha,
        levels,
        participation,
    )


def warn_of_doubts(net: Net, samples: Samples, problem: WindProblem) -> None:
    warn_of_odd_sizes(net, samples.keys, samples.values)
    idle = [
        f"{et} {index}"
        for (et, index), at in zip(samples.keys, source_positions(problem.grid, samples.keys))
        if at < 0
    ]
    if idle:
        warn(f"The samples of {listing(idle)} are ignored: it is out of service or cut off.")
    count = len(problem.grid.units)
    limited = np.isfinite(problem.grid.branches.size)
    levels = {
        "alpha": problem.alpha or 0.0,
        "beta": problem.levels[count:][limited].max(initial=0.0),
        "gamma": problem.levels[:count][problem.flexible].max(initial=0.0),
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


class SampleStream:
    """Batches of samples that are never held whole. It keeps their mean, and a uniform sample of their rows."""

    KEPT_ROWS = 20_000
    _PILOT_ROWS = 200

    def __init__(self, net: Net, batches: Iterable[Any], errors: bool, random: np.random.Generator) -> None:
        self._net, self._errors, self._random = net, errors, random
        self.keys: list[Key] = []
        self.count = 0
        self._batches = self._read(iter(batches))
        self._pilot: list[Floats] = []
        while self.count < self._PILOT_ROWS and (batch := next(self._batches, None)) is not None:
            self._pilot.append(batch)
        if not self._pilot:
            raise InputError("samples is a stream with no batch in it.")

    def _read(self, batches: Iterator[Any]) -> Iterator[Floats]:
        for number, batch in enumerate(batches):
            if isinstance(batch, pd.DataFrame) and not len(batch):
                continue
            faults = Faults()
            samples = check_samples(self._net, batch, self._errors, None, faults)
            if samples is None:
                raise InputError(f"In batch {number} of the stream: " + " ".join(faults.found))
            if not self.keys:
                self.keys, self._total, self._kept = (
                    samples.keys,
                    np.zeros(len(samples.keys)),
                    samples.values[:0],
                )
            if set(samples.keys) != set(self.keys):
                raise InputError(f"Batch {number} of the stream has other columns than the first.")
            values = samples.values[:, [samples.keys.index(key) for key in self.keys]]
            self._keep(values)
            yield values

    def _keep(self, values: Floats) -> None:
        room = self.KEPT_ROWS - len(self._kept)
        self._kept = np.vstack([self._kept, values[:room]]) if room else self._kept
        slots = self._random.integers(0, self.count + 1 + np.arange(len(values)))[room:]
        self._kept[slots[slots < self.KEPT_ROWS]] = values[room:][slots < self.KEPT_ROWS]
        self._total, self.count = self._total + values.sum(axis=0), self.count + len(values)

    def kept(self) -> Samples:
        """The rows kept so far, shifted to the mean of all that were read."""
        values = self._kept + (self._total / self.count - self._kept.mean(axis=0))
        return Samples(self.keys, values, np.full(len(values), 1 / len(values)))

    def __iter__(self) -> Iterator[Floats]:
        return itertools.chain(self._pilot, self._batches)
