"""One step of a schedule: R-SCED with margins for the wind, among the units that are on."""

import numpy as np

from .day import BRANCH_ENDS
from .milp import total
from .model import column

# No unit of a small day moves by this many MW for one MW of a farm's error.
_LARGEST_SHARE = 50.0


def _branches(day, net):
    """By (et, index): both buses, MW for each radian, the shift, the three limits in MW, and the CVaR level."""
    found = {}
    for et, (start, end) in BRANCH_ENDS.items():
        table = net[et][net[et].in_service]
        kv = net.bus.vn_kv[table[start]].to_numpy()
        if et == "line":
            rating, shift = table.max_i_ka * kv * np.sqrt(3), np.zeros(len(table))
            susceptance = kv**2 / (table.x_ohm_per_km * table.length_km)
        else:
            assert (table.vn_hv_kv == kv).all() and not table.i0_percent.any() and table.tap_pos.isna().all()
            rating, shift = table.sn_mva, np.radians(table.shift_degree)
            susceptance = 100 * rating / np.sqrt(table.vk_percent**2 - table.vkr_percent**2)
        limits = np.array(day.limits_percent(table)) * (rating * table.parallel * table.df).to_numpy() / 100
        rows = zip(
            table[start],
            table[end],
            susceptance * table.parallel,
            shift,
            limits.T,
            column(table, "beta", day.beta),
        )
        found |= {(et, index): row for index, row in zip(table.index, rows)}
    return found


