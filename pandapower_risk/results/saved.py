"""What pandapower's files lose of a solved net, and how it is kept or made good."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandapower.io_utils import to_serializable

from ..errors import InputError, listing, warn
from ..grid.ppc import Net
from ..grid.set_points import PLAN_STUDIES

# The tables that a study may leave empty, which `to_excel` and `to_sqlite` leave out.
_CONTINGENCY = "name et element status probability cost shed_mw overload_mw risk_weight members one_circuit"
_OF_OUTAGES = {
    "contingency": _CONTINGENCY,
    "recourse": "contingency et element delta_p_mw",
    "binding": "contingency et element limit mu",
}
_OF_STEPS = _OF_OUTAGES | {
    "contingency": f"contingency {_CONTINGENCY}",
    "branch": "et element p_mw loading_percent mu worst_loading_percent worst_contingency",
    "outage": "contingency name et element status members one_circuit probability",
    "profile": "et element column value",
}
_VIOLATION = {
    "violation": "contingency et element loading_before_percent loading_after_percent limit_percent"
}
_CONSTRAINT = "name p_mw min_p_mw max_p_mw mu"
_TYPES = {
    **dict.fromkeys(("name", "et", "status", "members", "limit", "column"), "object"),
    **dict.fromkeys(("contingency", "element", "worst_contingency"), "int64"),
    "one_circuit": "bool",
}
_BRANCH_ORDER = pd.Index(["line", "trafo", "trafo3w", "impedance", "xward", "switch"])


def keep_times_in_json() -> None:
    """pandas writes times with no zone as if they were in nanoseconds, and reads the numbers in their own unit."""
    write = to_serializable.dispatch(pd.DataFrame)

    def write_with_steps(table: pd.DataFrame) -> Any:
        steps = table.get("step")
        if not (isinstance(steps, pd.Series) and _has_no_zone(steps)):
            return write(table)
        steps = steps.dt.as_unit("ms")
        written = write(table.assign(step=steps.astype(np.int64)))
        written["dtype"] = table.assign(step=steps).dtypes.astype(str).to_dict()
        return written

    to_serializable.register(pd.DataFrame, write_with_steps)


def _has_no_zone(steps: pd.Series) -> bool:
    return isinstance(steps.dtype, np.dtype) and steps.dtype.kind in "mM"


def restore_empty_tables(net: Net) -> None:
    risk = net.res_risk.iloc[0]
    wanted = {"res_constraint": _CONSTRAINT}
    # The releases that wrote no such probability listed no violations either.
    later = _VIOLATION if "shed_probability" in risk else {}
    if "res_schedule" in net:
        wanted["res_constraint"] = f"step {_CONSTRAINT}"
        wanted |= {f"res_schedule_{name}": f"step {columns}" for name, columns in (_OF_STEPS | later).items()}
    elif risk.study in ("runrsced", *PLAN_STUDIES):
        wanted |= {f"res_{name}": columns for name, columns in (_OF_OUTAGES | later).items()}
    missing = [name for name in wanted if name not in net]
    # Those formats lose empty text too. In any other net, a missing table may have had rows.
    if missing and not any(pd.isna(risk.get(name, "")) for name in ("stopped_by", "plugin_tables")):
        raise InputError(f"The net lacks {listing(missing)}, which the study wrote. Run it again.")
    types: dict[str, Any] = _TYPES | {"step": net.get("res_schedule_risk", {}).get("step", np.zeros(0)).dtype}
    for name in missing:
        net[name] = pd.DataFrame(
            {one: pd.Series(dtype=types.get(one, float)) for one in wanted[name].split()}
        )


def with_distinct_steps(net: Net) -> Net:
    """The schedule itself, or where its times were lost in saving, a shallow copy whose steps count from 0."""
    steps = net.res_schedule_risk.step
    if not _lost(steps, net.res_risk.step_hours.iloc[0]):
        return net
    warn(
        "The times of this schedule were lost when it was saved, so its steps are numbered from 0, in their order. "
        + "Where several steps were left with one time, the rows of outages are shared out by order too, and a few "
        "may be at a neighbouring step. "
        * (not steps.is_unique)
        + "Run it again for its times, and save it with to_json or to_pickle."
    )
    numbered, labels = copy.copy(net), steps.to_numpy()
    # Each of these helps to place those after it.
    first = [f"res_schedule_{name}" for name in ("risk", "bus", "contingency", "profile", "uncertainty")]
    for name in dict.fromkeys([*first, *net]):
        if name.startswith("res_") and isinstance(table := net.get(name), pd.DataFrame) and "step" in table:
            positions = labels.searchsorted(table.step.to_numpy(labels.dtype))
            if not steps.is_unique and len(table):
                positions = _shared_out(numbered, name, positions, labels.searchsorted(labels, "right"))
            numbered[name] = table.assign(step=positions)
    return numbered


def _lost(steps: pd.Series, hours: float) -> bool:
    """Such times are a millionth of what they were, counted from 1970."""
    if not _has_no_zone(steps):
        return False
    seconds = steps.dt.as_unit("ms").astype(np.int64).to_numpy() / 1000
    if np.abs(seconds).max() > 86_400:
        return False
    return bool(np.ptp(seconds) < 1e-4 * 3600 * hours * (len(steps) - 1) or (seconds % 1).any())


def _shared_out(net: Net, name: str, first: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Each row's step. `first` is the first step that has the row's time, and `ends` the first that is later."""
    table = net[name].reset_index(drop=True)
    if name == "res_schedule_risk":
        return np.arange(len(table))
    if name == "res_schedule_window":
        return (table.kept_steps.cumsum() - table.kept_steps).to_numpy()
    if name == "res_schedule_profile":
        return table.groupby(["et", "element", "column"]).cumcount().to_numpy()
    keys = table.filter(
        [
            "contingency",
            "name",
            "bus",
            "et",
            "element",
            "limit",
            "source_et",
            "source",
            "level",
            "row",
            "reserve",
            "reserve_offer",
        ]
    ).assign(winding=0)
    # A trafo3w has three rows in each step.
    if name == "res_schedule_branch":
        keys["winding"] = keys.groupby(["et", "element"]).cumcount() % 3 * (keys.et == "trafo3w")
    rows, rank, own = list(keys.itertuples(index=False)), _rank(net, name, table), _own_rows(net, name, table)
    positions, start = first.copy(), 0
    for step, end in enumerate(ends):
        stop, seen = start, set()
        while stop < len(rows) and first[stop] <= step and rows[stop] not in seen:
            if stop > start and rank[stop] < rank[stop - 1]:
                break
            seen.add(rows[stop])
            stop += 1
        count = own(step, slice(start, stop)) if step + 1 < end else first.searchsorted(end) - start
        positions[start : start + count], start = step, start + count
    return positions


