"""The profiles of a schedule, given or in the net's controllers, matched to its elements and steps."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from ..arrays import Floats, Ints
from ..checks.faults import Faults, is_number
from ..errors import InputError, listing, warn
from ..grid.model import UNIT_TABLES
from ..grid.ppc import Net
from ..grid.tables import decided, flags, numbers
from ..labels import label, labels_of
from .names import ElementNames
from .profile_files import read_profiles
from .steps import as_labels, choose_steps, is_timed, rows_of
from .times import UNSTATED, Calendar
from .varying import Target, as_target, quantity_of

# 800 MB of floats: a year of hours for 11,000 elements.
MOST_VALUES = 100_000_000


@dataclass(frozen=True)
class Profile:
    """`values` has a row for each step, and a column for each of `elements`, which are the table's indices."""

    elements: Ints
    values: Floats


@dataclass(frozen=True)
class Profiles:
    """`columns` change the DC model. `ac_columns`, such as reactive power, matter only to a power flow."""

    steps: pd.Index
    step_hours: float
    columns: dict[Target, Profile]
    ac_columns: dict[Target, Profile]
    calendar: Calendar = UNSTATED

    def table(self, net: Net, et: str, column: str, default: float = np.nan) -> Floats:
        """Steps by all rows of the net's table: the profile where there is one, and else the net's value."""
        values = np.tile(numbers(net[et], column, default), (len(self.steps), 1))
        if profile := (self.columns | self.ac_columns).get((et, column)):
            values[:, net[et].index.get_indexer(profile.elements)] = profile.values
        return values

    def write(self, net: Net, position: int) -> None:
        """Set the net's tables to the step at this position."""
        for (et, column), profile in (self.columns | self.ac_columns).items():
            is_flag = quantity_of((et, column)).flag
            values = numbers(net[et], column, 1.0 if is_flag else np.nan)
            values[net[et].index.get_indexer(profile.elements)] = profile.values[position]
            net[et][column] = values != 0 if is_flag else values


def check_profiles(
    net: Net,
    profiles: Any,
    time_steps: Any = None,
    calendar: Calendar = UNSTATED,
    base: Profiles | None = None,
    set_points: bool = False,
) -> Profiles:
    """Raises an `InputError` with every fault. With no `step_hours`, time labels give it, or else it is 1.

    With a `base`, the steps are its own, and so are the values of the elements and columns that `profiles` lack.
    """
    faults = Faults()
    time_steps = list(time_steps) if isinstance(time_steps, Iterator) else time_steps
    given = _given_profiles(net, profiles, time_steps, calendar)
    # SimBench gives a table with no columns for a kind of element that the net lacks.
    given = [profile for profile in given if profile.table.shape[1]]
    labels = {profile.name: as_labels(profile.table.index, profile.name, calendar) for profile in given}
    stated = {calendar.step_hours, *(profile.table.attrs.get("step_hours") for profile in given)} - {None}
    if len(stated) > 1:
        raise InputError(f"step_hours is given as {listing(stated)}, to the study or to read_profiles.")
    if base is None:
        steps, hours = choose_steps(
            labels, time_steps, replace(calendar, step_hours=next(iter(stated), None))
        )
    else:
        steps, hours = base.steps, base.step_hours
    if profiles is None and not given and "profiles" in net:
        warn(
            "net.profiles is not read, so every step has the net's own values. For a SimBench grid, pass "
            "profiles=simbench.get_absolute_values(net, True) and step_hours=0.25."
        )
    width = sum(profile.table.shape[1] for profile in given)
    if len(steps) * width > MOST_VALUES:
        raise InputError(
            f"The profiles have {len(steps):,} steps of {width:,} columns, and the limit is {MOST_VALUES:,} "
            "values. Study the time in parts, with time_steps."
        )
    names = {et: ElementNames(net, (et,)) for et in {profile.target[0] for profile in given}}
    parts: dict[Target, list[Profile]] = {}
    for profile in given:
        try:
            rows = rows_of(labels[profile.name], steps, profile.name)
            if base is not None:
                _require_no_finer(labels[profile.name], rows, base, profile.name)
            elements = _elements(profile, names[profile.target[0]])
            values = _values(net, profile, rows, elements, steps)
            parts.setdefault(profile.target, []).append(Profile(elements, values))
        except InputError as error:
            faults.add(str(error))
    joined = {target: _joined(net, target, found, faults) for target, found in parts.items()}
    faults.raise_any()
    for target, under in (base.columns | base.ac_columns).items() if base else ():
        over = joined.get(target, under)
        kept = ~np.isin(under.elements, over.elements)
        joined[target] = _joined(
            net, target, [over, Profile(under.elements[kept], under.values[:, kept])], faults
        )
    ac_columns = {target: joined.pop(target) for target in list(joined) if quantity_of(target).ac_only}
    result = Profiles(steps, hours, joined, ac_columns, calendar)
    _check_ranges(net, result)
    _warn_of_idle_profiles(net, result, set_points)
    return result


