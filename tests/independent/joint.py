"""Forecast errors for the LP of `security.py`: a power flow for each source and state, and a row for each sample."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .model import column


@dataclass
class Wind:
    """The columns of `samples` are (et, index). Those of a controllable sgen are errors; the others are outputs."""

    samples: pd.DataFrame
    beta: float = 0.9
    gamma: float = 0.9
    participation: bool = False

    def policy(self, model, data):
        """Sets the forecast in `data`, and adds each unit's move for one MW more from each source."""
        unit_keys, fixed_keys = (list(zip(table.et, table.element)) for table in (data.units, data.fixed))
        farms = [unit_keys.index(key) for key in self.samples if key in unit_keys]
        if farms:
            twins = data.units.loc[farms, ["et", "element", "sign"]]
            data.fixed, fixed_keys = (
                pd.concat([data.fixed, twins], ignore_index=True),
                fixed_keys + [unit_keys[at] for at in farms],
            )
            data.fixed.loc[data.fixed.index[-len(farms) :], "voll_eur_per_mw"] = 0.0
            data.fixed_bus = np.append(data.fixed_bus, data.unit_bus[farms])
            data.fixed_map = np.hstack([data.fixed_map, data.unit_map[:, farms]])
            data.fixed_mw = np.append(data.fixed_mw, np.zeros(len(farms)))
        self.sources = [fixed_keys.index(key) for key in self.samples]
        data.fixed_mw[self.sources] = self.samples.mean()
        self.errors = (self.samples - self.samples.mean()).to_numpy() * data.fixed.sign.to_numpy()[
            self.sources
        ]
        self.able = (data.upper > data.lower) & ~data.units.index.isin(farms)
        reach = np.where(self.able, np.inf, 0)
        moves = [model.variables(len(reach), -reach, reach) for _ in self.sources]
        moves = np.array(moves[:1] * len(moves) if self.participation else moves)
        return State(self, model, data, moves, np.ones(len(data.branches)), np.ones(len(moves)))


class State:
    def __init__(self, wind, model, data, moves, left, live):
        self.wind, self.model, self.data, self.moves = wind, model, data, moves
        self._b = data.branches.b.to_numpy() * left
        injections = np.eye(data.buses)[data.fixed_bus[wind.sources]] * live[:, None]
        self._swings = np.array(
            [self._flows([(data.unit_map, move)], at, 0 * self._b) for move, at in zip(moves, injections)]
        )

    def _flows(self, terms, constant, shifted):
        model, data = self.model, self.data
        angles, flows = model.variables(data.buses), model.variables(len(self._b))
        model.add(
            "eq",
            [(sp.diags(self._b / np.median(np.abs(data.branches.b))) @ data.incidence, angles), (-1, flows)],
            -shifted,
        )
        model.add("eq", [*terms, (-data.incidence.T, flows)], -constant)
        return flows

    def _hold(self, value, swings, level, lower, upper, over=(), sides=(1, -1)):
        model, count = self.model, len(self.wind.errors)
        states = np.column_stack([np.ones(count), self.wind.errors])
        for sign in sides:
            most = upper if sign > 0 else -lower
            threshold, beyond = model.variables(1), model.variables(count, 0)
            terms = [
                (sign * states, np.append(value, swings)),
                (-np.ones((count, 1)), threshold),
                (-1, beyond),
            ]
            model.add("ub", terms, np.zeros(count))
            model.add(
                "ub",
                [(1, threshold), (np.full((1, count), 1 / count / (1 - level)), beyond), (-1, over)],
                most,
            )

    def unit_limits(self, output, lower, upper):
        levels = column(self.data.units, "gamma", self.wind.gamma)
        for at in np.flatnonzero(self.wind.able):
            self._hold(
                output[at], self.moves[:, at], levels[at], lower[at], upper[at], np.zeros(0, dtype=int)
            )

    def within_reserve(self, move, reserve, bought):
        levels = column(self.data.units, "gamma", self.wind.gamma)
        for side, at in zip(*np.nonzero(bought & self.wind.able)):
            self._hold(move[at], self.moves[:, at], levels[at], 0, 0, reserve[side, [at]], [1 - 2 * side])

    def power_flow(self, model, data, terms, constant, limit, left=1.0, elastic=False):
        flows = self._flows(terms, constant, -self._b * data.branches["shift"].to_numpy())
        rated, limit = (
            np.flatnonzero(np.isfinite(limit) & (self._b != 0)),
            limit * np.where(self._b != 0, left, 1.0),
        )
        over, levels = model.variables(len(rated) * elastic, 0), column(data.branches, "beta", self.wind.beta)
        for row, at in enumerate(rated):
            self._hold(flows[at], self._swings[:, at], levels[at], -limit[at], limit[at], over[row : row + 1])
        return over

    def after(self, left, part, alive, remains, weight):
        """Units in a source's part keep their moves, and its pickup units make up the rest."""
        model, data, wind, moves, live = self.model, self.data, self.wind, [], []
        for source, move in zip(wind.sources, self.moves):
            inside = part == part[data.fixed_bus[source]]
            kept = alive & wind.able & ~data.unit_map[~inside].any(axis=0)
            able = kept & (data.units.et != "dcline").to_numpy()
            pickup = weight * able if (weight * able).any() else (data.upper - data.lower) * able
            live.append(float(remains[source] and pickup.any()))
            moves.append(model.variables(len(move)))
            terms = [
                (-1, moves[-1]),
                (kept * live[-1], move),
                (pickup[:, None] * live[-1], model.variables(1)),
            ]
            model.add("eq", terms, np.zeros(len(move)))
        return State(wind, model, data, np.array(moves), left, np.array(live))
