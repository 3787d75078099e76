"""The net's own plan: its set points as a power flow reads them, which is not quite as `rundcopp` does."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints
from .costs import Costs
from .model import UNIT_TABLES, Elements
from .ppc import DCOPP_SWITCH_RX, POWER_FLOW_SWITCH_RX, Net
from .tables import dispatched, flags, held_gens, numbers, rows_of

PLAN_STUDIES = ("runriskassess", "runriskredispatch")
BID_COLUMNS = ("redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw")


@dataclass(frozen=True)
class GivenPlan:
    """Arrays are by unit, and positive into the grid."""

    output: Floats
    stated: Floats
    """The same before the slacks take the rest."""
    slack: Bools
    off: Bools
    """The committable units whose set point is zero."""
    least: Floats
    most: Floats
    """The limits that the net states, or infinity."""
    sgens_outside: Ints
    """The sgens that are no units, and whose set point is outside their limits."""
    bids: Costs | None = None
    """The cost of leaving the plan. None where it is held."""
    voll: float = 0.0
    """With bids, what prices the overloads of the plan as it is, if the study's own limits are hard."""

    def beyond(self, tolerance: float, above: Bools | bool = True, below: Bools | bool = True) -> Floats:
        """The MW by which each unit is above its range, or if negative, below."""
        mw = (
            np.maximum(self.output - self.most, 0.0) * above
            + np.minimum(self.output - self.least, 0.0) * below
        )
        return np.where(np.abs(mw) > tolerance, mw, 0.0)


def outside_limits(sgen: pd.DataFrame) -> Bools:
    """The fixed sgens that `rundcopp` would clip."""
    power, fixed = numbers(sgen, "p_mw"), ~dispatched("sgen", sgen) & flags(sgen, "in_service", True)
    return fixed & ((power < numbers(sgen, "min_p_mw")) | (power > numbers(sgen, "max_p_mw")))


def as_power_flow(net: Net) -> Net:
    """A net that shares the user's tables, but for those in which `rundcopp` would not read what `rundcpp` does."""
    read, gen, sgen = copy.copy(net), net.gen, net.sgen
    scaling = np.where(held_gens(gen), numbers(gen, "scaling", 1.0), 1.0)
    if (scaling != 1).any():
        read["gen"] = gen.assign(
            p_mw=numbers(gen, "p_mw") * scaling, scaling=np.where(scaling == 1, gen.scaling, 1.0)
        )
    if (clipped := outside_limits(sgen)).any():
        limits = {name: np.where(clipped, np.nan, numbers(sgen, name)) for name in ("min_p_mw", "max_p_mw")}
        read["sgen"] = sgen.assign(**limits)
    if len(net.dcline):
        read["dcline"] = _with_losses_of_power_flow(net.dcline)
    if (ohm := numbers(net.switch, "z_ohm", 0.0)).any():
        ohm *= np.hypot(1, DCOPP_SWITCH_RX) / np.hypot(1, POWER_FLOW_SWITCH_RX)
        read["switch"] = net.switch.drop(columns="given_z_ohm", errors="ignore").assign(z_ohm=ohm)
    return read


def of_own_plan(net: Net, study: str | None = None) -> bool:
    """Whether a study starts from the set points. By default it is the one whose results the net holds."""
    return (study or ("res_risk" in net and net.res_risk.study.iloc[0])) in PLAN_STUDIES


def as_read_by(net: Net, study: str | None = None) -> Net:
    return as_power_flow(net) if of_own_plan(net, study) else net


def _with_losses_of_power_flow(table: pd.DataFrame) -> pd.DataFrame:
    """A power flow takes `loss_percent` of what is sent, and `rundcopp` of what arrives."""
    kept, loss = 1 - numbers(table, "loss_percent", 0.0) / 100, numbers(table, "loss_mw", 0.0)
    # A line that may run both ways has the losses of its forward direction, so a backward plan needs them inverted.
    inverted = ~np.isnan(numbers(table, "min_p_mw")) & (numbers(table, "p_mw") <= 0)
    ratio = np.where(inverted, kept, 1 / kept)
    return table.drop(columns="given_loss_mw", errors="ignore").assign(
        loss_percent=100 * (ratio - 1), loss_mw=np.where(inverted, loss, loss * ratio)
    )


def planned_power(et: str, table: pd.DataFrame) -> Floats:
    """Each row's own power. A dcline's is what it takes at its from bus, and an ext_grid has none."""
    if et == "ext_grid":
        return np.zeros(len(table))
    power = numbers(table, "p_mw")
    if et == "dcline":
        arriving = -power * (1 - numbers(table, "loss_percent", 0.0) / 100) - numbers(table, "loss_mw", 0.0)
        return np.where(power > 0, power, -arriving)
    return power * numbers(table, "scaling", 1.0)


class UnitRows:
    """Reads the tables of some elements as one array."""

    def __init__(self, net: Net, elements: Elements) -> None:
        self._net, self._count = net, len(elements)
        places = {et: np.flatnonzero(elements.et == et) for et in UNIT_TABLES if len(net[et])}
        self.rows = {
            et: (at, rows_of(net[et].index, elements.element[at])) for et, at in places.items() if len(at)
        }
        """By table: positions among the elements, and among its rows."""

    def column(self, name: str, default: float = np.nan) -> Floats:
        values = np.full(self._count, default)
        for et, (at, rows) in self.rows.items():
            values[at] = numbers(self._net[et], name, default)[rows]
        return values

    def power(self) -> Floats:
        values = np.zeros(self._count)
        for et, (at, rows) in self.rows.items():
            values[at] = planned_power(et, self._net[et])[rows]
        return values

    def held_gens(self) -> Bools:
        held = np.zeros(self._count, dtype=bool)
        if "gen" in self.rows:
            at, rows = self.rows["gen"]
            held[at] = held_gens(self._net.gen)[rows]
        return held