def _require_no_finer(labels: pd.Index, rows: Ints, base: Profiles, name: str) -> None:
    """The value at the start of a step would pass for its mean."""
    if is_timed(labels):
        since = (labels - labels[rows[0]]) / pd.Timedelta(hours=base.step_hours)
        for between in labels[(since > 0) & (since < 1 - 1e-3)][:1]:
            raise InputError(
                f"{name} has a row for {between}, within a step of {base.step_hours:g} h. Resample it to each "
                "step's mean."
            )


def per_step(name: str, value: Any, steps: pd.Index) -> Floats:
    """An amount such as `reserve_mw`: one number, a Series by the steps' labels, or one for each step."""
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        value = value.iloc[:, 0]
    value = pd.Series(value) if isinstance(value, Mapping) else value
    if isinstance(value, pd.Series):
        unlabelled = is_timed(steps) and value.index.equals(pd.RangeIndex(len(steps)))
        value = value if unlabelled else value.iloc[rows_of(as_labels(value.index, name), steps, name)]
    listed = [value] * len(steps) if np.ndim(value) == 0 else list(value)
    if len(listed) != len(steps):
        raise InputError(f"{name} has {len(listed)} values for {len(steps)} steps.")
    for step, amount in zip(steps, listed):
        if not (is_number(amount) and 0 <= amount < np.inf):
            raise InputError(
                f"{name}, step {step}: must be a finite number, zero or more, and is {amount!r}."
            )
    return np.array(listed, dtype=float)


def _given_profiles(net: Net, profiles: Any, time_steps: Any, calendar: Calendar) -> list[GivenProfile]:
    sources = profiles.values() if isinstance(profiles, Mapping) else [profiles]
    if calendar.time_label == "end" and not any(isinstance(source, str | os.PathLike) for source in sources):
        raise InputError("time_label='end' is for files. Shift a table's index to the starts of its steps.")
    if profiles is None:
        return controller_profiles(net, time_steps)
    if isinstance(profiles, str | os.PathLike):
        profiles = read_profiles(profiles, net, **vars(calendar))
    if not isinstance(profiles, Mapping):
        raise InputError(
            "profiles must be a dict such as {('load', 'p_mw'): table}, a folder or a workbook, and is a "
            f"{type(profiles).__name__}."
        )
    if profiles and (controllers := active_controllers(net)):
        warn(f"net.controller {listing(controllers)} is not run, since profiles are given.")
    given: dict[Target, GivenProfile] = {}
    for key, value in profiles.items():
        target = as_target(key)
        name = f"The profile of {'.'.join(target)}"
        if target in given:
            raise InputError(f"{name} is given twice.")
        if isinstance(value, str | os.PathLike):
            value = read_profiles({target: value}, net, **vars(calendar))[target]
        given[target] = GivenProfile(name, target, _as_frame(name, value))
    return list(given.values())


