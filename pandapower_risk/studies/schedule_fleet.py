"""The columns that join a schedule's steps, checked and turned into arrays."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, or_default
from ..checks.faults import Faults
from ..grid.model import GENERATING_TABLES, UNIT_TABLES, Elements
from ..grid.ppc import Net
from ..grid.tables import UNLIMITED_MW, dispatched, flags, held_gens, numbers
from ..model.horizon import SAME_HOURS, Fleet, State, Stores

_FLAGS = ("committable", "must_run")
_AMOUNTS = ("startup_cost_eur", "shutdown_cost_eur")
_LIMITS = (
    "min_up_hours",
    "min_down_hours",
    "ramp_down_mw_per_min",
    "startup_p_mw",
    "shutdown_p_mw",
    "max_reserve_mw",
)
_OF_COMMITMENT = (*_AMOUNTS, "min_up_hours", "min_down_hours", "startup_p_mw", "shutdown_p_mw")
_START_COLUMNS = ("et", "element", "off_hours", "cost_eur")


def check_fleet(net: Net, faults: Faults) -> None:
    """`net` has every element in service that is so in some step."""
    for et in UNIT_TABLES:
        if len(net[et]):
            _check_units(et, net[et], faults)
    if len(net.storage):
        _check_storage(net.storage, faults)
    _check_start_table(net, faults)


def _require(et: str, table: pd.DataFrame, faults: Faults, column: str, good: Bools, problem: str) -> None:
    """A value that is not set is always good."""
    if column in table.columns:
        is_set = table[column].notna().to_numpy() & flags(table, "in_service", True)
        faults.rows(et, table, is_set & ~good, column, problem)


def _check_units(et: str, table: pd.DataFrame, faults: Faults) -> None:
    def require(column: str, good: Bools, problem: str) -> None:
        _require(et, table, faults, column, good, problem)

    for column in _FLAGS:
        require(column, np.isin(numbers(table, column), (0, 1)), "must be True or False, or NaN for not set")
    for column in (*_AMOUNTS, *_LIMITS):
        values = numbers(table, column)
        good = (values >= 0) & (np.isfinite(values) | (column in _LIMITS))
        require(column, good, "must be a number, zero or more, or NaN for not set")
    hours, output = numbers(table, "initial_hours"), numbers(table, "initial_p_mw")
    committable = flags(table, "committable", False)
    require(
        "initial_hours",
        np.abs(hours) > 0,
        "must be above zero for a unit that is on, and below for one that is off",
    )
    require("initial_p_mw", np.isfinite(output), "must be a finite number, or NaN for not set")
    require(
        "initial_p_mw",
        ~committable | ~(hours < 0) | (output == 0),
        "must be zero, since initial_hours says off",
    )
    if et in ("storage", "dcline"):
        require("committable", ~committable, f"a {et} cannot be committable")
        return
    require("committable", ~committable | dispatched(et, table), "needs controllable=True")
    held = held_gens(table) if et == "gen" else False
    ends = np.abs([numbers(table, "min_p_mw"), numbers(table, "max_p_mw")])
    require(
        "committable", ~committable | held | (ends < UNLIMITED_MW).all(axis=0), "needs min_p_mw and max_p_mw"
    )
    if et == "load":
        for column in ("startup_p_mw", "shutdown_p_mw"):
            require(column, ~committable, "is for units that generate; set NaN")


def ignored_columns(net: Net) -> list[str]:
    """What is set on a unit that is always on, and so has no effect."""
    found = []
    for et in UNIT_TABLES:
        table = net[et]
        if "committable" not in table.columns:
            found += [f"{et}.{column}" for column in _OF_COMMITMENT if (numbers(table, column) > 0).any()]
    return found


def _check_storage(table: pd.DataFrame, faults: Faults) -> None:
    table = table[dispatched("storage", table)]

    def require(column: str, good: Bools, problem: str) -> None:
        _require("storage", table, faults, column, good, problem)

    least, most = numbers(table, "min_e_mwh"), numbers(table, "max_e_mwh")
    require("max_e_mwh", most >= 0, "must be a number, zero or more")
    require(
        "min_e_mwh", np.isfinite(least) & ~(least > most), "must be a finite number, and at most max_e_mwh"
    )
    for column in ("charge_efficiency", "discharge_efficiency"):
        values = numbers(table, column)
        require(column, (values > 0) & (values <= 1), "must be a share in (0, 1], or NaN for no loss")
    for column in ("soc_percent", "end_soc_percent"):
        values = numbers(table, column)
        require(column, (values >= 0) & (values <= 100), "must be a number in [0, 100], or NaN for not set")
        require(column, np.isfinite(most), "needs a finite max_e_mwh")
    require(
        "soc_percent",
        ~(numbers(table, "soc_percent") / 100 * most < least * (1 - 1e-9)),
        "lies below min_e_mwh",
    )


def _check_start_table(net: Net, faults: Faults) -> None:
    table = net.get("startup_cost")
    if table is None:
        return
    if not isinstance(table, pd.DataFrame) or (len(table) and set(_START_COLUMNS) - set(table.columns)):
        faults.add(f"net.startup_cost must be a DataFrame with the columns {', '.join(_START_COLUMNS)}.")
    elif len(table):
        elements = numbers(table, "element")
        known = np.array(
            [et in UNIT_TABLES and index in net[et].index for et, index in zip(table.et, elements)]
        )
        faults.rows(
            "startup_cost", table, ~known, "element", "there is no such unit in the table that et names"
        )
        for column in _START_COLUMNS[2:]:
            values = numbers(table, column)
            bad = ~((values >= 0) & np.isfinite(values))
            faults.rows("startup_cost", table, bad, column, "must be a finite number, zero or more")
        repeated = table.duplicated(list(_START_COLUMNS[:3])).to_numpy()
        faults.rows(
            "startup_cost", table, repeated, "off_hours", "an earlier row is for the same unit and hours"
        )


class FleetTables:
    """The rows that are units, and in service in some step. Without a fault, they make the fleet."""

    def __init__(self, net: Net) -> None:
        self._net = net
        self._rows = {et: dispatched(et, net[et]) & flags(net[et], "in_service", True) for et in UNIT_TABLES}
        self._units = Elements(
            np.repeat(np.array(UNIT_TABLES, dtype=object), [rows.sum() for rows in self._rows.values()]),
            np.concatenate([net[et].index.to_numpy(dtype=np.int64)[rows] for et, rows in self._rows.items()]),
        )
        self._committable = self._column("committable", 0.0) != 0
        self._sign = np.where(np.isin(self._units.et, ("load", "storage")), -1.0, 1.0)
        self._stores = np.flatnonzero(self._units.et == "storage")

    def _column(self, name: str, default: float = np.nan) -> Floats:
        return np.concatenate(
            [numbers(self._net[et], name, default)[rows] for et, rows in self._rows.items()]
        )

    def _of_commitment(self, name: str, default: float) -> Floats:
        return np.where(self._committable, self._column(name, default), default)

    def fleet(self, faults: Faults) -> Fleet:
        up, min_down = self._column("ramp_mw_per_min", np.inf), self._of_commitment("min_down_hours", 0.0)
        start_hours, start_costs = self._start_costs(min_down, faults)
        may_hold = np.where(np.isin(self._units.et, GENERATING_TABLES), np.inf, 0.0)
        return Fleet(
            self._units.et,
            self._units.element,
            sign=self._sign,
            committable=self._committable,
            must_run=self._column("must_run", 0.0) != 0,
            start_hours=start_hours,
            start_costs=start_costs,
            stop_cost=self._of_commitment("shutdown_cost_eur", 0.0),
            min_up_hours=np.minimum(self._of_commitment("min_up_hours", 0.0), UNLIMITED_MW),
            min_down_hours=np.minimum(min_down, UNLIMITED_MW),
            ramp_up=60 * up,
            ramp_down=60 * or_default(self._column("ramp_down_mw_per_min"), up),
            startup_mw=self._of_commitment("startup_p_mw", np.inf),
            shutdown_mw=self._of_commitment("shutdown_p_mw", np.inf),
            max_reserve=or_default(self._column("max_reserve_mw"), may_hold),
        )

    def _start_costs(self, min_down: Floats, faults: Faults) -> tuple[Floats, Floats]:
        """Below a unit's first row of `startup_cost`, its `startup_cost_eur` holds, or else that row."""
        listed: dict[int, list[tuple[float, float]]] = {}
        table = self._net.get("startup_cost")
        if table is not None and len(table):
            for et, index, hours, cost in zip(
                table.et, *(numbers(table, name) for name in _START_COLUMNS[1:])
            ):
                for unit in self._units.positions.get((et, int(index)), ()):
                    listed.setdefault(unit, []).append((hours, cost))
        usual, width = self._column("startup_cost_eur"), 1 + max(map(len, listed.values()), default=0)
        hours, costs = np.full((len(usual), width), np.inf), np.tile(or_default(usual, 0.0)[:, None], width)
        hours[:, 0] = 0.0
        for unit, rows in listed.items():
            rows = [(0.0, min(rows)[1] if np.isnan(usual[unit]) else usual[unit]), *sorted(rows)]
            # No start comes sooner than the least time off allows.
            rows = rows[sum(since <= min_down[unit] + SAME_HOURS for since, _ in rows) - 1 :]
            hours[unit, 1 : len(rows)] = [since for since, _ in rows[1:]]
            costs[unit] = [cost for _, cost in rows + rows[-1:] * (width - len(rows))]
            if (np.diff(costs[unit]) < 0).any():
                faults.add(
                    f"net.startup_cost, {self._units.label(unit)}: a start must not get cheaper with the time off, "
                    "nor cost less than startup_cost_eur."
                )
        return hours, costs * self._committable[:, None]

    def _energy(self, percent: str) -> Floats:
        return (self._column(percent) / 100 * self._column("max_e_mwh"))[self._stores]

    def stores(self) -> Stores:
        def column(name: str, default: float) -> Floats:
            return self._column(name, default)[self._stores]

        least_end = or_default(
            or_default(self._energy("end_soc_percent"), self._energy("soc_percent")), -np.inf
        )
        return Stores(
            self._stores,
            column("min_e_mwh", 0.0),
            column("max_e_mwh", np.inf),
            least_end,
            np.full(len(self._stores), np.inf),
            column("charge_efficiency", 1.0),
            column("discharge_efficiency", 1.0),
        )

    def initial_state(self, floor: Floats) -> State:
        """`floor` is that of the first step."""
        hours, output = (
            self._of_commitment("initial_hours", np.nan),
            self._sign * self._column("initial_p_mw"),
        )
        return State(hours, output - floor * ~(hours < 0), output, self._energy("soc_percent"))
