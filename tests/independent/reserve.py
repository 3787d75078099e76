"""Reserve products, row by row of `net.reserve` and `net.reserve_offer`. `schedule.py` fits them into the units."""

from collections import defaultdict

import numpy as np

from .milp import total


class Holdings:
    def __init__(self, model, day):
        self._held, self.cost = defaultdict(list), 0.0
        for at, net in enumerate(day.nets):
            if "reserve" in net:
                self._add_step(model, day, at, net)

    def of(self, unit, at, direction):
        return total(self._held[unit, at, direction])

    def _add_step(self, model, day, at, net):
        bids, ways = defaultdict(list), dict(zip(net.reserve["product"], net.reserve.direction))
        for offer in net.reserve_offer[net.reserve_offer.in_service].itertuples():
            held = model.variable(0, np.nan_to_num(offer.max_p_mw, nan=np.inf))
            bids[offer.product, (offer.et, offer.element)].append(held)
            self._held[(offer.et, offer.element), at, ways[offer.product]].append(held)
            self.cost = self.cost + offer.cost_eur_per_mw * held
        for row in net.reserve[net.reserve.in_service].itertuples():
            counted = {
                unit: total(held)
                for (product, unit), held in bids.items()
                if product == row.product
                and (row.units is None or "{} {}".format(*unit) in row.units.split(", "))
            }
            short = model.variable(0, 0 if np.isnan(row.shortage_eur_per_mw) else np.inf)
            model.at_most(row.p_mw, total(counted.values()) + short)
            self.cost = self.cost + np.nan_to_num(row.shortage_eur_per_mw) * short
            for unit, held in counted.items() if row.minutes >= 0 else ():
                data = day.units[at].loc[[unit]].iloc[0]
                ramp = data.ramp_mw_per_min if row.direction == "up" else data.ramp_down_mw_per_min
                usual = max(abs(data.min_p_mw), abs(data.max_p_mw)) * day.ramp_percent_per_min / 100
                model.at_most(held, row.minutes * (usual if np.isnan(ramp) else ramp))
