"""Warnings of input that is valid, but that a study may not read as its author meant."""

from __future__ import annotations

import numpy as np

from ..arrays import Bools
from ..errors import listing, warn
from ..grid.model import UNIT_TABLES
from ..grid.ppc import Net
from ..grid.tables import dispatched, flags, held_gens, numbers, set_point
from ..labels import label

# Costs are by the hour, so that is how long a study of one period is taken to last.
_PERIOD_HOURS = 1.0


def _warn_of(net: Net, et: str, rows: Bools, doubt: str) -> None:
    if rows.any():
        rows = rows & flags(net[et], "in_service", True)
    if rows.any():
        warn(f"{listing(label(net, et, index) for index in net[et].index[rows])}: {doubt}")


def warn_of_set_points(net: Net) -> None:
    """Where the studies follow `rundcopp`, and a power flow would read the same rows otherwise."""
    gen, sgen, dcline = net.gen, net.sgen, net.dcline
    if len(gen):
        held = held_gens(gen)
        _warn_of(
            net,
            "gen",
            held & flags(gen, "controllable", True),
            "controllable is None, which holds a gen at its p_mw, as in rundcopp. Set it to True or False.",
        )
        _warn_of(
            net,
            "gen",
            held & (numbers(gen, "scaling", 1.0) != 1) & (numbers(gen, "p_mw") != 0),
            "a gen that is not controllable is held at p_mw and its scaling is ignored, as in rundcopp. "
            "A power flow would apply it. Put the scaled power in p_mw.",
        )
    if len(sgen):
        asked = numbers(sgen, "p_mw") * numbers(sgen, "scaling", 1.0)
        _warn_of(
            net,
            "sgen",
            ~dispatched("sgen", sgen) & (np.abs(set_point("sgen", sgen) - asked) > 1e-9 * np.abs(asked)),
            "p_mw lies outside min_p_mw and max_p_mw, and is clipped to them, as in rundcopp since "
            "pandapower 3.4. A power flow would not clip it.",
        )
    if len(dcline):
        _warn_of(
            net,
            "dcline",
            np.isnan(numbers(dcline, "min_p_mw")) & (numbers(dcline, "p_mw", 0.0) == 0),
            "with p_mw=0 a dcline runs only backwards, from to_bus to from_bus, as in rundcopp. "
            "Give p_mw the sign of its direction, or set a negative min_p_mw for both.",
        )


def warn_of_idle_reserve_prices(net: Net) -> None:
    for et in (*UNIT_TABLES, "trafo", "motor", "ward", "xward", "shunt"):
        table = net[et]
        for column in filter(
            table.columns.__contains__, ("up_reserve_eur_per_mw", "down_reserve_eur_per_mw")
        ):
            idle, reason = table[column].notna().to_numpy(), f"no reserve can be bought of a {et}"
            if et in UNIT_TABLES:
                idle = idle & (held_gens(table) if et == "gen" else ~dispatched(et, table))
                reason = "reserve is bought only of what is controllable"
            _warn_of(net, et, idle, f"{column} is ignored, since {reason}.")


def warn_of_unlimited_sgens(net: Net) -> None:
    """Making an sgen controllable, so that it can be curtailed, also frees it from its `p_mw`."""
    sgen = net.sgen
    if not len(sgen):
        return
    for column, effect, remedy in (
        ("max_p_mw", "produce without limit, whatever its p_mw", "the power that is available"),
        ("min_p_mw", "consume without limit", "0 if it can only be curtailed"),
    ):
        _warn_of(
            net,
            "sgen",
            dispatched("sgen", sgen) & np.isnan(numbers(sgen, column)),
            f"a controllable sgen with no {column} may {effect}. Set {column} to {remedy}.",
        )


def warn_of_idle_units(net: Net) -> None:
    """For a schedule."""
    for et in ("ext_grid", "gen", "sgen", "load"):
        table = net[et]
        idle = (numbers(table, "initial_hours") > 0) & (numbers(table, "initial_p_mw") == 0)
        _warn_of(
            net,
            et,
            idle & flags(table, "committable", False) & (numbers(table, "min_p_mw") > 0),
            "initial_hours says on, and initial_p_mw is zero, which is below min_p_mw. It is taken to be on, and "
            "pays for no start. Make initial_hours negative if it was off.",
        )


def warn_of_stored_energy(net: Net) -> None:
    """For the studies of one period, which limit a storage by its power alone."""
    storage = net.storage
    if not len(storage):
        return
    free, fixed = dispatched("storage", storage), set_point("storage", storage)
    least = np.where(free, numbers(storage, "min_p_mw", -np.inf), fixed)
    most = np.where(free, numbers(storage, "max_p_mw", np.inf), fixed)
    level, capacity = numbers(storage, "soc_percent") / 100, numbers(storage, "max_e_mwh", np.inf)
    with np.errstate(invalid="ignore"):
        stored = np.where(level == 0, 0.0, level * capacity) - numbers(storage, "min_e_mwh", 0.0)
        room = np.where(level == 1, 0.0, (1 - level) * capacity)
    short = (-least * _PERIOD_HOURS > np.maximum(stored, 0)) | (most * _PERIOD_HOURS > np.maximum(room, 0))
    for rows, remedy in (
        (free, "Narrow min_p_mw and max_p_mw to what it can sustain."),
        (~free, "It is not controllable, so its p_mw is applied as given. Check p_mw and soc_percent."),
    ):
        _warn_of(
            net,
            "storage",
            short & rows,
            "a study of one period ignores stored energy, and at this soc_percent the storage could be empty or "
            f"full within the hour. {remedy}",
        )
