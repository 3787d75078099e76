"""How the AC correction went, as columns of `res_risk` and as warnings."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..ac.loop import Corrected, diverged_states, reactive_overloads
from ..arrays import Floats
from ..errors import listing, warn
from ..grid.ppc import Net
from ..grid.tables import numbers
from ..labels import label
from .state import Tables

_VOLTAGE_ROUNDING = 1e-6


class Corrections:
    """Of one study, which in a schedule with windows has several."""

    def __init__(self) -> None:
        self._rounds = self._diverged_count = 0
        self._mismatch_mw: list[float] = []
        self._unsettled: list[str] = []
        self._diverged: list[str] = []
        self._reactive: list[str] = []
        self._warm_only: list[str] = []

    def add(self, corrected: Corrected, kept: int) -> None:
        """Only its first `kept` periods count."""
        self._rounds += corrected.rounds
        if corrected.unsettled:
            causes = "; ".join(corrected.unsettled)
            self._unsettled.append(
                f"{corrected.stopped} stopped the correction after {corrected.rounds} rounds: {causes}."
            )
        for replay in corrected.replays[:kept]:
            analysis, problem = replay.analysis, replay.period.security
            self._mismatch_mw.append(np.abs(replay.mismatch_mw).sum())
            if replay.warm_only and replay.state is not None:
                self._warm_only.append(
                    f"{replay.name}From its usual start, runpp does not reach the AC power flow of this plan."
                )
            if analysis is not None:
                self._diverged_count += len(analysis.diverged)
                self._diverged += [replay.name + diverged_states(analysis, problem)] * bool(analysis.diverged)
                self._reactive += [replay.name + reactive_overloads(analysis, problem)] * bool(
                    analysis.reactive
                )

    def report(self, net: Net, vm_pu: Floats) -> dict[str, Any]:
        """Warn, and return the columns. `vm_pu` has a row for each period, and a column for each bus."""
        for found, upshot in (
            (
                self._unsettled,
                "The plan has NOT settled: it may not hold in an AC power flow, and has no prices.",
            ),
            (self._warm_only, "It needs the plan's voltages as its start, as with init='results'."),
            (
                self._diverged,
                "The plan is NOT shown to be secure there, and keeps the limits of the DC model alone.",
            ),
            (self._reactive, "The plan pays for no more of such an overload than its active power."),
        ):
            if found:
                warn(
                    found[0]
                    + f" The like holds {len(found) - 1} more times." * (len(found) > 1)
                    + f" {upshot}"
                )
        return {
            "ac_settled": not self._unsettled,
            "ac_rounds": self._rounds,
            "ac_mismatch_mw": np.max(self._mismatch_mw),
            "ac_needs_start": bool(self._warm_only),
            "ac_diverged_outages": self._diverged_count,
            "voltage_violations": _warn_of_voltages(net, vm_pu),
        }

    def complete(self, tables: Tables, net: Net, hours: float) -> None:
        """For a schedule, whose steps last `hours`."""
        steps = tables["res_schedule_risk"]
        tables["res_risk"] = tables["res_risk"].assign(
            **self.report(net, numbers(tables["res_schedule_bus"], "vm_pu").reshape(len(steps), -1)),
            losses_mwh=hours * steps.losses_mw.sum(),
            loss_surplus=hours * steps.loss_surplus.sum(skipna=False),
        )


def _warn_of_voltages(net: Net, vm_pu: Floats) -> int:
    """Returns how many buses are out of their band in any period."""
    beyond = np.nan_to_num(
        np.fmax(numbers(net.bus, "min_vm_pu") - vm_pu, vm_pu - numbers(net.bus, "max_vm_pu"))
    )
    worst, period = beyond.max(axis=0), beyond.argmax(axis=0)
    outside = np.argsort(-worst, kind="stable")[: np.count_nonzero(worst > _VOLTAGE_ROUNDING)]
    if len(outside):
        named = listing(
            (
                f"{label(net, 'bus', net.bus.index[at])} ({vm_pu[period[at], at]:.4f} per unit)"
                for at in outside
            ),
            3,
        )
        warn(
            f"The voltage is out of its band at {named}. ac=True decides no voltages; check_ac lists them all."
        )
    return len(outside)
