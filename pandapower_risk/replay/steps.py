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
from ..grid.extract import Conversion, convert_again
from ..grid.model import BRANCH_TABLES, Elements
from ..grid.ppc import Net
from ..grid.prices import Prices
from ..grid.shifters import turns_to
from ..grid.tables import BUS_COLUMNS, flag_column, flags, numbers, write
from ..io.varying import VARYING
from ..results.ac import set_power_flow
from ..results.fingerprint import fingerprint
from ..results.nominal import nominal_tables
from ..results.state import Tables, clear_results, solved_schedule
from ..studies.schedule_steps import SWITCHED_OFF, back_in_service

# The tables that have one row for each step and element, by what their rows are of.
_WIDE = {
    "unit": "res_schedule",
    "bus": "res_schedule_bus",
    "branch": "res_schedule_branch",
    "settlement": "res_schedule_settlement",
    "uncertainty": "res_schedule_uncertainty",
}
_KEYS = ("step", "et", "element", "bus")


def require_unchanged_schedule(net: Net) -> None:
    if net.res_risk.fingerprint.iloc[0] != fingerprint(net):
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
    tables = [net[name] for name in _WIDE.values() if name in net]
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
    rows = {
        name: _rows_at(net[name], label) for name in net if name.startswith("res_") and _has_steps(net[name])
    }
    one = copy.copy(net)
    clear_results(one)
    one = copy.deepcopy(one)
    one.update(back_in_service(one))
    _set_inputs(one, rows)
    tables = _nominal_tables(one, rows) | _outage_tables(net, position, rows)
    for name in ("recourse", "binding", "settlement", "policy", "uncertainty"):
        if f"res_schedule_{name}" in rows and (
            len(rows[f"res_schedule_{name}"]) or name in ("recourse", "binding")
        ):
            tables[f"res_{name}"] = rows[f"res_schedule_{name}"]
    own = rows["res_schedule_risk"].assign(study="runrsced", step=label, lower_bound=np.nan, gap=np.nan)
    whole = net.res_risk.drop(
        columns=[*own.columns, "steps", "make_whole_eur", "plain_cost"], errors="ignore"
    )
    tables["res_risk"] = pd.concat([own, whole.reset_index(drop=True)], axis=1).assign(
        fingerprint=fingerprint(one),
        plugin_tables="",
        merchandising_surplus=-tables["res_settlement"].total_eur.sum(skipna=False),
    )
    one.update(tables, res_constraint=rows["res_constraint"], res_cost=float(own.cvar[0]), OPF_converged=True)
    return one


def adopt_step(net: Net, one: Net) -> None:
    """Give a schedule's net the element tables of one of its steps. Any other step can still be taken after it."""
    for et in ("bus", "poly_cost", *BUS_COLUMNS):
        net[et] = one[et]
    net.res_risk["fingerprint"] = fingerprint(net)


def _has_steps(table: Any) -> bool:
    return isinstance(table, pd.DataFrame) and "step" in table.columns


def _rows_at(table: pd.DataFrame, label: Any) -> pd.DataFrame:
    here = table[table.step == label] if len(table) else table
    return here.drop(columns="step").reset_index(drop=True)


def _write(table: pd.DataFrame, column: str, elements: pd.Series, values: pd.Series) -> None:
    new = pd.Series(values.to_numpy(), elements.to_numpy()).reindex(table.index)
    write(table, column, new.notna().to_numpy(), new.dropna().to_numpy())


def _set_inputs(net: Net, rows: Tables) -> None:
    for (et, column), profile in rows["res_schedule_profile"].groupby(["et", "column"]):
        # JSON has no infinity, so a limit that was lifted may have come back as NaN.
        _write(
            net[et], column, profile.element, profile.value.fillna(VARYING[et, column].unlimited or np.nan)
        )
        if VARYING[et, column].flag:
            net[et][column] = flags(net[et], column, True)
    units = rows["res_schedule"]
    for et, off in units[~units.on.astype(bool)].groupby("et"):
        live, is_off = flags(net[et], "in_service", True), net[et].index.isin(off.element)
        net[et][SWITCHED_OFF], net[et]["in_service"] = flag_column(live & is_off), live & ~is_off
    if len(net.controller):
        net.controller["in_service"] = False


def _of_elements(table: pd.DataFrame, column: str, elements: Elements) -> Floats:
    values = dict(zip(zip(table.et, table.element), numbers(table, column)))
    return np.array([values.get(key, 0.0) for key in zip(elements.et, elements.element)])


