"""A sparse LP builder, and the data of a net with no switches, wards or three-winding transformers."""

import copy
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
import scipy.sparse as sp
from scipy.optimize import linprog


class Model:
    def __init__(self):
        self.lower, self.upper, self.size = [], [], 0
        self.cost = {}
        self.rows = {"eq": [], "ub": []}

    def variables(self, count, lower=-np.inf, upper=np.inf):
        self.lower.append(np.broadcast_to(lower, count))
        self.upper.append(np.broadcast_to(upper, count))
        self.size += count
        return np.arange(self.size - count, self.size)

    def add(self, kind, terms, rhs):
        """Rows `sum of matrix @ x[columns]` (== or <=) rhs. A vector or number stands for a diagonal."""
        rhs = np.atleast_1d(rhs).astype(float)
        blocks = []
        for matrix, columns in terms:
            if sp.issparse(matrix):
                matrix = matrix.tocoo()
                row, at, values = matrix.row, matrix.col, matrix.data
            elif np.ndim(matrix) == 2:
                row, at = np.nonzero(matrix)
                values = np.asarray(matrix)[row, at]
            else:
                diagonal = np.broadcast_to(matrix, len(columns)).astype(float)
                row = at = np.flatnonzero(diagonal)
                values = diagonal[at]
            blocks.append((row, np.asarray(columns)[at], values))
        self.rows[kind].append((*map(np.concatenate, zip(*blocks)), rhs))

    def _matrix(self, kind):
        starts = np.cumsum([0] + [len(block[3]) for block in self.rows[kind]])
        rows = np.concatenate([block[0] + start for block, start in zip(self.rows[kind], starts)])
        columns, values, rhs = (
            np.concatenate([block[part] for block in self.rows[kind]]) for part in (1, 2, 3)
        )
        return sp.csr_matrix((values, (rows, columns)), shape=(len(rhs), self.size)), rhs

    def minimise(self, terms):
        """The optimum, or None where there is none."""
        cost = np.zeros(self.size)
        for weights, columns in terms:
            np.add.at(cost, columns, weights)
        bounds = np.column_stack([np.concatenate(self.lower), np.concatenate(self.upper)])
        result = linprog(cost, *self._matrix("ub"), *self._matrix("eq"), bounds=bounds)
        assert result.status in (0, 2), result.message
        return result.fun if result.status == 0 else None

    def fuel(self, data, output, alive=None):
        """A variable that is at least the units' total cost."""
        alive = np.ones(len(output), dtype=bool) if alive is None else alive
        total, bent = self.variables(1), [unit for unit in np.flatnonzero(alive) if len(data.lines[unit]) > 1]
        each = self.variables(len(bent))
        for unit, cost in zip(bent, each):
            slopes, offsets = np.array(data.lines[unit]).T
            self.add(
                "ub", [(slopes[:, None], [output[unit]]), (-np.ones((len(slopes), 1)), [cost])], -offsets
            )
        straight = alive & np.array([len(lines) == 1 for lines in data.lines])
        slope, offset = np.array([lines[0] for lines in data.lines]).T * straight
        self.add("eq", [(slope[None], output), (np.ones((1, len(bent))), each), (-1, total)], -offset.sum())
        return total


class Reserve:
    """What is bought of each unit: a row for more p_mw, and one for less. The columns name moves of the injection."""

    def __init__(self, model, units):
        prices = np.array([column(units, f"{way}_reserve_eur_per_mw", 0) for way in ("up", "down")])
        self.prices = np.where(units.et.isin(["load", "storage"]), prices[::-1], prices)
        self.mw = model.variables(prices.size, 0).reshape(prices.shape)
        self.cost = self.prices.ravel(), self.mw.ravel()


def column(table, name, default):
    values = table[name].astype(float).to_numpy() if name in table else np.full(len(table), np.nan)
    return np.where(np.isnan(values), default, values)