class Step:
    """`on` and `output` are by unit, and `cost` is the step's objective for an hour."""

    def __init__(self, model, day, at, on, output):
        self.model, self.day, self.on, self.output = model, day, on, output
        self.net, self.units, self.fixed = day.nets[at], day.units[at], day.fixed(at)
        self.branches = _branches(day, self.net)
        self.sources, errors, self.weights = day.errors(at)
        self.errors = errors - self.weights @ errors
        self.moves, samples = {}, []
        if day.policy == "recourse":
            samples, self.sources = [dict(zip(self.sources, row)) for row in errors], []

        # By unit, and by the sign of the move of its p_mw: the MW that are bought, and their price.
        self.bought = {
            (unit.Index, way * unit.sign * (-1 if unit.et == "dcline" else 1)): (model.variable(0), price)
            for unit in self.units.itertuples()
            for way, price in ((1, unit.up_reserve_eur_per_mw), (-1, unit.down_reserve_eur_per_mw))
            if price
        }
        shares = self._shares()
        self._hold_units(output, shares)
        self._hold_branches(self._flows(output, self._fixed_injections(), []), self._margins(shares, []), 0)
        self.fuel = self._fuel(output)
        outages = day.outages(at)
        chances = [outage.probability for outage in outages]
        costs = [self._outage_cost(outage, shares) for outage in outages]
        whole = [self._sample_cost(sample) for sample in samples] or [self.fuel]
        weights = (1 - sum(chances)) * (self.weights if samples else np.ones(1))
        self.cost = model.cvar([*whole, *costs], [*weights, *chances], day.alpha)
        self.cost = self.cost + total(price * mw for mw, price in self.bought.values())

    def _fuel(self, output):
        costs = {key: self.model.variable() for key in output if key in self.day.cost_lines}
        for key, cost in costs.items():
            for slope, offset in self.day.cost_lines[key]:
                self.model.at_most(slope * output[key] + offset * self.on[key], cost)
        return total(costs.values())

    def _fixed_injections(self, lost=()):
        return [(row.bus, row.mw) for row in self.fixed.itertuples() if row.Index not in lost]

    def _flows(self, output, injections, lost, shifted=True):
        """Kirchhoff's laws. `injections` are pairs of bus and MW."""
        into = {bus: [] for bus in self.net.bus.index}
        for bus, mw in injections:
            into[bus].append(mw)
        for unit in self.units.itertuples():
            into[unit.bus].append(unit.sign * output.get(unit.Index, 0.0))
            if unit.et == "dcline":
                into[unit.to_bus].append(output.get(unit.Index, 0.0))
        # In milliradians, which keeps the coefficients near 1.
        angle = {bus: self.model.variable() * 1e-3 if at else 0.0 for at, bus in enumerate(into)}
        flows = {}
        for key, (start, end, susceptance, shift, _, _) in self.branches.items():
            if key not in lost:
                flows[key] = susceptance * (angle[start] - angle[end] - shift * shifted)
                into[start].append(-1 * flows[key])
                into[end].append(flows[key])
        for parts in into.values():
            self.model.equal(total(parts), 0.0)
        return flows

    def _shares(self):
        """For each source, the move of each unit's p_mw for one MW more of its injection."""
        able = [
            unit.Index
            for unit in self.units.itertuples()
            if unit.max_p_mw > unit.min_p_mw and unit.Index not in self.sources
        ]
        shares = []
        for _ in self.sources:
            if shares and self.day.policy == "participation":
                shares.append(shares[0])
                continue
            shares.append({key: self.model.variable() for key in able})
            for key, share in shares[-1].items():
                self.model.between(-_LARGEST_SHARE * self.on[key], share, _LARGEST_SHARE * self.on[key])
        return shares

    def _margin(self, responses, level):
        """Upwards and downwards, for a quantity that has these responses to the sources."""
        if not responses:
            return 0.0, 0.0
        deviations = [
            total(error * response for error, response in zip(row, responses)) for row in self.errors
        ]
        return [
            self.model.cvar([sign * value for value in deviations], self.weights, level) for sign in (1, -1)
        ]

    def _margins(self, shares, lost):
        responses = []
        for (et, index), moves in zip(self.sources, shares):
            live = (et, index) not in lost and self.net[et].in_service[index]
            responses.append(
                self._flows(moves, [(self.net[et].bus[index], float(live))], lost, shifted=False)
            )
        return {
            key: self._margin([flows[key] for flows in responses], level)
            for key, (*_, level) in self.branches.items()
            if key not in lost
        }

    def _hold_units(self, output, shares):
        for unit in self.units.itertuples():
            if (key := unit.Index) in output:
                level = self.day.gamma if np.isnan(unit.gamma) else unit.gamma
                up, down = self._margin([moves[key] for moves in shares if key in moves], level)
                self.model.at_most(output[key] + up, unit.max_p_mw * self.on[key])
                self.model.at_most(unit.min_p_mw * self.on[key], output[key] - down)
                for sign, margin in ((1, up), (-1, down)):
                    if (key, sign) in self.bought:
                        move = output[key] - self.output[key]
                        self.model.at_most(sign * move + margin, self.bought[key, sign][0])

    def _hold_branches(self, flows, margins, state, soft=False):
        """The charge for overloads. The states are 0 nominal, 1 after the outage, and 2 after recourse."""
        penalty, overloads = self.day.overload_penalty if state or soft else None, []
        for key, flow in flows.items():
            overloads.append(0.0 if penalty is None else self.model.variable(0))
            for sign, margin in zip((1, -1), margins[key]):
                self.model.at_most(sign * flow + margin - overloads[-1], self.branches[key][4][state])
        return total(overloads) * penalty

    def _with_pickup(self, values, lost, most):
        """The units that are on and left add one amount for each unit of weight. The power flow decides it."""
        weights = self.day.pickup_weights(self.units)
        weights = {key: weights[key] for key in values if key not in lost and weights[key] > 0}
        bound = len(lost) * most / min(weights.values())
        rate = self.model.variable()
        return {
            key: value
            + (weights[key] * self.model.times(rate, self.on[key], bound) if key in weights else 0.0)
            for key, value in values.items()
            if key not in lost
        }

    def _outage_cost(self, outage, shares):
        lost, day, output = outage.members, self.day, self.output
        injections = self._fixed_injections(lost)
        if any(et not in BRANCH_ENDS for et, _ in lost):
            largest = max(self.units[["min_p_mw", "max_p_mw"]].abs().max().max(), self.fixed.mw.abs().max())
            output = self._with_pickup(output, lost, 2 * largest)
            shares = [
                dict.fromkeys(moves, 0.0)
                if source in lost
                else self._with_pickup(moves, lost, _LARGEST_SHARE)
                for source, moves in zip(self.sources, shares)
            ]
        margins = self._margins(shares, lost)
        charge = self._hold_branches(self._flows(output, injections, lost), margins, 1)
        if day.mode == "preventive":
            return self.fuel + charge

        after, moves, prices = {}, {}, []
        for unit, reach in zip(self.units.itertuples(), day.recourse_mw(self.units)):
            if unit.Index not in lost:
                more, less = self.model.variable(0, reach), self.model.variable(0, reach)
                moves[unit.Index] = (more - less) * (-1 if unit.et in ("load", "storage") else 1)
                after[unit.Index] = self.output[unit.Index] + moves[unit.Index]
                prices += [unit.up_premium_eur_per_mw * more, unit.down_premium_eur_per_mw * less]
        for load in self.fixed.itertuples():
            if day.mode == "risk" and load.sheddable and load.Index not in lost:
                shed = self.model.variable(0, load.sheddable)
                moves[load.Index] = -1 * shed
                injections.append((load.bus, shed))
                prices.append(load.voll * shed)
        self.moves[outage.label] = moves
        self._hold_units(after, shares)
        charge += self._hold_branches(self._flows(after, injections, lost), margins, 2)
        return charge + (self._fuel(after) + total(prices) if day.mode == "risk" else self.fuel)

    def _sample_cost(self, errors):
        """`errors` are by element. A store keeps to its plan."""
        model, day, after, injections, prices = self.model, self.day, {}, [], []
        for unit, reach in zip(self.units.itertuples(), day.recourse_mw(self.units, day.error_minutes)):
            key, least, most = unit.Index, unit.min_p_mw, unit.max_p_mw
            if key in errors:
                most, reach = max(most + errors[key], 0.0), np.inf
                least = min(least, most)
            more, less = (model.variable(0, 0 if unit.et == "storage" else reach) for _ in range(2))
            move = (more - less) * (-1 if unit.et in ("load", "storage") else 1)
            after[key] = self.output[key] + move
            model.between(least * self.on[key], after[key], most * self.on[key])
            prices += [unit.up_premium_eur_per_mw * more, unit.down_premium_eur_per_mw * less]
            for sign in (1, -1):
                if (key, sign) in self.bought and key not in errors:
                    model.at_most(sign * move, self.bought[key, sign][0])
            if unit.fast_start and unit.committable and unit.in_service:
                started = model.variable(0)
                model.at_most(started, most * (1 - self.on[key]))
                injections.append((unit.bus, started))
                prices.append(self._fast_price(unit) * started)
        mw = dict(zip(self.fixed.index, self.fixed.mw))
        for et, index in {*mw, *errors} - {*after}:
            row, error = self.net[et].loc[index], errors.get((et, index), 0.0)
            injection = mw.get((et, index), 0.0) + error
            share = column(self.net[et].loc[[index]], "max_shed_percent", 100)[0] / 100 * (et == "load")
            shed, spilled = model.variable(0, share * max(-injection, 0)), model.variable(0, max(error, 0))
            injections.append((row.bus, injection + shed - spilled))
            prices += [
                column(self.net[et].loc[[index]], "voll_eur_per_mw", day.voll)[0] * shed,
                day.voll * spilled,
            ]
        flows = self._flows(after, injections, [])
        charge = self._hold_branches(flows, dict.fromkeys(flows, (0.0, 0.0)), 0, soft=True)
        return self._fuel(after) + total(prices) + charge

    def _fast_price(self, unit):
        def cost(mw):
            return max(slope * mw + offset for slope, offset in self.day.cost_lines[unit.Index])

        hours = self.day.step_hours
        once = self.day.start_cost(unit, np.inf) + cost(unit.min_p_mw) * max(unit.min_up_hours - hours, 0)
        return (cost(unit.max_p_mw) + once / hours) / unit.max_p_mw + unit.up_premium_eur_per_mw
