"""A cap or a price on emissions, for all studies of pandapower-risk. It shows how a plugin adds a part.

A unit emits its `emission_t_per_mwh` for each MWh that it gives, and nothing while it takes power. The one row of
`net.emission` has the cap and the price. The results go to `net.res_emission`, or `net.res_schedule_emission`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

import pandapower_risk as ppr

_RATE = "emission_t_per_mwh"
_TABLES = ("ext_grid", "gen", "sgen")


def limit_emissions(net: Any, max_t: float = np.nan, price_eur_per_t: float = 0.0) -> None:
    """Set `net.emission`.

    Parameters
    ----------
    net : pandapowerNet
    max_t : float
        The most tonnes in all steps together. One period lasts an hour. NaN is no cap.
    price_eur_per_t : float
        What each tonne costs its unit.
    """
    net["emission"] = pd.DataFrame({"max_t": [max_t], "price_eur_per_t": [price_eur_per_t]})


class _Given(NamedTuple):
    rates: dict[tuple[str, int], float]
    cap: float
    price: float


def _amounts(net: Any, table: str, column: str) -> pd.Series:
    """Those that are set."""
    given = net[table].get(column, pd.Series(dtype=float)).dropna()
    values = pd.to_numeric(given, errors="coerce").astype(float)
    if len(bad := given.index[~((values >= 0) & np.isfinite(values))]):
        raise ppr.InputError(
            f"net.{table}, rows {list(bad)}, column {column}: must be a finite number, zero or more."
        )
    return values


class Emissions(ppr.FurtherPart):
    name = "emission"
    varying: ClassVar = {"emission": ["price_eur_per_t"], **{table: [_RATE] for table in _TABLES}}

    @classmethod
    def read(cls, net: Any) -> _Given | None:
        if "emission" not in net:
            return None
        if not isinstance(net.emission, pd.DataFrame) or len(net.emission) != 1:
            raise ppr.InputError("net.emission must be a table of one row, as limit_emissions makes it.")
        rates = {(et, index): rate for et in _TABLES for index, rate in _amounts(net, et, _RATE).items()}
        if not rates:
            raise ppr.InputError(f"net.emission is set, and no ext_grid, gen or sgen has an {_RATE}.")
        is_decided = net.sgen.get("controllable", pd.Series(False, net.sgen.index)).isin([True])
        if fixed := [index for index in net.sgen.index[~is_decided] if rates.get(("sgen", index))]:
            raise ppr.InputError(
                f"net.sgen, rows {fixed}, column {_RATE}: only a controllable sgen may emit."
            )
        cap, price = (_amounts(net, "emission", column) for column in ("max_t", "price_eur_per_t"))
        return _Given(rates, cap.sum() if len(cap) else np.inf, price.sum())

    @classmethod
    def step_by_step(cls, given: _Given) -> bool:
        return given.cap == np.inf

    def attach(self) -> None:
        self.rates, cap = self.by_unit(given.rates for given in self.given), self.given[0].cap
        emits = (self.rates > 0) & (self.output >= 0)
        # In tonnes an hour.
        emitted = self.add_variables(emits, cost=[[given.price] for given in self.given])
        self.add_rows(emits, [(emitted, 1.0), (self.output, -self.rates)], lower=0.0)
        self.cap = self.add_rows(cap < np.inf, [(emitted.ravel(), self.hours)], upper=cap)
        self.may_break(
            self.cap, lambda tonnes: f"the emissions are {tonnes:.6g} t over their cap of {cap:.6g} t"
        )

    def results(self, step: int, value: Callable[[Any], Any], price: Callable[[Any], Any]) -> ppr.PartResults:
        """The units buy their share of the cap from the operator, at its worth."""
        emitted, tax = self.rates[step] * np.maximum(value(self.output[step]), 0.0), self.given[step].price
        worth = 0.0 - price(self.cap)
        table = {"emitted_t": self.hours * emitted.sum(), "price_eur_per_t": tax, "mu_eur_per_t": worth}
        return ppr.PartResults(
            {"emission": table},
            paid=-worth * emitted,
            cost=tax * emitted,
            output_price=(tax + worth) * self.rates[step],
        )

    @classmethod
    def describe(cls, tables: Mapping[str, Any], hours: float) -> list[str]:
        table = tables["emission"]
        worth = table.mu_eur_per_t.max()
        return [
            f"{table.emitted_t.sum():,.2f} t"
            + f"; one more under the cap would save {worth:,.2f}" * int(worth > 0)
        ]


@ppr.hookimpl
def risk_parts() -> list[type[ppr.FurtherPart]]:
    return [Emissions]
