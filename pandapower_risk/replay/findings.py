"""The limits that an AC state breaks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..ac.state import Readings
from ..arrays import Floats, or_default
from ..grid.extract import Conversion
from ..grid.model import BRANCH_TABLES, Elements
from ..grid.ppc import Net
from ..grid.tables import normal_percent, numbers

NOMINAL = -1
_ROUNDING = 1e-6
# An outage repeats a nominal violation only if it deepens it by more than this. The slack's is a share of the demand.
_WORSE_PERCENT, _WORSE_PU, _WORSE_SHARE = 1.0, 0.005, 0.001
_DTYPES = {
    "contingency": "int64",
    "kind": object,
    "et": object,
    "element": "int64",
    "value": float,
    "limit": float,
}


class Finding(NamedTuple):
    contingency: int
    kind: str
    et: str | None = None
    element: int = -1
    value: float = np.nan
    limit: float = np.nan


def findings_table(found: list[Finding]) -> pd.DataFrame:
    return pd.DataFrame(found, columns=list(_DTYPES)).astype(_DTYPES)


@dataclass(frozen=True)
class _Band:
    """One kind of limit. Its arrays have a row for the lower bounds and one for the upper; NaN is none."""

    kind: str
    elements: Elements
    nominal: Floats
    after_outage: Floats
    margin: float
    rounding: float = _ROUNDING

    def broken(self, contingency: int, values: Floats, known: Floats | None) -> Iterator[Finding]:
        """`known` are the nominal values, whose violations are not to be repeated."""
        limits = self.nominal if contingency == NOMINAL else self.after_outage
        for side, sign in enumerate((-1, 1)):
            beyond = sign * (values - limits[side]) > self.rounding
            if known is not None:
                reported = sign * (known - self.nominal[side]) > self.rounding
                beyond &= ~reported | (sign * (values - known) > self.margin)
            for at in np.flatnonzero(beyond):
                yield Finding(contingency, self.kind, *self.elements.key(at), values[at], limits[side, at])


class Limits:
    def __init__(self, net: Net, conversion: Conversion) -> None:
        grid, branches = conversion.grid, conversion.grid.branches
        rated = [key for key in branches.positions if key[0] in BRANCH_TABLES]
        # A trafo3w is one element of up to three branches.
        windings = [(branches.positions[key] * 3)[:3] for key in rated]
        self._windings = np.array(windings, dtype=np.int64).reshape(-1, 3).T
        self._nodes = conversion.bus_nodes(net.bus.index)
        self._signs = grid.units.sign
        voltages = np.array([numbers(net.bus, "min_vm_pu"), numbers(net.bus, "max_vm_pu")])
        powers = np.array([_column(net, grid.units, name) for name in ("min_p_mw", "max_p_mw")])
        buses = Elements(np.full(len(net.bus), "bus", dtype=object), net.bus.index.to_numpy())
        demand = np.maximum(-grid.fixed.injection, 0).sum()
        self._bands = (
            _loading_band(net, Elements(branches.et[self._windings[0]], branches.element[self._windings[0]])),
            _Band("voltage", buses, voltages, voltages, _WORSE_PU),
            _Band("slack", grid.units, powers, powers, _WORSE_SHARE * demand, _ROUNDING * max(demand, 1.0)),
        )

    def _values(self, readings: Readings) -> tuple[Floats, Floats, Floats]:
        return (
            np.fmax.reduce(readings.loading_percent[self._windings]),
            np.append(readings.vm_pu, np.nan)[self._nodes],
            np.where(readings.is_slack, self._signs * readings.output, np.nan),
        )

    def broken(
        self, contingency: int, readings: Readings | None, known: Readings | None = None
    ) -> list[Finding]:
        """What the state `known` breaks too is left out, unless it is now materially worse."""
        if readings is None:
            return [Finding(contingency, "not converged")]
        before = (None,) * len(self._bands) if known is None else self._values(known)
        return [
            finding
            for band, values, old in zip(self._bands, self._values(readings), before)
            for finding in band.broken(contingency, values, old)
        ]


def _column(net: Net, elements: Elements, name: str) -> Floats:
    values = np.zeros(len(elements))
    for et in set(elements.et.tolist()):
        table, here = net[et], elements.et == et
        column = normal_percent(et, table) if name == "max_loading_percent" else numbers(table, name)
        values[here] = column[table.index.get_indexer(elements.element[here])]
    return values


def _loading_band(net: Net, branches: Elements) -> _Band:
    risk, normal = net.res_risk.iloc[0], _column(net, branches, "max_loading_percent")
    factor = 1.0 if risk.get("mode") == "preventive" else risk.get("se_factor", 1.0)
    emergency = or_default(_column(net, branches, "max_loading_percent_nminus1"), normal * factor)
    limits = (
        np.array([np.full(len(most), np.nan), np.where(most > 0, most, np.nan)])
        for most in (normal, emergency)
    )
    return _Band("loading", branches, next(limits), next(limits), _WORSE_PERCENT)
