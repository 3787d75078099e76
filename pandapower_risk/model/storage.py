"""The storage part: the energy that each store carries from step to step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..grid.violations import Violation, violation
from .horizon import Horizon
from .parts import HorizonPart, Model, Values
from .rows import add_columns, add_rows, earlier, values_of

# Of the typical price. A trace of a fee keeps a store from wasting energy that is free anyway.
_FEE_SHARE = 1e-8


@dataclass(frozen=True)
class Cycle:
    """By step and store. `energy` is that at the end of the step."""

    charge: Floats
    discharge: Floats
    energy: Floats


class Storage(HorizonPart):
    """A lossy store could waste energy by charging and discharging at once, until it is given directions."""

    def __init__(self, model: Model, horizon: Horizon, output: Ints) -> None:
        super().__init__(model)
        self.horizon, stores, lp = horizon, horizon.stores, self.lp
        live, span = horizon.live[:, stores.members], (stores.most - stores.least) / horizon.hours
        self._most_in = np.clip(-horizon.lower[:, stores.members], 0.0, span / stores.charge_efficiency)
        self._most_out = np.clip(horizon.upper[:, stores.members], 0.0, span * stores.discharge_efficiency)
        fee = _FEE_SHARE * horizon.steps[0].grid.price_scale * stores.lossy
        self.charge = add_columns(lp, live, upper=self._most_in, cost=fee)
        self.discharge = add_columns(lp, live, upper=self._most_out)
        add_rows(
            lp, live, [(output[:, stores.members], 1.0), (self.charge, 1.0), (self.discharge, -1.0)], 0.0, 0.0
        )

        every = np.ones(live.shape, dtype=bool)
        self.energy = add_columns(lp, every, stores.least, stores.most)
        is_free = np.isnan(horizon.initial.energy)
        before = earlier(self.energy, np.where(is_free, self.energy[-1], -1))
        # With one step, a free level is its own predecessor.
        changes = 1.0 * (before != self.energy)
        gain = [
            (self.charge, -horizon.hours * stores.charge_efficiency),
            (self.discharge, horizon.hours / stores.discharge_efficiency),
        ]
        initial = earlier(np.zeros(live.shape), np.nan_to_num(horizon.initial.energy))
        self.balance_rows = add_rows(
            lp, every, [(self.energy, changes), (before, -changes), *gain], initial, initial
        )
        end_rows = add_rows(lp, every[0], [(self.energy[-1], 1.0)], stores.least_end, stores.most_end)
        model.limit(self.balance_rows, self._overdrawn, weight=1e4 / horizon.hours)
        model.limit(end_rows, self._missed_end, weight=0.5 / horizon.hours)

    def _overdrawn(self, mwh: float, side: int, at: int, store: int) -> Violation:
        horizon, unit, mw = self.horizon, self.horizon.stores.members[store], mwh / self.horizon.hours
        text = f"{horizon.fleet.label(unit)} is made to {('give', 'take')[side]} {mw:.6g} MW more than its level allows"
        return violation("energy", horizon.fleet.key(unit), mw, text, step=horizon.steps[at].label)

    def _missed_end(self, mwh: float, side: int, store: int) -> Violation:
        horizon, unit = self.horizon, self.horizon.stores.members[store]
        missed = ("above its first level", "below its end_soc_percent")[side]
        text = f"{horizon.fleet.label(unit)} ends {mwh:.6g} MWh {missed}"
        return violation(
            "end_soc", horizon.fleet.key(unit), mwh / horizon.hours, text, step=horizon.steps[-1].label
        )

    def decide_directions(self) -> Ints:
        """Columns that are `lp.unit` where a lossy store may charge, and zero where it may discharge."""
        lp, whole = self.lp, self.lp.unit
        where = self.horizon.stores.lossy & (self._most_in > 0) & (self._most_out > 0)
        charging = add_columns(lp, where, upper=whole)
        add_rows(lp, where, [(self.charge, 1.0), (charging, -self._most_in / whole)], upper=0.0)
        add_rows(lp, where, [(self.discharge, 1.0), (charging, self._most_out / whole)], upper=self._most_out)
        return charging

    def direct(self, where: Bools, charging: Bools) -> None:
        self.lp.set_bounds(np.where(charging, self.discharge, self.charge)[where], 0.0, 0.0)

    def values(self) -> Values:
        """As `Cycle` has them."""
        stores, x = self.horizon.stores, self.lp.x
        energy = np.clip(values_of(self.energy, x), stores.least, stores.most)
        return {
            "charge": values_of(self.charge, x),
            "discharge": values_of(self.discharge, x),
            "energy": energy,
        }

    def wasting(self, values: Values) -> Bools:
        return self.horizon.stores.lossy & (
            np.minimum(values["charge"], values["discharge"]) > self.horizon.tolerance_mw
        )

    def prices(self) -> Values:
        """What one more MWh in each store would save."""
        return {"stored": 0.0 - self.horizon.hours * values_of(self.balance_rows, self.lp.duals)}