def _as_frame(name: str, value: Any) -> pd.DataFrame:
    if isinstance(value, pd.Series) and value.name is not None:
        return value.to_frame()
    if isinstance(value, dict):
        try:
            return pd.DataFrame(value)
        except ValueError as error:
            raise InputError(f"{name} is not a table: {error}") from error
    table = value if isinstance(value, pd.DataFrame | pd.Series) else getattr(value, "df", value)
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"{name} must be a DataFrame or a file, with a column for each element, and is a {type(value).__name__}."
        )
    return table


def _elements(profile: GivenProfile, names: ElementNames) -> Ints:
    found = [names.matches(label) for label in profile.table.columns]
    unclear = [label for label, keys in zip(profile.table.columns, found) if len(keys) != 1]
    if unclear:
        more = f" So it is with {listing(map(repr, unclear[1:]))}." * (len(unclear) > 1)
        raise InputError(f"{profile.name}, column {unclear[0]!r}: {names.fault(unclear[0])}{more}")
    return np.array([keys[0][1] for keys in found], dtype=np.int64)


def _values(net: Net, profile: GivenProfile, rows: Ints, elements: Ints, steps: pd.Index) -> Floats:
    quantity, table = quantity_of(profile.target), profile.table.iloc[rows]
    allowed = "fiub" if quantity.flag else "fiu"
    if all(isinstance(dtype, np.dtype) and dtype.kind in allowed for dtype in table.dtypes):
        values = table.to_numpy(dtype=float)
    else:
        values = np.full(table.shape, np.nan)
        for at, dtype in enumerate(table.dtypes):
            if dtype.kind in allowed + "O":
                values[:, at] = numbers(table.iloc[:, at].to_frame("value"), "value")
    values = values * np.asarray(profile.factor, dtype=float)
    bad = ~quantity.allows(values)
    if bad.any():
        row, at = divmod(int(bad.argmax()), bad.shape[1])
        more = f" So it is with {bad.sum() - 1} more values." * int(bad.sum() > 1)
        raise InputError(
            f"{profile.name}, {label(net, profile.target[0], elements[at])}, step {steps[row]}: "
            f"must be {quantity.demand}, and is {table.iloc[row, at]}.{more}"
        )
    return values


def _joined(net: Net, target: Target, parts: list[Profile], faults: Faults) -> Profile:
    elements = np.concatenate([part.elements for part in parts])
    found, counts = np.unique(elements, return_counts=True)
    if (counts > 1).any():
        faults.add(
            f"{'.'.join(target)} has more than one profile for {labels_of(net, target[0], found[counts > 1])}."
        )
    return parts[0] if len(parts) == 1 else Profile(elements, np.hstack([part.values for part in parts]))


def _check_ranges(net: Net, profiles: Profiles) -> None:
    faults = Faults()
    for et in UNIT_TABLES:
        if {(et, "min_p_mw"), (et, "max_p_mw"), (et, "in_service")} & profiles.columns.keys():
            lower, upper = (profiles.table(net, et, column) for column in ("min_p_mw", "max_p_mw"))
            crossed = (
                (lower > upper) & decided(et, net[et]) & (profiles.table(net, et, "in_service", 1.0) != 0)
            )
            for at in np.flatnonzero(crossed.any(axis=0))[:10]:
                row = crossed[:, at].argmax()
                faults.add(
                    f"{label(net, et, net[et].index[at])}, step {listing(profiles.steps[crossed[:, at]], 3)}: "
                    f"min_p_mw ({lower[row, at]:g}) is above max_p_mw ({upper[row, at]:g}). For a unit that is not "
                    "available, use a profile of in_service."
                )
    faults.raise_any()


