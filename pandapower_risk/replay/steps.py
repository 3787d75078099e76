"""A solved schedule, read one column or one step at a time."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..ac.network import AcNetwork, OperatingPoint
from ..ac.power_flow import operable_power_flow
from ..arrays import Floats
from ..checks.faults import suggestion
from ..cvar import tail_weights
from ..errors import InputError
from ..grid.extract import convert_again
from ..grid.model import Elements
from ..grid.ppc import Net
from ..grid.set_points import of_own_plan
from ..grid.shifters import turns_to, with_turns
from ..grid.tables import BUS_COLUMNS, flag_column, flags, numbers, write
from ..io.varying import quantity_of
from ..results.columns import Columns, Rows, columns_of
from ..results.fingerprint import fingerprint
from ..results.period import COUNTS, period_tables
from ..results.plain import PLAIN_COLUMNS
from ..results.power_flow import power_flow_columns
from ..results.state import STEP_TABLES, Tables, clear_results, further_tables, solved_schedule, step_tables
from ..studies.schedule_steps import SWITCHED_OFF, back_in_service

# The tables that have one row for each step and element.
_WIDE = ("unit", "bus", "branch", "settlement", "uncertainty")
# What a schedule that an earlier release saved does not hold.
_ADDED_LATER: Rows = {
    "branch": {"worst_drastic_loading_percent": np.nan, "worst_drastic_contingency": -1},
    "settlement": {"lost_opportunity_eur": np.nan},
}
_KEYS = ("step", "et", "element", "bus")


def require_unchanged_schedule(net: Net) -> None:
    gone = set(net.res_schedule_profile.et.unique()) - set(net)
    if gone or net.res_risk.fingerprint.iloc[0] != fingerprint(net):
        raise InputError(
            "The net has changed since the study, in its elements or their limits. Run it again."
        )


def schedule_table(net: Net, column: str = "p_mw", et: str | None = None) -> pd.DataFrame:
    """One column of a schedule's results, with a row for each step and a column for each element.

    Parameters
    ----------
    net : pandapowerNet
        Solved by `runriskschedule`.
    column : str
        Of `res_schedule`, such as "p_mw", "on" or "e_mwh", or of its tables for buses, branches, the
        settlement and the uncertain elements, such as "lam_p" or "loading_percent".
    et : str, optional
        The table of the elements, such as "gen" or "line". The columns are then its indices, as in a profile.
        By default they are pairs of table and index, and "p_mw" is that of the units.

    Returns
    -------
    DataFrame
    """
    net = solved_schedule(net)
    tables = [net[STEP_TABLES[name]] for name in _WIDE if STEP_TABLES[name] in net]
    having = [table for table in tables if column in table.columns and column not in _KEYS]
    if not having:
        known = [name for table in tables for name in table.columns if name not in _KEYS]
        raise InputError(
            f"The schedule has no column {column!r} for its elements.{suggestion(column, known)}"
        )
    for table in having:
        if "bus" in table.columns and et in (None, "bus"):
            return _wide(net, table, ["bus"], column)
        if "et" in table.columns and et is None:
            return _wide(net, table, ["et", "element"], column)
        if "et" in table.columns and (table.et == et).any():
            return _wide(net, table[table.et == et], ["element"], column)
    raise InputError(
        f"The schedule has no {column} of any {et!r}. Elements that are fixed keep their profile."
    )


def _wide(net: Net, table: pd.DataFrame, keys: list[str], column: str) -> pd.DataFrame:
    """A trafo3w shows its first winding's flow, and else its highest value."""
    groups = table.groupby(["step", *keys], sort=False)[column]
    wide = (groups.first() if column == "p_mw" else groups.max()).unstack(keys)
    order = table[keys].drop_duplicates().set_index(keys).index
    return wide.reindex(index=pd.Index(net.res_schedule_risk.step), columns=order)


def step_position(net: Net, step: Any) -> int:
    """By label; or by position, where the labels are not numbers."""
    steps = pd.Index(net.res_schedule_risk.step)
    if (
        isinstance(step, int | np.integer)
        and steps.dtype.kind not in "iu"
        and -len(steps) <= step < len(steps)
    ):
        return int(step) % len(steps)
    try:
        position = steps.get_loc(pd.Timestamp(step) if steps.dtype.kind == "M" and steps.tz is None else step)
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        position = None
    if not isinstance(position, int | np.integer):
        raise InputError(f"The schedule has no step {step!r}. Its steps run from {steps[0]} to {steps[-1]}.")
    return int(position)


