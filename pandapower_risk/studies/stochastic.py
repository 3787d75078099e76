"""`method="primal_dual"`: draws from a table of samples, or reads a stream of them."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..ac.period import without_fees
from ..arrays import Floats
from ..checks.faults import Faults
from ..diagnosis.explain import diagnosing
from ..errors import InputError, warn
from ..grid.ppc import Net
from ..io.names import Key
from ..model.further import require_no_further_parts
from ..results.solved import SolvedPeriod
from ..results.state import Tables
from ..settings import Settings
from ..solve.engines import Engines, Method
from ..solve.primal_dual.method import PrimalDual
from ..wind.problem import Policy
from .options import StochasticOptions, WindOptions
from .period import Solved, Stage
from .run import Run
from .uncertainty import (
    SampleTable,
    check_samples,
    is_stream,
    prepare_wind,
    source_positions,
    warn_of_doubts,
    wind_problem,
)

_DRAWS_AT_ONCE = 100_000


def primal_dual(stage: Stage, settings: Settings) -> PrimalDual:
    """It starts from the plain dispatch, which may not exist."""
    assert stage.period.wind is not None
    require_no_further_parts(stage.period.grid, "method='primal_dual'", "Use method='cuts'.")
    with diagnosing(stage.horizon(0.0), Engines(settings, Method())):
        return PrimalDual(stage.period.wind, settings.solver)


def sample_primal_dual(run: Run, wind: WindOptions, alpha: float, options: StochasticOptions) -> Solved:
    samples, stream = wind.samples, None
    if is_stream(samples):
        if wind.weights is not None:
            run.faults.add("weights cannot go with a stream of samples.")
        run.faults.raise_any()
    random = np.random.default_rng(None if run.faults.found else options.seed)
    if is_stream(samples):
        stream = SampleStream(run.net, samples, wind.errors, random)
        conversion = run.convert()
        problem = wind_problem(run.net, conversion.grid, stream.kept(), wind, alpha)
    else:
        conversion, problem, _ = prepare_wind(run, wind, alpha)

    stage = Stage.of_wind(run.net, conversion, problem).warned()

    def batches() -> Iterator[Floats]:
        errors, weights = problem.errors, problem.weights
        if stream is not None:
            live, fixed = source_positions(problem.grid, stream.keys) >= 0, problem.grid.fixed
            sign, forecast = fixed.sign[problem.sources], fixed.injection[problem.sources]
            yield from (random.permutation(values[:, live] * sign - forecast) for values in stream)
            errors, weights = stream.kept().values[:, live] * sign - forecast, stream.kept().weights
        while True:
            yield errors[
                random.choice(len(errors), _DRAWS_AT_ONCE, p=None if np.ptp(weights) == 0 else weights)
            ]

    method = primal_dual(stage, run.settings)
    policy, duals = method.run(batches(), options.iterations, options.step_size, run.progress)
    if stream is not None:
        # The forecast is the mean of the whole stream, and not of its first rows.
        first, problem = problem, wind_problem(run.net, conversion.grid, stream.kept(), wind, alpha)
        warn_of_doubts(run.net, stream.kept(), problem)
        drift = (problem.grid.fixed.injection - first.grid.fixed.injection)[problem.sources]
        policy = Policy(policy.output - policy.shares @ drift, policy.shares)
        stage = Stage.of_wind(run.net, conversion, problem)
    found = SolvedPeriod(
        without_fees(stage.period), 0.0, policy.output, duals.prices, policy=policy, duals=duals
    )
    return Solved(stage, stage.source(), found, np.nan, Counter(iterations=options.iterations))


def warn_of_violation(tables: Tables) -> None:
    percent = tables["res_risk"].violation_percent[0]
    if percent > 1:
        warn(
            f"The averaged iterate passes a CVaR limit by {percent:.3g} %. Raise iterations; or the levels are "
            "infeasible, which method='cuts' can prove."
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
                self.keys = samples.keys
                self._total = np.zeros(len(samples.keys))
                self._kept = samples.values[:0]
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

    def kept(self) -> SampleTable:
        """The rows kept so far, shifted to the mean of all that were read."""
        values = self._kept + (self._total / self.count - self._kept.mean(axis=0))
        return SampleTable(self.keys, values, np.full(len(values), 1 / len(values)))

    def __iter__(self) -> Iterator[Floats]:
        return itertools.chain(self._pilot, self._batches)
