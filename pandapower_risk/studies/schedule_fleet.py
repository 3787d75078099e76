"""The columns that join a schedule's steps, as arrays."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import Floats, or_default
from ..checks.faults import Faults
from ..checks.fleet import START_COLUMNS
from ..grid.model import UNIT_TABLES, Elements
from ..grid.ppc import Net
from ..grid.tables import UNLIMITED_MW, dispatched, flags, numbers
from ..model.horizon import SAME_HOURS, Fleet, State, Stores


class FleetTables:
    """The rows that are units, and in service in some step. Without a fault, they make the fleet."""

    def __init__(self, net: Net, stores: pd.Index | None = None) -> None:
        """`stores` are the rows of storage whose energy is carried from step to step. By default all are."""
        self._net = net
        self._rows = {et: dispatched(et, net[et]) & flags(net[et], "in_service", True) for et in UNIT_TABLES}
        self._units = Elements(
            np.repeat(np.array(UNIT_TABLES, dtype=object), [rows.sum() for rows in self._rows.values()]),
            np.concatenate([net[et].index.to_numpy(dtype=np.int64)[rows] for et, rows in self._rows.items()]),
        )
        self._committable = self._column("committable", 0.0) != 0
        self._sign = np.where(np.isin(self._units.et, ("load", "storage")), -1.0, 1.0)
        self._stores = np.flatnonzero(self._units.et == "storage")
        if stores is not None:
            self._stores = self._stores[np.isin(self._units.element[self._stores], stores)]

    def _column(self, name: str, default: float = np.nan) -> Floats:
        return np.concatenate(
            [numbers(self._net[et], name, default)[rows] for et, rows in self._rows.items()]
        )

    def _of_commitment(self, name: str, default: float) -> Floats:
        return np.where(self._committable, self._column(name, default), default)

    def fleet(self, faults: Faults) -> Fleet:
        up, min_down = self._column("ramp_mw_per_min", np.inf), self._of_commitment("min_down_hours", 0.0)
        start_hours, start_costs = self._start_costs(min_down, faults)
        return Fleet(
            self._units.et,
            self._units.element,
            sign=self._sign,
            committable=self._committable,
            must_run=self._column("must_run", 0.0) != 0,
            fast_start=self._of_commitment("fast_start", 0.0) != 0,
            start_hours=start_hours,
            start_costs=start_costs,
            stop_cost=self._of_commitment("shutdown_cost_eur", 0.0),
            min_up_hours=np.minimum(self._of_commitment("min_up_hours", 0.0), UNLIMITED_MW),
            min_down_hours=np.minimum(min_down, UNLIMITED_MW),
            ramp_up=60 * up,
            ramp_down=60 * or_default(self._column("ramp_down_mw_per_min"), up),
            startup_mw=self._of_commitment("startup_p_mw", np.inf),
            shutdown_mw=self._of_commitment("shutdown_p_mw", np.inf),
        )

    def _start_costs(self, min_down: Floats, faults: Faults) -> tuple[Floats, Floats]:
        """Below a unit's first row of `startup_cost`, its `startup_cost_eur` holds, or else that row."""
        listed: dict[int, list[tuple[float, float]]] = {}
        table = self._net.get("startup_cost")
        if table is not None and len(table):
            for et, index, hours, cost in zip(
                table.et, *(numbers(table, name) for name in START_COLUMNS[1:])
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
        """`floor` is that of the first step. An output alone tells whether a unit was on, for a long time."""
        output = self._sign * self._column("initial_p_mw")
        implied = np.where(np.isnan(output), np.nan, np.where(output == 0, -np.inf, np.inf))
        hours = np.where(self._committable, or_default(self._column("initial_hours"), implied), np.nan)
        return State(hours, output - floor * ~(hours < 0), output, self._energy("soc_percent"))