def _nominal_tables(net: Net, rows: Tables) -> Tables:
    conversion = convert_again(net)
    grid = conversion.grid
    output = grid.units.sign * _of_elements(rows["res_schedule"], "p_mw", grid.units)
    if "res_schedule_uncertainty" in rows:
        sources = rows["res_schedule_uncertainty"]
        mean = sources.assign(error=numbers(sources, "forecast_mw") - numbers(sources, "set_point_mw"))
        output += _of_elements(mean, "error", grid.units)
        injection = grid.fixed.injection + grid.fixed.sign * _of_elements(mean, "error", grid.fixed)
        grid = grid.with_fixed(replace(grid.fixed, injection=injection))
    tables = _power_flow_tables(net, replace(conversion, grid=grid), output, rows)
    prices = rows["res_schedule_bus"].set_index("bus")
    tables["res_bus"][prices.columns] = prices
    if "res_schedule_uncertainty" in rows:
        for et in ("sgen", "load"):
            tables[f"res_{et}"]["lam_reserve"] = sources[sources.et == et].set_index("element").lam_reserve
    branches = rows["res_schedule_branch"].sort_values("worst_loading_percent", na_position="first")
    for et in BRANCH_TABLES:
        own, table = branches[branches.et == et].groupby("element"), tables[f"res_{et}"]
        table["mu"] = own.mu.sum(min_count=1).reindex(table.index, fill_value=0.0)
        for column in branches.columns.intersection(["cvar_loading_percent", "violation_probability"]):
            table[column] = own[column].max()
        table["worst_loading_percent"] = own.worst_loading_percent.last()
        table["worst_contingency"] = own.worst_contingency.last().reindex(table.index, fill_value=-1)
    return tables


def _power_flow_tables(net: Net, conversion: Conversion, output: Floats, rows: Tables) -> Tables:
    """With the shifters at their decided angles, and after `ac=True` of an AC power flow."""
    grid, branches = conversion.grid, rows["res_schedule_branch"]
    angles = branches[branches.et == "trafo"].set_index("element").filter(["shift_degree", "tap_pos"])
    turns = turns_to(grid, angles.shift_degree) if "shift_degree" in angles else {}
    shift_flow = grid.branches.shift_flow.copy()
    shift_flow[list(turns)] -= grid.network.susceptance[list(turns)] * np.radians(list(turns.values()))
    turned = replace(grid, branches=replace(grid.branches, shift_flow=shift_flow))
    tables = nominal_tables(
        net, conversion, turned, output, Prices.unknown(grid), np.zeros(len(grid.branches))
    )
    tables["res_trafo"] = tables["res_trafo"].join(angles)
    if "ac_mismatch_mw" in rows["res_schedule_risk"]:
        state, _ = operable_power_flow(
            AcNetwork(net, conversion, {}), replace(OperatingPoint.of(grid, output), turns=turns)
        )
        if state is not None:
            set_power_flow(tables, net, conversion, state)
    return tables


def _outage_tables(net: Net, position: int, rows: Tables) -> Tables:
    """`res_schedule_outage` lists the outages whenever they change, and those that need no action cost nothing more."""
    listed, steps = net.res_schedule_outage, pd.Index(net.res_schedule_risk.step)
    since = steps.get_indexer(listed.step)
    listed = (
        listed[since == since[since <= position].max(initial=0)].drop(columns="step").set_index("contingency")
    )
    modelled = np.where(listed.status == "modelled", 1.0, np.nan)
    table = listed.assign(
        status=listed.status.replace("modelled", "secure"),
        cost=modelled * rows["res_schedule_risk"].nominal_cost[0],
        shed_mw=0 * modelled,
        overload_mw=0 * modelled,
        risk_weight=np.nan,
    )
    acting = rows["res_schedule_contingency"].set_index("contingency")
    if "ac_overload_mva" in acting:
        table["ac_overload_mva"] = np.nan
    if len(acting):
        table.loc[acting.index, acting.columns] = acting
    costs, alpha = table.cost.fillna(0.0).to_numpy(dtype=float), float(net.res_risk.alpha.iloc[0])
    chances = numbers(table, "probability")
    nominal = rows["res_schedule_risk"].nominal_cost[0]
    table["risk_weight"] = tail_weights(
        np.append(nominal, costs), np.append(max(1 - chances.sum(), 0), chances), alpha
    )[1:]
    return {"res_contingency": table[acting.columns].rename_axis(None)}
