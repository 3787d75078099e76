"""The profiles that a net's `ConstControl` controllers hold."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from ..errors import InputError, listing, warn
from ..grid.ppc import Net
from ..grid.tables import flags
from .steps import choose_steps
from .varying import Target, as_target


@dataclass(frozen=True)
class GivenProfile:
    """A profile as it came. Messages call it by `name`."""

    name: str
    target: Target
    table: pd.DataFrame
    factor: Any = 1.0
    is_file: bool = False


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
