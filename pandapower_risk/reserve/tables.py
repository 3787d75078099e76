"""`net.reserve` and `net.reserve_offer`: made, checked, and read as arrays."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints, or_default
from ..checks.faults import Faults, suggestion
from ..errors import listing, warn
from ..grid.model import GENERATING_TABLES, UNIT_TABLES
from ..grid.ppc import Net
from ..grid.tables import decided, dispatched, flags, numbers
from ..labels import label, row_label

Key = tuple[str, int]

# The columns of each table, with their types, and how many of the first ones it cannot do without.
COLUMNS = {
    "reserve": {"product": object, "p_mw": float, "direction": object, "units": object, "minutes": float}
    | {"shortage_eur_per_mw": float, "name": object, "in_service": bool},
    "reserve_offer": {"product": object, "et": object, "element": np.int64, "cost_eur_per_mw": float}
    | {"max_p_mw": float, "in_service": bool},
}
_NEEDED = {"reserve": 2, "reserve_offer": 3}
# A dcline's output is a transfer, and neither more nor less supply.
_HOLDERS = tuple(et for et in UNIT_TABLES if et != "dcline")
_MEMBER = re.compile(r"\s*(\w+) +(\d+)\s*")
_STAMP = "reserve_index"
SHORTHAND = "reserve_mw"
"""The product that a schedule's argument of this name stands for. Its rows have the index -1."""


def create_reserve(
    net: Net,
    product: str,
    p_mw: float,
    *,
    direction: str = "up",
    units: Iterable[Key] | None = None,
    minutes: float | None = None,
    shortage_eur_per_mw: float | None = None,
    name: str | None = None,
) -> int:
    """Require that units hold some of a reserve product, in every study and in each step of a schedule.

    Parameters
    ----------
    net : pandapowerNet
        Gains a row in `net.reserve`.
    product : str
        What is held, such as "spinning". `create_reserve_offer` lets a unit hold it.
    p_mw : float
        The least that must be held.
    direction : {"up", "down"}
        Room to inject more, or less. All requirements of a product have the same.
    units : list of (str, int), optional
        The zone: the units whose holdings count, such as ``[("gen", 0), ("gen", 3)]``. By default all.
        Zones may overlap or nest, and a holding then counts in each.
    minutes : float, optional
        Each holding that it counts is at most what the unit can ramp in this time.
    shortage_eur_per_mw : float, optional
        The cost of each MW that is missing, by the hour. By default none may be.
    name : str, optional
        Its label in results, messages and profiles.

    Returns
    -------
    int
        The index of the row.
    """
    faults = Faults()
    faults.number("p_mw", p_mw)
    faults.choice("direction", direction, ("up", "down"))
    zone = _zone(units)
    if units is not None and not zone:
        faults.add(f"units must list at least one unit, as in [('gen', 0)], and is {units!r}.")
    row = {
        "product": product,
        "p_mw": p_mw,
        "direction": direction,
        "units": zone_text(zone or ()),
        "name": name,
    }
    return _create(
        net, "reserve", row, {"minutes": minutes, "shortage_eur_per_mw": shortage_eur_per_mw}, faults
    )


def create_reserve_offer(
    net: Net, product: str, et: str, element: int, cost_eur_per_mw: float = 0, max_p_mw: float | None = None
) -> int:
    """Let a unit hold some of a reserve product. Several offers of one unit make a stepped bid.

    Parameters
    ----------
    net : pandapowerNet
        Gains a row in `net.reserve_offer`.
    product : str
        As in `create_reserve`.
    et, element : str, int
        The unit: an ext_grid or a gen, or a controllable sgen, load or storage.
    cost_eur_per_mw : float
        The cost of each MW held, by the hour.
    max_p_mw : float, optional
        The most that this offer holds. By default only the unit limits it.

    Returns
    -------
    int
        The index of the row.
    """
    faults = Faults()
    faults.choice("et", et, _HOLDERS)
    faults.whole("element", element, 0)
    row = {"product": product, "et": et, "element": element}
    return _create(
        net, "reserve_offer", row, {"cost_eur_per_mw": cost_eur_per_mw, "max_p_mw": max_p_mw}, faults
    )


def _create(net: Net, name: str, row: dict[str, Any], amounts: dict[str, Any], faults: Faults) -> int:
    if not (isinstance(row["product"], str) and row["product"]):
        faults.add(f"product must be a name, such as 'spinning', and is {row['product']!r}.")
    for column, value in amounts.items():
        if not (value is None or (isinstance(value, float) and np.isnan(value))):
            faults.number(column, value, ends="[)" if "eur" in column else "[]")
    faults.raise_any()
    return int(extend(net, name, [row | amounts])[0])