def step_net(net: Net, step: Any) -> Net:
    """One step of a schedule as a net of its own, with the tables that `runrsced` would have written.

    It has that step's profile values, and the units that are off are out of service. `apply_dispatch`,
    `check_ac`, `summary` and the plots take it like any solved net.

    Parameters
    ----------
    net : pandapowerNet
        Solved by `runriskschedule`. It is left as it is.
    step : label or int
        As in the column `step`. Where steps are labelled by time, a whole number is a position.

    Returns
    -------
    pandapowerNet
    """
    net = solved_schedule(net)
    require_unchanged_schedule(net)
    position = step_position(net, step)
    label = net.res_schedule_risk.step.iloc[position]
    stored = {name: _rows_at(net[table], label) for name, table in step_tables(net).items()}
    one = copy.copy(net)
    clear_results(one)
    one = copy.deepcopy(one)
    one.update(back_in_service(one))
    _set_inputs(one, stored["profile"], stored["unit"])
    rows = {name: columns_of(table) for name, table in stored.items()}
    if "uncertainty" in stored and not len(stored["uncertainty"]):
        rows = {name: rows[name] for name in rows if name not in ("policy", "uncertainty", "cost_quantile")}
    rows["bus"] = columns_of(stored["bus"].set_index("bus").reindex(one.bus.index))
    own, whole = stored["risk"].to_dict("records")[0], net.res_risk.to_dict("records")[0]
    rows["contingency"] = _all_outages(net, position, rows["contingency"], own["nominal_cost"])
    rows["risk"] = (
        {name: value for name, value in whole.items() if name not in ("steps", "make_whole_eur")}
        | own
        | dict.fromkeys(("lower_bound", "gap", *COUNTS[1:], *PLAIN_COLUMNS), np.nan)
        | {"study": whole["study"] if of_own_plan(net) else "runrsced", "fingerprint": fingerprint(one)}
    )
    for name, unknown in _ADDED_LATER.items():
        rows[name] |= {
            column: np.full(len(stored[name]), value)
            for column, value in unknown.items()
            if column not in rows[name]
        }
    tables = period_tables(one, _power_flow(one, stored, whole["study"]), rows)
    tables["res_risk"]["plugin_tables"] = further_tables(tables)
    tables["res_risk"]["step"] = net.res_schedule_risk.step.array[[position]]
    tables["res_convergence"] = pd.DataFrame(columns=["lower_bound", "upper_bound", "seconds"], dtype=float)
    one.update(tables, res_cost=float(own["cvar"]), OPF_converged=True)
    return one


def adopt_step(net: Net, one: Net) -> None:
    """Give a schedule's net the element tables of one of its steps. Any other step can still be taken after it."""
    for et in ("bus", "poly_cost", *BUS_COLUMNS, *net.res_schedule_profile.et.unique()):
        net[et] = one[et]
    net.res_risk["fingerprint"] = fingerprint(net)


def _rows_at(table: pd.DataFrame, label: Any) -> pd.DataFrame:
    here = table[table.step == label] if len(table) else table
    return here.drop(columns="step").reset_index(drop=True)


def _write(table: pd.DataFrame, column: str, elements: pd.Series, values: pd.Series) -> None:
    new = pd.Series(values.to_numpy(), elements.to_numpy()).reindex(table.index)
    write(table, column, new.notna().to_numpy(), new.dropna().to_numpy())


def _set_inputs(net: Net, profiles: pd.DataFrame, units: pd.DataFrame) -> None:
    for (et, column), profile in profiles.groupby(["et", "column"]):
        # JSON has no infinity, so a limit that was lifted may have come back as NaN.
        quantity = quantity_of((et, column))
        _write(net[et], column, profile.element, profile.value.fillna(quantity.unlimited or np.nan))
        if quantity.flag:
            net[et][column] = flags(net[et], column, True)
    for et, off in units[~units.on.astype(bool)].groupby("et"):
        live, is_off = flags(net[et], "in_service", True), net[et].index.isin(off.element)
        net[et][SWITCHED_OFF], net[et]["in_service"] = flag_column(live & is_off), live & ~is_off
    if len(net.controller):
        net.controller["in_service"] = False


def _of_elements(table: pd.DataFrame, column: str, elements: Elements) -> Floats:
    values = dict(zip(zip(table.et, table.element), numbers(table, column)))
    return np.array([values.get(key, 0.0) for key in zip(elements.et, elements.element)])


def _power_flow(net: Net, stored: Tables, study: str) -> Rows:
    """Of the step's dispatch, with the shifters at their decided angles. After `ac=True` it is an AC power flow."""
    conversion = convert_again(net, study)
    grid, branches = conversion.grid, stored["branch"]
    output = grid.units.sign * _of_elements(stored["unit"], "p_mw", grid.units)
    if (sources := stored.get("uncertainty")) is not None:
        mean = sources.assign(error=numbers(sources, "forecast_mw") - numbers(sources, "set_point_mw"))
        output += _of_elements(mean, "error", grid.units)
        injection = grid.fixed.injection + grid.fixed.sign * _of_elements(mean, "error", grid.fixed)
        grid = grid.with_fixed(replace(grid.fixed, injection=injection))
    conversion, turns, state = replace(conversion, grid=grid), {}, None
    if "shift_degree" in branches:
        turns = turns_to(grid, branches.set_index("element").shift_degree)
    if "ac_mismatch_mw" in stored["risk"]:
        point = replace(OperatingPoint.of(grid, output), turns=turns)
        state, _ = operable_power_flow(AcNetwork(net, conversion, {}), point)
    return power_flow_columns(net, conversion, with_turns(grid, turns), output, state)


def _all_outages(net: Net, position: int, acting: Columns, nominal_cost: float) -> Columns:
    """`res_schedule_outage` lists the outages whenever they change, and those that need no action cost nothing more."""
    since = pd.Index(net.res_schedule_risk.step).get_indexer(net.res_schedule_outage.step)
    listed = net.res_schedule_outage[since == since[since <= position].max(initial=0)]
    modelled = np.where(listed.status == "modelled", 1.0, np.nan)
    idle = columns_of(listed) | {
        "status": listed.status.replace("modelled", "secure").to_numpy(),
        "cost": modelled * nominal_cost,
        "shed_mw": 0 * modelled,
        **dict.fromkeys(("overload_mw", "imbalance_mw"), 0 * modelled),
    }
    at, columns = acting.pop("contingency").astype(np.int64), {}
    for name, values in acting.items():
        columns[name] = idle.get(name, np.nan * modelled).copy()
        columns[name][at] = values
    costs, chances = np.append(nominal_cost, np.nan_to_num(columns["cost"])), columns["probability"]
    chances = np.append(max(1 - chances.sum(), 0), chances)
    return columns | {"risk_weight": tail_weights(costs, chances, float(net.res_risk.alpha.iloc[0]))[1:]}
