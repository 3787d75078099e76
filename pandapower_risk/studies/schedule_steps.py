"""Each step of a schedule as arrays, by the code that prepares a study of one period."""

from __future__ import annotations

import copy
import re
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import InfeasibleError, InputError, RiskWarning, reworded, warn
from ..grid.extract import Conversion
from ..grid.model import UNIT_TABLES
from ..grid.ppc import Net
from ..grid.tables import flags
from ..hookspecs import Contingency
from ..io.profiles import Profiles
from ..io.samples import samples_by_step
from ..model.horizon import Fleet, Step
from ..results.solved import Source
from .options import OutageOptions, WindOptions
from .outage_list import OutageList, model_outages
from .reading import Reading
from .run import Run
from .sample_recourse import in_schedule, with_samples
from .uncertainty import SampleTable, are_absent, at_forecast, check_samples

# Two threads that catch warnings at once can leave them caught for good.
_CATCHING = threading.Lock()

SWITCHED_OFF = "switched_off"
"""The column that marks the units which are out of service only since they are off in the step that was applied."""


def back_in_service(net: Net) -> dict[str, pd.DataFrame]:
    """The tables that have such units, as they were before."""
    return {
        et: net[et]
        .assign(in_service=flags(net[et], "in_service", True) | flags(net[et], SWITCHED_OFF, False))
        .drop(columns=SWITCHED_OFF)
        for et in UNIT_TABLES
        if SWITCHED_OFF in net[et].columns
    }


def net_to_vary(net: Net, profiles: Profiles) -> Net:
    """A net that shares the user's tables, but for those that the profiles write to."""
    varied = copy.copy(net)
    for et in {et for et, _ in profiles.columns | profiles.ac_columns}:
        varied[et] = net[et].copy()
    varied.update(back_in_service(varied))
    return varied


def net_of_all_steps(net: Net, profiles: Profiles) -> Net:
    """The first step, with everything in service that is so in any step."""
    whole = net_to_vary(net, profiles)
    profiles.write(whole, 0)
    for et, column in profiles.columns:
        if column == "in_service":
            whole[et][column] = profiles.table(whole, et, column, 1.0).any(axis=0)
    return whole


class Steps:
    """Makes steps on demand, so that a long study holds only those of one window."""

    def __init__(
        self,
        run: Run,
        profiles: Profiles,
        fleet: Fleet,
        requested: list[Contingency],
        outages: OutageOptions,
        wind: WindOptions,
        ac: bool,
        reserve_mw: Floats | None = None,
        reading: Reading | None = None,
    ) -> None:
        self._reading = reading or Reading()
        self._profiles, self._fleet, self._requested = profiles, fleet, requested
        self._outages, self._wind, self._ac = outages, wind, ac
        self._run = copy.copy(run)
        self._net = self._run.net = net_to_vary(run.net, profiles)
        self._reserve_mw = reserve_mw if reserve_mw is not None and reserve_mw.any() else None
        self._samples = None
        if wind.samples is not None:
            self._samples = samples_by_step(
                run.net, wind.samples, wind.weights, profiles.steps, profiles.calendar
            )
        self._said: set[str] = set()
        self._listed: tuple[bytes, OutageList] | None = None
        self.seconds: list[float] = []
        """What each step took to make."""

    def at(self, position: int) -> tuple[Step, Source]:
        label, net, started = self._profiles.steps[position], self._net, time.monotonic()
        self._profiles.write(net, position)
        self._run.asked = {
            "ramp_percent_per_min": self._outages.ramp_percent_per_min,
            "reserve_mw": None if self._reserve_mw is None else self._reserve_mw[position],
        }
        with self._naming(label, position):
            conversion = self._reading.convert(self._run, one_period=False)
            samples = self._step_samples(conversion, position)
            conversion, wind = at_forecast(net, conversion, samples, self._wind)
            stage = self._reading.stage(net, conversion, wind, self._outage_list(conversion), self._outages)
            if samples is not None and wind is None:
                stage = with_samples(stage, samples, self._wind, self._outages)
            source, positions = stage.source(self._ac), self._fleet.positions
            members = np.array([positions[key][0] for key in conversion.grid.units.positions], dtype=np.int64)
            problem = in_schedule(stage.period.security, self._fleet, members, self._profiles.step_hours)
        # Every step has the same columns, even one whose shifters are out of service.
        if flags(net.trafo, "controllable", False).any():
            source = replace(source, shifters=stage.shifters)
        self.seconds.append(time.monotonic() - started)
        return Step(label, problem, stage.period.wind, members), source

    def _step_samples(self, conversion: Conversion, position: int) -> SampleTable | None:
        if self._samples is None:
            return None
        own, faults = self._samples[position], self._run.faults
        samples = check_samples(self._net, own.samples, True, own.weights, faults)
        faults.raise_any()
        assert samples is not None
        if self._wind.policy != "recourse" and are_absent(conversion.grid, samples.keys).all():
            warn("Every element in samples is out of service or cut off, so nothing is uncertain.")
            return None
        return samples

    def _outage_list(self, conversion: Conversion) -> OutageList:
        """It stays the same for as long as the same elements are in service."""
        grid, options = conversion.grid, self._outages
        arrays = [conversion.node_of, conversion.live_branches, grid.fixed.injection < 0]
        arrays += [
            part for found in (grid.units, grid.fixed) for part in (found.et.astype("S"), found.element)
        ]
        key = b"|".join(part.tobytes() for part in arrays)
        if self._listed is None or self._listed[0] != key:
            listed = model_outages(
                self._net, conversion, self._requested, options.probability, options.islanding
            )
            self._listed = key, listed
        return self._listed[1]

    @contextmanager
    def _naming(self, label: object, position: int) -> Iterator[None]:
        """Errors name the step. A warning is given once, for the first step that calls for it."""
        where = f"In step {label}: " * (len(self._profiles.steps) > 1)
        try:
            with _CATCHING, warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", RiskWarning)
                yield
        except InfeasibleError as error:
            raise reworded(error, f"{where}{error}", step=label) from None
        except InputError as error:
            raise InputError(f"{where}{error}") from None
        for found in caught:
            kind = re.sub(r"[\d.e+-]+(?= MW)", "", str(found.message))
            if kind not in self._said:
                self._said.add(kind)
                if issubclass(found.category, RiskWarning):
                    warn(f"{where * bool(position)}{found.message}")
                else:
                    warnings.warn_explicit(found.message, found.category, found.filename, found.lineno)