def zone_text(units: Iterable[Key]) -> str | None:
    """A cell of `net.reserve.units`. Text survives every format that pandapower saves."""
    return ", ".join(f"{et} {index}" for et, index in units) or None


def extend(net: Net, name: str, rows: list[dict[str, Any]]) -> pd.Index:
    """Add rows to one of the two tables, and return their indices."""
    old, types = net.get(name), COLUMNS[name]
    first = int(old.index.max()) + 1 if old is not None and len(old) else 0
    rows = [dict.fromkeys(types) | row | {"in_service": True} for row in rows]
    new = pd.DataFrame(
        {column: np.array([row[column] for row in rows], kind) for column, kind in types.items()},
        np.arange(first, first + len(rows)),
    )
    net[name] = pd.concat([old, new]) if first else new
    # pandapower renumbers no table of ours. A copy of each unit's index moves with its row, and gives that away.
    for et in {row["et"] for row in rows} if name == "reserve_offer" else ():
        own, earlier = net[et].index.to_numpy(dtype=float), net[name].iloc[: len(net[name]) - len(new)]
        offered = np.isin(own, numbers(earlier, "element")[earlier.et.to_numpy() == et])
        net[et][_STAMP] = np.where(offered, or_default(numbers(net[et], _STAMP), own), own)
    return new.index


@dataclass(frozen=True)
class Requirements:
    """`shortage_price` is NaN for a hard one, and `minutes` infinite for one with none."""

    index: Ints
    name: np.ndarray
    product: np.ndarray
    up: Bools
    mw: Floats
    minutes: Floats
    shortage_price: Floats
    in_service: Bools

    def label(self, at: int) -> str:
        if self.index[at] < 0:
            return "the reserve"
        name = f" ({self.name[at]})" if isinstance(self.name[at], str) else ""
        return f"reserve {self.index[at]}{name}, {self.mw[at]:.6g} MW of {self.product[at]!r},"


@dataclass(frozen=True)
class Offers:
    """`most` is zero for one that is out of service. `ramps` are the unit's own, in MW a minute up and down, or NaN."""

    index: Ints
    product: np.ndarray
    et: np.ndarray
    element: Ints
    cost: Floats
    most: Floats
    ramps: Floats


@dataclass(frozen=True)
class Rules:
    """Those of one step. Every step has the same rows, and `counts` says which offers each requirement counts."""

    requirements: Requirements
    offers: Offers
    counts: Bools
    ramp_percent_per_min: float


def read_rules(net: Net, arguments: Mapping[str, Any]) -> Rules | None:
    """`arguments` are those of the study, with this step's `reserve_mw`."""
    shorthand = arguments.get(SHORTHAND)
    if shorthand is None and all(net.get(name) is None for name in COLUMNS):
        return None
    faults = Faults()
    needs, bids = (_table(net, name, faults) for name in COLUMNS)
    faults.raise_any()
    zones = _check_requirements(net, needs, faults)
    _check_offers(net, bids, faults)
    faults.raise_any()
    requirements, offers = _requirements(needs, shorthand), _offers(net, bids, shorthand is not None)
    counts = (requirements.product[:, None] == offers.product) & (
        (requirements.index[:, None] < 0) == (offers.index < 0)
    )
    for row, zone in zip(counts, zones):
        if zone is not None:
            row &= [key in zone for key in zip(offers.et, offers.element.tolist())]
    _check_cover(needs, bids, counts[: len(needs), : len(bids)], faults)
    faults.raise_any()
    if not len(requirements.index):
        return None
    return Rules(requirements, offers, counts, arguments.get("ramp_percent_per_min", 2.0))


@cache
def _no_rows(name: str) -> pd.DataFrame:
    return pd.DataFrame({column: np.zeros(0, kind) for column, kind in COLUMNS[name].items()})


