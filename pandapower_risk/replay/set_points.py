"""The solution as set points."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Bools
from ..errors import InputError, listing, warn
from ..grid.model import BRANCH_TABLES, UNIT_TABLES
from ..grid.ppc import Net, PowerFlowCase
from ..grid.tables import (
    BUS_COLUMNS,
    dispatched,
    fill_unset,
    flags,
    held_gens,
    make_plain,
    numbers,
    override,
    set_point,
    write,
)
from ..grid.taps import ideal_taps
from ..labels import labels_of
from ..results.state import solved_study
from .references import ADDED_REFERENCE, match_switches, restore_switches, set_references
from .steps import adopt_step, step_net

# The sign of a dcline's p_mw is its direction, which an idle one must keep.
_IDLE_MW = 1e-12
_SAME_DEGREE = 1e-11


def apply_dispatch(net: Net, step: Any = None) -> None:
    """Write the nominal solution into the set points, so that `rundcpp` gives the study's flows.

    After `ac=True` it is `runpp` that gives them. This sets `p_mw` of the units in service and of the uncertain
    elements (their forecast), allowing for `scaling`, and `va_degree` of the ext_grids. A phase shifter gets its
    nearest tap, and the rest of its angle in `shift_degree`. Whatever else a power flow needs, such as a slack in
    an island that has none, is changed with a warning. A new study of the net gives the same result.

    Parameters
    ----------
    net : pandapowerNet
        Solved by one of the studies.
    step : label or int, optional
        Of a schedule: the step to apply, as in `step_net`. The net also gets that step's profile values, and the
        units that are off go out of service, which a new study would see.
    """
    if step is None:
        _apply(net)
        _set_start(net)
    else:
        one = step_net(net, step)
        _apply(one)
        adopt_step(net, one)


def _apply(net: Net) -> None:
    require_unchanged(as_studied(net))
    for et in ("bus", *BUS_COLUMNS):
        make_plain(net[et])
        fill_unset(et, net[et])
    for et in ("gen", "sgen", "load", "storage"):
        _set_powers(net, et)
    if len(net.dcline):
        _set_dclines(net)
    if "shift_degree" in net.res_trafo:
        _set_shifters(net)
    case = PowerFlowCase(net)
    set_references(net, case)
    if "ac_rounds" in net.res_risk:
        restore_switches(net)
    else:
        match_switches(net, case)


def _set_start(net: Net) -> None:
    options = net.get("user_pf_options", {})
    if net.res_risk.iloc[0].get("ac_needs_start") and "init" not in options:
        # A new dict, since a net may share this one with its shallow copies.
        net["user_pf_options"] = options | {"init": "results"}
        warn(
            "user_pf_options now has init='results': runpp reaches this plan's voltages only from the study's."
        )


def as_studied(net: Net) -> Net:
    """A net that shares the tables of a solved one, less any ext_grid that `apply_dispatch` added."""
    solved_study(net)
    studied, sources = copy.copy(net), net.ext_grid
    if "name" in sources:
        studied["ext_grid"] = sources[
            sources.index.isin(net.res_ext_grid.index) | ~sources.name.isin([ADDED_REFERENCE])
        ]
    return studied


def require_unchanged(net: Net) -> None:
    tables = [et for et in (*BRANCH_TABLES, *UNIT_TABLES) if len(net[et]) or len(net[f"res_{et}"])]
    changed = [et for et in tables if net[et].index.tolist() != net[f"res_{et}"].index.tolist()]
    changed += ["bus"] * (len(net.bus) != len(net.res_bus))
    for et in sorted({"gen", "load", "sgen", "storage"} & set(tables) - set(changed)):
        table = net[et]
        power = numbers(table, "p_mw") if et == "gen" else set_point(et, table)
        power = np.where(flags(table, "in_service", True), power, 0.0)
        fixed = ~_decided(net, et) & _energised(net, table.bus)
        if not np.allclose(power[fixed], _solved(net, et, "p_mw")[fixed]):
            changed.append(et)
    if changed:
        raise InputError(f"The net has changed since the study, in {listing(changed)}. Run it again.")


def _solved(net: Net, et: str, column: str) -> np.ndarray:
    return numbers(net[f"res_{et}"], column)


def _energised(net: Net, buses: pd.Series) -> Bools:
    return ~np.isnan(net.res_bus.va_degree.reindex(buses.to_numpy(dtype=np.int64)).to_numpy(dtype=float))


def _decided(net: Net, et: str) -> Bools:
    """The rows whose power the study chose or forecast."""
    table = net[et]
    rows = ~held_gens(table) if et == "gen" else dispatched(et, table)
    if "res_uncertainty" in net:
        rows = rows | table.index.isin(net.res_uncertainty.element[net.res_uncertainty.et == et])
    return rows


def _set_powers(net: Net, et: str) -> None:
    table = net[et]
    if not len(table):
        return
    live = flags(table, "in_service", True) & _energised(net, table.bus)
    decided, power, scaling = _decided(net, et), _solved(net, et, "p_mw"), numbers(table, "scaling", 1.0)
    # A study ignores the scaling of a gen that it holds, and a power flow would not.
    unscaled = live & np.where(decided, scaling == 0, et == "gen")
    write(table, "scaling", unscaled, 1.0)
    scaling[unscaled] = 1.0
    # Beside the decided rows, this writes the sgens that the study clipped.
    rows = live & (decided | ~np.isclose(numbers(table, "p_mw") * scaling, power, rtol=1e-12, atol=1e-12))
    write(table, "p_mw", rows, power[rows] / scaling[rows])


def _set_shifters(net: Net) -> None:
    table, decided, position = (
        net.trafo,
        _solved(net, "trafo", "shift_degree"),
        _solved(net, "trafo", "tap_pos"),
    )
    for taps in ideal_taps(table):
        rows = taps.present & ~np.isnan(position)
        write(table, f"{taps.prefix}_pos", rows, position[rows])
    # What the taps cannot reach goes into shift_degree.
    branches = PowerFlowCase(net).branches()
    rest = decided - np.degrees(branches.shift_radian[branches.et == "trafo"])
    rows = np.abs(rest) > _SAME_DEGREE
    if rows.any():
        override(table, "shift_degree", rows, (numbers(table, "shift_degree") + rest)[rows])


def _set_dclines(net: Net) -> None:
    table = net.dcline
    live = flags(table, "in_service", True)
    ends = _energised(net, table.from_bus), _energised(net, table.to_bus)
    stranded = live & (ends[0] != ends[1])
    if stranded.any():
        table.loc[stranded, "in_service"] = False
        warn(
            f"{labels_of(net, 'dcline', table.index[stranded])} ends at a bus out of service, and is now out of "
            "service too, since a power flow would feed it all the same."
        )
    rows = live & ends[0] & ends[1]
    at_start, at_end = _solved(net, "dcline", "p_from_mw"), _solved(net, "dcline", "p_to_mw")
    one_way = np.isnan(numbers(table, "min_p_mw"))
    forward = np.where(one_way, numbers(table, "p_mw") > 0, at_start >= np.minimum(at_end, _IDLE_MW))
    sent = np.maximum(np.where(forward, at_start, at_end), _IDLE_MW)
    write(table, "p_mw", rows, np.where(forward, sent, -sent)[rows])
    # A power flow takes loss_percent of what is sent, and rundcopp of what arrives.
    loss = at_start + at_end - sent * numbers(table, "loss_percent") / 100
    rows &= ~np.isclose(loss, numbers(table, "loss_mw"), rtol=0, atol=1e-9)
    if rows.any():
        override(table, "loss_mw", rows, loss[rows])
        warn(
            f"{labels_of(net, 'dcline', table.index[rows])}: a power flow has another loss formula than the study, so "
            "loss_mw now makes up the difference. given_loss_mw keeps your value, which studies go on using."
        )
