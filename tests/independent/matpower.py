"""MATPOWER's own model, written without the package: a plain parser, a DC OPF in bus angles, and an AC comparison."""

import copy
import math
import re
from pathlib import Path

import highspy
import numpy as np
import pandapower as pp
import pypower.api
import scipy.sparse as sp

QUIET = pypower.api.ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-9, PF_MAX_IT=20)
# A hundredth of the tolerance at which costs are compared.
GAP = 1e-8


def _number(word):
    """Two of MATPOWER's files have entries such as 50/3 and 12/sqrt(3)."""
    top, _, bottom = word.partition("/")
    root = re.fullmatch(r"sqrt\((\d+)\)", bottom)
    return float(top) / (math.sqrt(float(root[1])) if root else float(bottom or 1))


def plain_matrices(path):
    """Only for the published files, whose three kinds of conversion are repeated here by hand."""
    text = re.sub(r"%.*", "", Path(path).read_text(encoding="latin-1"))
    ppc = {"version": "2", "baseMVA": _number(re.search(r"mpc\.baseMVA = (.*);", text)[1])}
    for key, body in re.findall(r"(?s)mpc\.(bus|gen|branch|gencost|dcline|dclinecost) = \[(.*?)\]", text):
        rows = [row.split() for row in re.split(r"[;\n]", body) if row.strip()]
        ppc[key] = np.array([[_number(word) if "/" in word else float(word) for word in row] for row in rows])
    bus = ppc["bus"]
    if "(Vbase^2 / Sbase)" in text:
        ppc["branch"][:, 2:4] /= bus[0, 9] ** 2 / ppc["baseMVA"]
    if "[PD, QD]) / 1e3" in text:
        bus[:, 2:4] /= 1e3
    if "pf = 0.85" in text:
        bus[:, 2:4] = bus[:, [2]] * [0.85, math.sqrt(1 - 0.85**2)]
    return ppc


def _angle_limits(branch):
    """As MATPOWER's makeAang, in radians."""
    least, most = branch[:, 11], branch[:, 12]
    limited = ((least != 0) & (least > -360)) | ((most != 0) & (most < 360)) | ((least == 0) != (most == 0))
    lower = np.where(limited & (least >= -360), np.radians(least), -np.inf)
    return lower, np.where(limited & (most <= 360), np.radians(most), np.inf)


def _dcline_ends(ppc, position, live):
    """As toggle_dcline: the power sent and the power received are variables, each with its own limits."""
    lines = ppc.get("dcline", np.zeros((0, 17)))
    costs = ppc.get("dclinecost", np.tile([2.0, 0, 0, 0], (len(lines), 1)))
    for line, cost in zip(lines, costs):
        start, end, (least, most) = position[line[0]], position[line[1]], line[9:11]
        if line[2] > 0 and live[start] and live[end]:
            sent = (start, -1, least if least >= 0 else -np.inf, most if most >= 0 else np.inf, cost)
            received = (end, 1, least if least < 0 else -np.inf, most if most < 0 else np.inf, [2, 0, 0, 0])
            yield sent, received, line[15], line[16]


def dc_opf_cost(ppc):
    """The least cost, or None where no dispatch is feasible. Without gencost, each MW costs 1."""
    bus, gen, branch = (np.asarray(ppc[key], dtype=float) for key in ("bus", "gen", "branch"))
    position, live = {number: at for at, number in enumerate(bus[:, 0])}, bus[:, 1] != 4
    costs = ppc.get("gencost", np.tile([2.0, 0, 0, 2, 1, 0], (len(gen), 1)))
    units = [
        (position[row[0]], 1, row[9], row[8], cost)
        for row, cost in zip(gen, costs)
        if row[7] > 0 and live[position[row[0]]]
    ]
    links = []
    for sent, received, fixed_loss, loss_rate in _dcline_ends(ppc, position, live):
        links.append((len(units), fixed_loss, loss_rate))
        units += [sent, received]
    start, end = (np.array([position[number] for number in branch[:, side]], dtype=int) for side in (0, 1))
    closed = (branch[:, 10] != 0) & live[start] & live[end]
    branch, start, end = branch[closed], start[closed], end[closed]

    # The variables: outputs, what each costs beyond its linear part, flows (MW), and angles times baseMVA.
    count, base = len(units), ppc["baseMVA"]
    at, sign, least, most = (np.array([unit[part] for unit in units]) for part in range(4))
    reactance = branch[:, 3] * np.where(branch[:, 8] == 0, 1, branch[:, 8])
    rating = np.where(branch[:, 5] == 0, np.inf, branch[:, 5])
    swing = np.where(bus[:, 1] == 3, 0, np.inf)
    angle = base * np.radians(bus[:, 8])
    lp = highspy.Highs()
    lp.silent()
    lower = np.concatenate([least, np.full(count, -np.inf), -rating, angle - swing])
    lp.addVars(len(lower), lower, np.concatenate([most, np.full(count, np.inf), rating, angle + swing]))

    def add(matrix, first_column, lower, upper):
        rows = sp.csr_matrix(matrix)
        lp.addRows(rows.shape[0], lower, upper, rows.nnz, rows.indptr, rows.indices + first_column, rows.data)

    eye = sp.identity(len(bus), format="csr")
    across, demand, shift = (
        eye[start] - eye[end],
        (bus[:, 2] + bus[:, 4]) * live,
        base * np.radians(branch[:, 9]),
    )
    feeding = sp.csr_matrix((sign, (at, np.arange(count))), shape=(len(bus), 2 * count))
    add(sp.hstack([feeding, -across.T]), 0, demand, demand)
    add(sp.hstack([sp.diags(-reactance), across]), 2 * count, shift, shift)
    add(across, 2 * count + len(branch), *(base * limit for limit in _angle_limits(branch)))
    for sent, fixed_loss, loss_rate in links:
        lp.addRow(fixed_loss, fixed_loss, 2, [sent, sent + 1], [1 - loss_rate, -1])
    return _least_cost(lp, [np.asarray(unit[4], dtype=float) for unit in units])


