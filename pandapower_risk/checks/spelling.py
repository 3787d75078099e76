"""A column that is nearly one of ours would be ignored, so it gets a warning."""

from __future__ import annotations

import difflib
import inspect
import re
from functools import cache, lru_cache

import pandapower as pp

from ..errors import warn
from ..grid.model import UNIT_TABLES
from ..grid.ppc import Net
from ..grid.set_points import BID_COLUMNS
from .elements import OPTIONAL_COLUMNS
from .fleet import FLEET_COLUMNS, STORAGE_COLUMNS

_OURS = {et: (*columns, *FLEET_COLUMNS * (et in UNIT_TABLES)) for et, columns in OPTIONAL_COLUMNS.items()}
_OURS["storage"] += STORAGE_COLUMNS
_OURS["trafo"] += ("controllable", "min_shift_degree", "max_shift_degree", "shift_degree_per_min")
_OURS["poly_cost"] = BID_COLUMNS
_OURS["pwl_cost"] = ("cp0_eur",)
_UNIT = re.compile(r"(_(eur|usd|[km]wh?|p|per|min|minutes?|h|hrs?|hours?|percent|pct|deg|degrees?)|_?time)+$")
_LIKENESS, _SHORTEST_START = 0.85, 6


def warn_of_misspellings(net: Net) -> None:
    for et in _OURS:
        table = net[et]
        for column in table.columns.tolist() if len(table) else ():
            if (meant := _meant(et, column)) and table[column].notna().to_numpy().any():
                warn(f"net.{et} has a column {column!r}, which is ignored. Did you mean {meant!r}?")
    for name in net:
        if isinstance(name, str) and "start" in name.lower() and _nearest(name, ("startup_cost",)):
            warn(f"net.{name} is ignored. Did you mean net.startup_cost?")


@lru_cache(maxsize=4096)
def _meant(et: str, column: object) -> str | None:
    meant = _nearest(column, _OURS[et]) if isinstance(column, str) else None
    return None if meant is None or column in _of_pandapower(et) else meant


@cache
def _of_pandapower(et: str) -> set[str]:
    """The columns that it writes itself."""
    element = et.replace("trafo", "transformer")
    makers = (getattr(pp, f"create_{element}{ending}", None) for ending in ("", "_from_parameters"))
    return {name for maker in makers if maker for name in inspect.signature(maker).parameters}


def _nearest(name: str, known: tuple[str, ...]) -> str | None:
    """One that is spelt nearly alike, or written out, whatever their units."""
    if name in known:
        return None
    plain = re.sub(r"[\W_]+", "_", name.lower()).strip("_")
    alike = difflib.get_close_matches(plain, known, len(known), 0.0)
    return next(
        (ours for ours in alike if _is_near(plain, ours) or _is_near(_stem(plain), _stem(ours))), None
    )


def _stem(name: str) -> str:
    return _UNIT.sub("", name).replace("_", "")


def _is_near(name: str, ours: str) -> bool:
    cut_short = len(name) >= _SHORTEST_START and ours.startswith(name)
    shuffled = sorted(name) == sorted(ours)
    return cut_short or shuffled or difflib.SequenceMatcher(None, name, ours).ratio() >= _LIKENESS