def _table(net: Net, name: str, faults: Faults) -> pd.DataFrame:
    """With all its columns."""
    table, columns = net.get(name), list(COLUMNS[name])
    if table is None or (isinstance(table, pd.DataFrame) and not len(table)):
        return _no_rows(name)
    needed = columns[: _NEEDED[name]]
    if not isinstance(table, pd.DataFrame) or set(needed) - set(table.columns):
        faults.add(f"net.{name} must be a DataFrame with the columns {', '.join(needed)}. See create_{name}.")
        return table
    if not (table.index.is_unique and table.index.dtype.kind in "iu" and table.index.min() >= 0):
        faults.add(f"net.{name} needs an index of distinct whole numbers, zero or more.")
        return table
    for column in table.columns.difference(columns):
        if hint := suggestion(column, columns, 0.75):
            warn(f"net.{name} has a column {column!r}, which is ignored.{hint}")
    table = table.reindex(columns=columns)
    faults.rows(name, table, table["product"].isna().to_numpy(), "product", "must be a name")
    for column, kind in COLUMNS[name].items():
        values, unset = numbers(table, column), table[column].isna().to_numpy() & (column not in needed)
        if kind is bool:
            faults.rows(name, table, ~(unset | np.isin(values, (0, 1))), column, "must be True or False")
        elif kind is float:
            good = (values >= 0) & (np.isfinite(values) | (column in ("max_p_mw", "minutes")))
            faults.rows(name, table, ~(unset | good), column, "must be a finite number, zero or more")
    return table


def _zone(units: Any) -> list[Key] | None:
    """From pairs or their text. None where it is neither."""
    if isinstance(units, str):
        found = [_MEMBER.fullmatch(member) for member in units.split(",")]
        return [(one[1], int(one[2])) for one in found if one] if all(found) else None
    try:
        pairs = [(et, index) for et, index in units]
    except (TypeError, ValueError):
        return None
    whole = all(isinstance(et, str) and isinstance(index, Integral) for et, index in pairs)
    return [(et, int(index)) for et, index in pairs] if whole else None


def _check_requirements(net: Net, needs: pd.DataFrame, faults: Faults) -> list[set[Key] | None]:
    """Returns their zones."""
    direction = needs.direction.to_numpy(dtype=object)
    direction = np.where(pd.isna(direction), "up", direction)
    faults.rows(
        "reserve", needs, (direction != "up") & (direction != "down"), "direction", "must be 'up' or 'down'"
    )
    first: dict[str, Any] = {}
    mixed = [first.setdefault(str(product), way) != way for product, way in zip(needs["product"], direction)]
    problem = (
        "an earlier row has this product in the other direction. Give each direction a product of its own"
    )
    faults.rows("reserve", needs, np.array(mixed, dtype=bool), "direction", problem)
    zones: list[set[Key] | None] = []
    for index, units, mw in zip(needs.index, needs.units, numbers(needs, "p_mw")):
        zone, everywhere = _zone(units), not pd.api.types.is_list_like(units) and pd.isna(units)
        where = f"net.reserve, row {row_label(needs, index)} of {mw:g} MW, column units"
        if not (zone or everywhere):
            faults.add(f"{where}: must list units, as in 'gen 0, gen 3', and is {units!r}.")
        elif gone := [
            f"{et} {at}" for et, at in zone or () if et not in UNIT_TABLES or at not in net[et].index
        ]:
            faults.add(f"{where}: the net has no unit {listing(gone)}.")
        zones.append(set(zone) if zone else None)
    return zones


def _check_offers(net: Net, bids: pd.DataFrame, faults: Faults) -> None:
    tables, elements, most = (
        bids.et.to_numpy(dtype=object),
        numbers(bids, "element"),
        numbers(bids, "max_p_mw"),
    )
    problems = np.full(
        len(bids), f"which is no {', '.join(_HOLDERS[:-1])} or {_HOLDERS[-1]} of the net", object
    )
    offered = flags(bids, "in_service", True)
    for et in (et for et in _HOLDERS if (tables == et).any()):
        table, here = net[et], np.flatnonzero(tables == et)
        at = table.index.get_indexer(elements[here])
        here, at, stamps = here[at >= 0], at[at >= 0], numbers(table, _STAMP)
        problems[here] = np.where(dispatched(et, table)[at], "", "which is not controllable")
        if len(held := here[(dispatched(et, table) & ~decided(et, table))[at] & offered[here]]):
            warn(
                f"net.reserve_offer, row {listing(map(str, bids.index[held]))}: nothing can be held, since the "
                f"{et} is not controllable."
            )
        # A row with no stamp is new, unless the stamp that it should have is on another row.
        moved = np.where(np.isnan(stamps[at]), np.isin(elements[here], stamps), stamps[at] != elements[here])
        problems[here[moved]] = (
            f"but net.{et} was renumbered since. Its column {_STAMP} has the old numbers: correct the offers and "
            "the zones by it, and then drop it"
        )
        if len(twice := here[pd.Index(stamps).duplicated(False)[at] & ~np.isnan(stamps[at]) & ~moved]):
            warn(
                f"net.reserve_offer, row {listing(map(str, bids.index[twice]))}: several rows of net.{et} have "
                f"this element as their {_STAMP}, as after merge_nets, which renumbers no offer or zone. "
                "Check that those name the right units, and then drop that column."
            )
        ramp, is_set = numbers(table, "ramp_down_mw_per_min"), table.filter(["ramp_down_mw_per_min"]).notna()
        bad = is_set.to_numpy().any(axis=1) & ~(ramp >= 0) & flags(table, "in_service", True)
        faults.rows(
            et, table, bad, "ramp_down_mw_per_min", "must be a number, zero or more, or NaN for not set"
        )
    for at in np.flatnonzero((problems != "") & offered)[:10]:
        amount = f"{most[at]:g} MW" if np.isfinite(most[at]) else "any MW"
        faults.add(
            f"net.reserve_offer, row {bids.index[at]}, column element: {amount} of {bids['product'].iloc[at]!r} "
            f"are offered by {label(net, str(tables[at]), bids.element.iloc[at])}, {problems[at]}."
        )