def _least_cost(lp, costs):
    """Tangents close in on the quadratic terms, until the LP's bound meets the true cost of its dispatch."""
    count = len(costs)
    constant, linear, quadratic = np.zeros((3, count))

    def at_least(unit, slope, offset):
        lp.addRow(offset, np.inf, 2, [unit, count + unit], [-slope, 1])

    for unit, cost in enumerate(costs):
        if cost[0] == 1:
            power, money = cost[4 : 4 + 2 * int(cost[3])].reshape(-1, 2).T
            for piece in np.flatnonzero(np.diff(power)):
                slope = np.diff(money)[piece] / np.diff(power)[piece]
                at_least(unit, slope, money[piece] - slope * power[piece])
        else:
            constant[unit], linear[unit], quadratic[unit] = [*cost[4 : 4 + int(cost[3])][::-1], 0, 0, 0][:3]
            lp.changeColBounds(count + unit, 0, np.inf)
    lp.changeColsCost(2 * count, np.arange(2 * count), np.append(linear, np.ones(count)))
    for _ in range(100):
        lp.run()
        if lp.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            # HiGHS leaves some large infeasible cases undecided, so the least violation gives the verdict.
            assert _least_violation(lp) > 1e-4, "the LP is feasible, and was not solved"
            return None
        output, extra = np.reshape(lp.getSolution().col_value[: 2 * count], (2, count))
        short = np.where(quadratic > 0, quadratic * output**2 - extra, 0)
        total = (constant + linear * output + extra + short).sum()
        allowed = GAP * max(abs(total), 100)
        if short.sum() <= allowed:
            return total
        for unit in np.flatnonzero(short > allowed / count):
            at_least(unit, 2 * quadratic[unit] * output[unit], -quadratic[unit] * output[unit] ** 2)
    raise AssertionError("the tangents did not close in")


def _least_violation(lp):
    rows, columns = lp.getNumRow(), lp.getNumCol()
    lp.changeColsCost(columns, np.arange(columns), np.zeros(columns))
    each, ones = np.arange(rows), np.ones(rows)
    for sign in (1, -1):
        lp.addCols(rows, ones, 0 * ones, np.inf * ones, rows, each, each, sign * ones)
    lp.clearSolver()
    lp.run()
    assert lp.getModelStatus() == highspy.HighsModelStatus.kOptimal, lp.getModelStatus()
    return lp.getObjectiveValue()


def ac_difference(ppc, net, **options):
    """The largest difference in a bus's complex voltage (pu) between `runpp` and PYPOWER; None if PYPOWER fails."""
    given = {key: np.array(ppc[key], dtype=float) for key in ("bus", "gen", "branch")}
    given["gen"] = np.pad(given["gen"], ((0, 0), (0, max(21 - given["gen"].shape[1], 0))))
    theirs, converged = pypower.api.runpf(given | {"version": "2", "baseMVA": ppc["baseMVA"]}, QUIET)
    if not converged:
        return None
    net = copy.deepcopy(net)
    pp.runpp(net, numba=False, max_iteration=20, **options)
    live = theirs["bus"][:, 1] != 4
    ours = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()[live]
    expected = (theirs["bus"][:, 7] * np.exp(1j * np.radians(theirs["bus"][:, 8])))[live]
    if net.gen.slack.any():
        # A gen that is the slack stands at 0 degrees.
        ours = ours * np.exp(1j * np.angle(expected[0] / ours[0]))
    return np.abs(ours - expected).max()
