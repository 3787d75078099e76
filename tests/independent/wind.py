"""The wind studies as one LP, with a whole power flow for the forecast and for each source's error."""

import numpy as np
import scipy.sparse as sp

from .model import Model, Reserve, column, read


def wind_objective(net, samples, alpha=None, beta=0.9, gamma=0.9, weights=None, policy="nodal"):
    """The columns of `samples` are (et, index). With no alpha this is (4.10). Returns None where infeasible."""
    data, model = read(net), Model()
    branches, units, count = data.branches, data.units, len(samples)
    weights = np.full(count, 1 / count) if weights is None else np.asarray(weights) / np.sum(weights)
    sources = [list(zip(data.fixed.et, data.fixed.element)).index(key) for key in samples.columns]
    data.fixed_mw[sources] = weights @ samples.to_numpy()
    errors = samples.to_numpy() - data.fixed_mw[sources]
    b = branches.b.to_numpy()
    to_flow, free = (
        sp.diags(b / np.median(np.abs(b))) @ data.incidence,
        np.arange(data.buses) != data.reference,
    )

    def flows_of(output, injection, shifted):
        angles, flows = (
            model.variables(data.buses, np.where(free, -np.inf, 0), np.where(free, np.inf, 0)),
            model.variables(len(b)),
        )
        model.add("eq", [(to_flow, angles), (-1, flows)], -shifted)
        model.add("eq", [(data.unit_map, output), (-data.incidence.T, flows)], -injection)
        return flows

    def limit_cvar(terms, level, most):
        threshold, beyond = model.variables(1), model.variables(count, 0)
        model.add("ub", [*terms, (-np.ones((count, 1)), threshold), (-1, beyond)], np.zeros(count))
        model.add("ub", [(1, threshold), (weights[None] / (1 - level), beyond), *most[1:]], most[0])

    output = model.variables(len(units), data.lower, data.upper)
    reach = np.where(data.upper > data.lower, np.inf, 0)
    moves = np.array([model.variables(len(units), -reach, reach) for _ in sources])
    if policy == "participation":
        signs = data.fixed.sign.to_numpy()[sources]
        for move, sign in zip(moves[1:], signs[1:]):
            model.add("eq", [(sign, move), (-signs[0], moves[0])], np.zeros(len(units)))
    flows = flows_of(output, data.fixed_map @ data.fixed_mw, -b * branches["shift"].to_numpy())
    swings = np.array(
        [flows_of(move, data.fixed_map[:, source], 0 * b) for move, source in zip(moves, sources)]
    )
    states = np.column_stack([np.ones(count), errors])
    limits = [
        (
            np.append(output[at], moves[:, at]),
            data.lower[at],
            data.upper[at],
            column(units, "gamma", gamma)[at],
        )
        for at in np.flatnonzero(reach)
    ]
    limits += [
        (np.append(flows[at], swings[:, at]), -limit, limit, column(branches, "beta", beta)[at])
        for at, limit in enumerate(branches.limit)
        if np.isfinite(limit)
    ]
    for columns, lower, upper, level in limits:
        limit_cvar([(states, columns)], level, [upper])
        limit_cvar([(-states, columns)], level, [-lower])
    reserve, levels = Reserve(model, units), column(units, "gamma", gamma)
    for side, at in zip(*np.nonzero(reserve.prices)):
        limit_cvar([((1 - 2 * side) * errors, moves[:, at])], levels[at], [0.0, (-1, reserve.mw[side, [at]])])
    if alpha is None:
        return model.minimise([(1, model.fuel(data, output)), reserve.cost])
    costs = np.array([model.variables(count) for _ in output])
    for unit, cost in enumerate(costs):
        for slope, offset in data.lines[unit]:
            model.add(
                "ub",
                [(slope * states, np.append(output[unit], moves[:, unit])), (-1, cost)],
                np.full(count, -offset),
            )
    risk = model.variables(1)
    limit_cvar([(1, cost) for cost in costs], alpha, [0.0, (-1, risk)])
    return model.minimise([(1, risk), reserve.cost])