def _check_cover(needs: pd.DataFrame, bids: pd.DataFrame, counts: Bools, faults: Faults) -> None:
    mw, offered = numbers(needs, "p_mw") * flags(needs, "in_service", True), set(bids["product"].astype(str))
    for at in np.flatnonzero((mw > 0) & ~counts.any(axis=1)):
        product = str(needs["product"].iloc[at])
        text = f"net.reserve, row {row_label(needs, needs.index[at])}: {mw[at]:g} MW of {product!r} are required, and "
        if product in offered:
            text += "there are no offers of it among its units. Add some with create_reserve_offer."
        else:
            text += f"there are no offers of it. Add some with create_reserve_offer.{suggestion(product, offered)}"
        if np.isnan(numbers(needs, "shortage_eur_per_mw")[at]):
            faults.add(text)
        else:
            warn(f"{text} All of it is short.")
    required = set(needs["product"].astype(str))
    for product in sorted(offered - required):
        warn(
            f"net.reserve_offer has offers of {product!r}, which nothing requires.{suggestion(product, required)}"
        )


def _requirements(needs: pd.DataFrame, shorthand: float | None) -> Requirements:
    columns = [
        (needs.index.to_numpy(dtype=np.int64), -1),
        (needs["name"].to_numpy(dtype=object), None),
        (needs["product"].astype(str).to_numpy(dtype=object), SHORTHAND),
        (needs.direction.to_numpy(dtype=object, na_value="up") != "down", True),
        (numbers(needs, "p_mw") * flags(needs, "in_service", True), shorthand),
        (numbers(needs, "minutes", np.inf), np.inf),
        (numbers(needs, "shortage_eur_per_mw"), np.nan),
        (flags(needs, "in_service", True), True),
    ]
    more = int(shorthand is not None)
    return Requirements(*(np.append(own, np.array([last] * more, own.dtype)) for own, last in columns))


def _offers(net: Net, bids: pd.DataFrame, with_shorthand: bool) -> Offers:
    tables, elements = bids.et.to_numpy(dtype=object), numbers(bids, "element", -1).astype(np.int64)
    most = np.where(flags(bids, "in_service", True), numbers(bids, "max_p_mw", np.inf), 0.0)
    for et in UNIT_TABLES if with_shorthand else ():
        limit = numbers(net[et], "max_reserve_mw", np.inf if et in GENERATING_TABLES else 0.0)
        holds = dispatched(et, net[et]) & (limit > 0)
        tables = np.append(tables, np.full(holds.sum(), et, dtype=object))
        elements, most = (
            np.append(elements, net[et].index.to_numpy(np.int64)[holds]),
            np.append(most, limit[holds]),
        )
    ramps, more = np.full((2, len(most)), np.nan), len(most) - len(bids)
    for et in _HOLDERS:
        here, up = np.flatnonzero(tables == et), numbers(net[et], "ramp_mw_per_min")
        own = np.array([up, or_default(numbers(net[et], "ramp_down_mw_per_min"), up)])
        ramps[:, here] = np.c_[own, [np.nan] * 2][:, net[et].index.get_indexer(elements[here])]
    return Offers(
        np.append(bids.index.to_numpy(dtype=np.int64), np.full(more, -1)),
        np.append(bids["product"].astype(str).to_numpy(dtype=object), np.full(more, SHORTHAND, dtype=object)),
        tables,
        elements,
        np.append(numbers(bids, "cost_eur_per_mw", 0.0), np.zeros(more)),
        most,
        ramps,
    )