def read(net):
    net = copy.deepcopy(net)
    pp.rundcpp(net)
    matrix = net._ppc["branch"].real
    branches = []
    for et, (first, stop) in net._pd2ppc_lookups["branch"].items():
        table, rows = net[et], matrix[first:stop]
        ends = ("hv_bus", "lv_bus") if et == "trafo" else ("from_bus", "to_bus")
        rating = column(table, "sn_mva", np.nan)
        if et == "line":
            rating = table.max_i_ka.to_numpy() * net.bus.vn_kv[table.from_bus].to_numpy() * np.sqrt(3)
        frame = table.assign(et=et, element=table.index, parallel=column(table, "parallel", 1))
        frame["start"], frame["end"] = (net.bus.index.get_indexer(table[end]) for end in ends)
        frame["rating"] = rating * frame.parallel
        frame["limit"] = (
            frame.rating * column(table, "max_loading_percent", 100 if et == "impedance" else np.inf) / 100
        )
        frame["b"] = net.sn_mva / rows[:, 3] / np.where(rows[:, 8] == 0, 1, rows[:, 8])
        frame["shift"] = np.radians(rows[:, 9])
        branches.append(frame[frame.in_service])
    units, fixed = [], []
    for et in ("ext_grid", "gen", "sgen", "load", "storage", "dcline", "shunt"):
        table = net[et].assign(
            et=et, element=net[et].index, sign=1.0 if et in ("ext_grid", "gen", "sgen") else -1.0
        )
        table = table[table.in_service].rename(columns={"from_bus": "bus"})
        free = (column(table, "controllable", 0) > 0) | (et in ("ext_grid", "gen", "dcline"))
        units.append(table[free])
        fixed.append(table[~free])
    branches, units, fixed = (
        pd.concat([part.dropna(axis=1, how="all") for part in parts if len(part)], ignore_index=True)
        for parts in (branches, units, fixed)
    )
    data = SimpleNamespace(
        branches=branches, units=units, fixed=fixed, buses=len(net.bus), bus_index=net.bus.index
    )
    data.unit_bus, data.fixed_bus = (net.bus.index.get_indexer(table.bus) for table in (units, fixed))
    data.lower, data.upper = column(units, "min_p_mw", 0), column(units, "max_p_mw", np.inf)
    data.fixed_mw = fixed.p_mw.to_numpy() * column(fixed, "scaling", 1)
    data.unit_map, data.fixed_map = np.zeros((data.buses, len(units))), np.zeros((data.buses, len(fixed)))
    data.unit_map[data.unit_bus, units.index], data.fixed_map[data.fixed_bus, fixed.index] = (
        units.sign,
        fixed.sign,
    )
    for unit in units.index[units.et == "dcline"]:
        data.unit_map[net.bus.index.get_loc(units.to_bus[unit]), unit] += 1
    data.lines = [_cost_lines(net, et, element) for et, element in zip(units.et, units.element)]
    data.reference = net.bus.index.get_loc(net.ext_grid.bus.iloc[0])
    # The angles of the controllable trafos are variables, which a study sets `data.turns` to.
    data.shifters = np.flatnonzero((branches.et == "trafo") & (column(branches, "controllable", 0) > 0))
    data.turns = None
    count = len(branches)
    ends = np.tile(np.arange(count), 2), np.append(branches.start, branches.end)
    data.incidence = sp.csr_matrix((np.repeat([1.0, -1.0], count), ends), shape=(count, data.buses))
    return data


def _cost_lines(net, et, element):
    """Slopes and offsets of the lines whose maximum is the unit's cost."""
    for row in net.pwl_cost[(net.pwl_cost.et == et) & (net.pwl_cost.element == element)].itertuples():
        lines = [(row.points[0][2], 0.0)]
        for start, _, slope in row.points[1:]:
            lines.append((slope, lines[-1][1] + (lines[-1][0] - slope) * start))
        return lines
    for row in net.poly_cost[(net.poly_cost.et == et) & (net.poly_cost.element == element)].itertuples():
        assert row.cp2_eur_per_mw2 == 0
        return [(row.cp1_eur_per_mw, row.cp0_eur)]
    return [(0.0, 0.0)]


def power_flow(model, data, terms, constant, limit, left=1.0, elastic=False, gates=()):
    """Kirchhoff's laws for the injections `terms + constant`, within limits. Returns any overload variables."""
    b = data.branches.b.to_numpy() * left
    # Angles are in units that keep the coefficients near 1.
    to_flow, shifted = (
        sp.diags(b / np.median(np.abs(data.branches.b))) @ data.incidence,
        -b * data.branches["shift"].to_numpy(),
    )
    free = np.where(np.arange(data.buses) == data.reference, 0, np.inf)
    angles = model.variables(data.buses, -free, free)
    turns, by_degree = np.zeros(0, dtype=int), np.zeros((len(b), 0))
    if data.turns is not None:
        turns, by_degree = data.turns, -np.diag(np.radians(b))[:, data.shifters]
    terms = [*terms, (-data.incidence.T @ by_degree, turns)]
    model.add("eq", [*terms, (-data.incidence.T @ to_flow, angles)], data.incidence.T @ shifted - constant)
    rated = np.flatnonzero(np.isfinite(limit) & (b != 0))
    over = model.variables(len(rated) * elastic, 0)
    for sign in (1, -1):
        room = limit[rated] * np.broadcast_to(left, len(b))[rated] - sign * shifted[rated]
        model.add("ub", [(sign * to_flow[rated], angles), (sign * by_degree[rated], turns), (-1, over)], room)
    for gate in gates:
        weights = np.array(
            [[gate.terms.get(key, 0.0) for key in zip(data.branches.et, data.branches.element)]]
        )
        beyond = model.variables(1, 0, np.inf if elastic else 0)
        over = np.append(over, beyond)
        for sign, most in ((1, gate.upper_nminus1), (-1, -gate.lower_nminus1)):
            terms = [(sign * weights @ to_flow, angles), (sign * weights @ by_degree, turns), (-1, beyond)]
            if most < np.inf:
                model.add("ub", terms, most - sign * weights @ shifted)
    return over


def shifter_turns(model, data):
    """Variables for the degrees by which each controllable trafo moves from the angle that the net gives it."""
    rows = data.branches.iloc[data.shifters]
    ends = (column(rows, f"{end}_shift_degree", np.nan) - np.degrees(rows["shift"]) for end in ("min", "max"))
    return model.variables(len(rows), *ends)
