"""The reserve part: what each offer holds, the requirements' rows, and their results."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, or_default, sum_by
from ..grid.violations import Violation, violation
from ..labels import short
from ..model.further import FurtherPart, Lookup, PartResults
from ..model.parts import Room
from ..model.ramps import usual_ramps
from .tables import Rules, read_rules

_MOST_LINES = 8
# A smaller shortage is the solver's rounding.
_TRACE_MW = 1e-6


class Reserve(FurtherPart):
    """Arrays are by step, and then by offer or requirement. The units' ranges and ramps limit its `room`."""

    name = "reserve"
    varying: ClassVar = {
        "reserve": ("p_mw", "shortage_eur_per_mw", "in_service"),
        "reserve_offer": ("cost_eur_per_mw", "max_p_mw", "in_service"),
    }

    @classmethod
    def _read(cls, net: Any, arguments: Mapping[str, Any]) -> Rules | None:
        return read_rules(net, arguments)

    @classmethod
    def step_by_step(cls, given: Any) -> bool:
        return True

    @classmethod
    def payment_column(cls) -> str:
        return "spinning_eur"

    def attach(self) -> None:
        rules: list[Rules] = self.given
        horizon, offers, counts = self.horizon, rules[0].offers, rules[0].counts
        place = self.units.sole_positions
        self._unit = unit = np.array(
            [place.get(key, -1) for key in zip(offers.et, offers.element.tolist())], int
        )
        self._up = rules[0].requirements.up @ counts
        needed = np.array([own.requirements.mw for own in rules])
        shortage_price = np.array([own.requirements.shortage_price for own in rules])
        reach = np.array([self._reach(at) for at in range(len(rules))])
        most = np.minimum([own.offers.most for own in rules], reach)
        # The last column is for the offers of units that are in service in no step.
        has_range = np.c_[np.less(*horizon.reserve_range), np.zeros(len(rules), bool)][:, unit]
        self.held = self.add_variables(
            (needed > 0) @ counts & (most > 0) & has_range,
            upper=most,
            cost=[own.offers.cost for own in rules],
        )
        self.short = self.add_variables((needed > 0) & ~np.isnan(shortage_price), cost=shortage_price)
        # More than is needed is held only where another zone needs it.
        overlaps = (counts & ((needed > 0).astype(int) @ counts > 1)[:, None]).any(axis=2)
        terms = [(self._of_offers(counts), 1.0), (self.short, 1.0)]
        self.rows = self.add_rows(needed > 0, terms, needed, np.where(overlaps, np.inf, needed))
        # An operator gives up reserve before anything else.
        self.model.limit(self.rows, self._shortage, weight=0.1)
        self._limit_stepped_bids(reach)
        owned = unit == np.arange(len(self.units))[:, None]
        up, down = (self._of_offers(owned & way) for way in (self._up, ~self._up))
        self.room = Room(up, down, self.rows, needed * rules[0].requirements.up)

    def _of_offers(self, members: np.ndarray) -> Ints:
        """Along a new axis, the holdings that each row of `members` marks."""
        group, offer = members.nonzero()
        places = np.arange(len(group)) - group.searchsorted(group)
        held = np.full((len(self.held), len(members), places.max(initial=-1) + 1), -1)
        held[:, group, places] = self.held[:, offer]
        return held

    def _reach(self, at: int) -> Floats:
        """What each offer's unit can ramp within the least minutes of the requirements that count it."""
        rules, horizon = self.given[at], self.horizon
        asks = rules.counts & rules.requirements.in_service[:, None]
        minutes = np.where(asks, rules.requirements.minutes[:, None], np.inf).min(axis=0)
        usual = np.zeros(len(self.units) + 1)
        step = horizon.steps[at]
        usual[step.members] = usual_ramps(step.grid.machines, rules.ramp_percent_per_min)[: len(step.members)]
        ramp = or_default(np.where(self._up, *rules.offers.ramps), usual[self._unit])
        # Zero times infinity is no movement.
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(minutes), np.inf, or_default(ramp * minutes, 0.0))

    def _limit_stepped_bids(self, reach: Floats) -> None:
        """A unit's offers of one product share its ramp."""
        offers = self.given[0].offers
        keys = np.c_[self._unit, pd.factorize(offers.product)[0], offers.index < 0]
        _, first, bid, sizes = np.unique(keys, True, True, True, axis=0)
        stepped = np.flatnonzero((sizes > 1) & (self._unit[first] >= 0))
        most = reach[:, first[stepped]]
        self.add_rows(
            np.isfinite(most), [(self._of_offers(bid.ravel() == stepped[:, None]), 1.0)], upper=most
        )

    def _shortage(self, mw: float, _: int, at: int, row: int) -> Violation:
        requirements = self.given[at].requirements
        key, text = (
            ("reserve", int(requirements.index[row])),
            f"{requirements.label(row)} is {mw:.6g} MW short",
        )
        return violation("reserve", key, mw, text, step=self.horizon.steps[at].label)

    def results(self, step: int, value: Lookup, price: Lookup) -> PartResults:
        rules: Rules = self.given[step]
        needs, offers, count = rules.requirements, rules.offers, len(self.units) + 1
        held, prices = (
            np.maximum(value(self.held[step]), 0.0),
            np.maximum(price(self.rows[step]), 0.0) / self.hours,
        )
        # A holding earns the price of every requirement that counts it.
        earned, total = prices @ rules.counts, rules.counts @ held
        tables: dict[str, dict[str, Any]] = {
            "reserve": {
                "reserve": needs.index,
                "name": needs.name,
                "product": needs.product,
                "direction": np.where(needs.up, "up", "down").astype(object),
                "required_mw": needs.mw,
                "p_mw": total,
                "shortage_mw": np.where(self.short[step] >= 0, _above_trace(needs.mw - total), 0.0),
                "price_eur_per_mw": prices,
            },
            "reserve_offer": {
                "reserve_offer": offers.index,
                "product": offers.product,
                "et": offers.et,
                "element": offers.element,
                "p_mw": held,
                "price_eur_per_mw": earned,
            },
        }
        if needs.index[-1] < 0:
            tables["risk"] = {"reserve_mw": needs.mw[-1], "lam_spinning": prices[-1]}
        paid, cost = (sum_by(self._unit % count, rate * held, count)[:-1] for rate in (earned, offers.cost))
        return PartResults(tables, paid, paid_by_demand=True, cost=cost)

    @classmethod
    def describe(cls, tables: Mapping[str, Any], hours: float) -> list[str]:
        table = tables["reserve"]
        by_step = "step" in table
        groups = table.groupby("reserve") if by_step else table.groupby(level=0)
        # What is short comes first, and then what is dear.
        ranked = groups[["shortage_mw", "price_eur_per_mw"]].max().drop(-1, errors="ignore")
        order = ranked.sort_values(list(ranked.columns), ascending=False, kind="stable").index
        lines = [_line(index, groups.get_group(index), by_step) for index in order[:_MOST_LINES]]
        return lines + [f"And {len(order) - _MOST_LINES:,} more requirements"] * (len(order) > _MOST_LINES)


def _above_trace(mw: Floats) -> Floats:
    return np.where(mw > _TRACE_MW, mw, 0.0)


def _line(index: int, rows: pd.DataFrame, by_step: bool) -> str:
    first, most, up_to = (
        rows.iloc[0],
        rows[["p_mw", "shortage_mw", "price_eur_per_mw"]].max(),
        "up to " * by_step,
    )
    product = f"{short(first['product'])}, " * (first["product"] != first["name"])
    line = f"{short(first['name']) or f'reserve {index}'} ({product}{first.direction}): "
    line += f"{up_to}{most.p_mw:,.2f} MW held"
    if not np.isnan(most.price_eur_per_mw):
        line += f" at {up_to}{most.price_eur_per_mw:,.2f} per MW and hour"
    if most.shortage_mw > 0:
        line += (
            f"; {up_to}{most.shortage_mw:,.2f} MW SHORT"
            + f", in {(rows.shortage_mw > 0).sum()} steps" * by_step
        )
    return line