def _rank(net: Net, name: str, table: pd.DataFrame) -> np.ndarray:
    """What never falls among the rows of one step."""
    if name in ("res_schedule_contingency", "res_schedule_violation", "res_schedule_binding"):
        return (-table.mu if "mu" in table else table.contingency).to_numpy()
    if name == "res_schedule_branch":
        rank = _BRANCH_ORDER.get_indexer(table.et).astype(float)
        for et, rows in table[table.et != "trafo3w"].groupby("et"):
            rank[rows.index] += net[et].index.get_indexer(rows.element) / len(net[et])
        return rank
    return np.zeros(len(table))


def _own_rows(net: Net, name: str, table: pd.DataFrame) -> Callable[[int, slice], int]:
    """Of the next rows that could be one step's, how many the step's other results bear out."""
    risk, acting, bus = net.res_schedule_risk, net.res_schedule_contingency, net.res_schedule_bus

    fleet = pd.MultiIndex.from_frame(net.res_schedule[["et", "element"]]).unique()
    if name == "res_schedule_recourse":
        units = pd.Series(
            fleet.get_indexer(pd.MultiIndex.from_frame(table[["et", "element"]])) % (len(fleet) + 1)
        )

    def contingency(step: int, rows: slice) -> int:
        nominal, expected = risk[["nominal_cost", "expected_cost"]].iloc[step]
        added = np.cumsum([0.0, *(table.probability[rows] * (table.cost[rows] - nominal))])
        return int(
            np.flatnonzero(np.isclose(nominal + added, expected, rtol=1e-12, atol=1e-9)).max(initial=0)
        )

    def recourse(step: int, rows: slice) -> int:
        outages = table.contingency[rows]
        same = outages == outages.shift()
        again = (~same & outages.duplicated()) | (same & (units[rows].diff() < 0))
        return int((outages.isin(acting.contingency[acting.step == step]) & ~again).cumprod().sum())

    def violation(step: int, rows: slice) -> int:
        return int(table.contingency[rows].isin(acting.contingency[acting.step == step]).cumprod().sum())

    def binding(step: int, rows: slice) -> int:
        return len(table[rows]) * bool((bus.lam_security[bus.step == step].abs() > 0).any())

    def policy(step: int, rows: slice) -> int:
        sources = (net.res_schedule_uncertainty.step == step).sum()
        return int(np.flatnonzero(np.isclose(np.cumsum([0.0, *table.share[rows]]), sources)).max(initial=0))

    def outage(step: int, rows: slice) -> int:
        switched = net.res_schedule_profile.query("column == 'in_service'")
        before, now = (switched.value[switched.step == at].tolist() for at in (step - 1, step))
        return len(table[rows]) * (step == 0 or before != now)

    known = {
        f"res_schedule_{rule.__name__}": rule
        for rule in (contingency, recourse, violation, binding, policy, outage)
    }
    return known.get(name, lambda step, rows: rows.stop - rows.start)