def _warn_of_idle_profiles(net: Net, profiles: Profiles, set_points: bool) -> None:
    """With `set_points`, the study starts from the `p_mw` of every element, as a power flow does."""
    for (et, column), profile in profiles.columns.items():
        if et not in UNIT_TABLES or et == "dcline":
            continue
        free = decided(et, net[et])[net[et].index.get_indexer(profile.elements)]
        if column in ("p_mw", "scaling") and free.any() and not set_points:
            warn(
                f"The profile of {et}.{column} does not bind {labels_of(net, et, profile.elements[free])}, "
                "which is dispatched. Give it as max_p_mw, or set controllable=False."
            )
        # A fixed sgen is kept within its limits.
        elif column in ("min_p_mw", "max_p_mw") and (et != "sgen" or set_points) and not free.all():
            warn(
                f"The profile of {et}.{column} does not bind {labels_of(net, et, profile.elements[~free])}, "
                "which is fixed. Give it as p_mw, or set controllable=True."
            )


@dataclass(frozen=True)
class GivenProfile:
    """A profile as it came. Messages call it by `name`."""

    name: str
    target: Target
    table: pd.DataFrame
    factor: Any = 1.0


def active_controllers(net: Net) -> dict[int, Any]:
    table = net.get("controller", ())
    return dict(table.object[flags(table, "in_service", True)].items()) if len(table) else {}


def controller_profiles(net: Net, time_steps: Any) -> list[GivenProfile]:
    profiles, others = [], []
    for index, controller in active_controllers(net).items():
        if not _only_replays(controller):
            others.append(f"{index} ({type(controller).__name__})")
        elif controller.data_source is not None:
            name = f"net.controller {index} ({controller.element}.{controller.variable})"
            try:
                profiles.append(_profile(name, controller, time_steps))
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
    if others:
        warn(f"net.controller {listing(others)} is not run: a schedule takes values from ConstControl alone.")
    return profiles


def _only_replays(controller: Any) -> bool:
    """A subclass with steps of its own may write anything."""
    return isinstance(controller, ConstControl) and all(
        getattr(type(controller), step) is getattr(ConstControl, step)
        for step in ("time_step", "control_step")
    )


def _profile(name: str, controller: Any, time_steps: Any) -> GivenProfile:
    target = as_target((controller.element, controller.variable))
    source, elements = controller.data_source, _as_list(controller.element_index)
    if isinstance(source, DFData) and type(source).get_time_step_value is DFData.get_time_step_value:
        table, factor = _columns(source.df, controller.profile_name), controller.scale_factor
    else:
        table, factor = _asked_step_by_step(controller, time_steps), 1.0
    if table.shape[1] not in (1, len(elements)):
        raise InputError(f"it has {table.shape[1]} profiles for {len(elements)} elements.")
    if table.shape[1] != len(elements):
        table = table.iloc[:, [0] * len(elements)]
    table.columns = elements
    # As in `DFData`, flags are not scaled.
    return GivenProfile(name, target, table, 1.0 if target[1] == "in_service" else factor)


def _as_list(labels: Any) -> list[Any]:
    return list(labels) if pd.api.types.is_list_like(labels) else [labels]


def _columns(table: pd.DataFrame, profile_name: Any) -> pd.DataFrame:
    is_one = isinstance(profile_name, tuple) and profile_name in table.columns
    wanted = [profile_name] if is_one else _as_list(profile_name)
    missing = [repr(name) for name in wanted if name not in table.columns]
    if missing:
        raise InputError(f"its data source has no column {listing(missing)}.")
    return table[wanted]


def _asked_step_by_step(controller: Any, time_steps: Any) -> pd.DataFrame:
    source = controller.data_source
    if time_steps is None and not hasattr(source, "get_time_steps_len"):
        raise InputError("its data source does not tell its length. Pass time_steps.")
    steps, _ = choose_steps({}, source.get_time_steps_len() if time_steps is None else time_steps)
    rows = []
    for step in steps:
        try:
            value = source.get_time_step_value(
                time_step=step, profile_name=controller.profile_name, scale_factor=controller.scale_factor
            )
        except LookupError as error:
            raise InputError(f"its data source has no value for step {step}: {error!r}") from error
        rows.append(np.atleast_1d(value))
    return pd.DataFrame(rows, index=steps)
