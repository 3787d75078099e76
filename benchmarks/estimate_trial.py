"""General solvers in place of the wind studies' interior-point estimate. Prints a table of docs/estimate.md.

    pip install clarabel piqp "highspy[extras]"
    python benchmarks/estimate_trial.py

Each solver gets the LP of the study's last estimate: its working set, its branches and its scaling.
Only the solver's own call is timed, in CPU seconds on one thread. It needs Linux.
"""

from __future__ import annotations

import multiprocessing
import os
import resource
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from unittest import mock

import clarabel
import highspy
import numpy as np
import pandapower as pp
import piqp
import scipy.sparse as sp
from contenders import build
from threadpoolctl import threadpool_limits

from pandapower_risk.interior import estimator
from pandapower_risk.lp.glop import GlopBackend
from pandapower_risk.lp.model import Solver

CAP = 4
"""A solver is stopped once it has taken this many times as long as ours, or `LEAST_SECONDS` if that is more."""
LEAST_SECONDS = 8
CASES = (
    ("runriskprocure", "118_ieee", 4),
    ("runrisklmp", "1354_pegase", 5),
    ("runriskprocure", "1354_pegase", 5),
    ("runrisklmp", "1354_pegase", 20),
    ("runriskprocure", "1354_pegase", 20),
)


@dataclass(frozen=True)
class Program:
    """Minimise `cost @ x`, with `equal @ x == demand`, `below @ x <= most` and `x >= lower`."""

    cost: np.ndarray
    equal: sp.csc_matrix
    demand: np.ndarray
    below: sp.csc_matrix
    most: np.ndarray
    lower: np.ndarray
    value: Callable[[float], float]
    """The study's objective, from the program's."""


def program(problem: Any, working: np.ndarray, branches: np.ndarray, start: np.ndarray) -> Program:
    """Rockafellar and Uryasev's LP. Each limit has columns for its own response, which keeps the samples' rows short.

    The columns are the outputs, the responses, the limits' responses, the thresholds and the samples' excesses.
    """
    costs, count, held = problem.grid.units.costs, len(problem.errors), len(working)
    units = np.append(working, np.setdiff1d(np.flatnonzero(problem.flexible), working))
    power, money = np.linalg.norm(problem.signal_mw), np.abs(costs.linear[units]).max()
    signals, linear = sp.csr_matrix(-problem.errors @ problem.to_signal), costs.linear[units] / money
    same = sp.eye(signals.shape[1])
    weights, up, down = problem.limit_rows(units, branches, start)
    limits = np.append(working, len(start) + branches)
    risky = np.append(np.arange(held), len(units) + np.arange(len(branches)))
    rows, each = weights[risky, :held], sp.eye(len(risky))
    sides, levels = sp.vstack([each, -each]), np.tile(problem.levels[limits], 2)
    direct = sides @ problem.direct[limits] @ problem.errors.T / power
    if problem.alpha:
        rows, sides = np.vstack([rows, linear[:held]]), sp.block_diag([sides, [[1.0]]])
        levels, direct = np.append(levels, problem.alpha), np.vstack([direct, np.zeros(count)])
    tails, limited = len(levels), 2 * len(risky)
    caps = sp.kron(sp.diags(1 / (1 - levels)), problem.weights[None], "csr")
    plain = np.setdiff1d(np.arange(len(weights)), risky)
    blocks: list[list[Any]] = [
        [problem.supply[:, units], None, None, None, None],
        [None, sp.kron(problem.supply[:, working], same), None, None, None],
        [None, sp.kron(rows, same), -sp.eye(len(rows) * same.shape[0]), None, None],
        [
            None,
            None,
            sp.kron(sides, signals),
            -sp.kron(sp.eye(tails), np.ones((count, 1))),
            -sp.eye(tails * count),
        ],
        [np.vstack([weights[risky], -weights[risky]]), None, None, sp.eye(limited, tails), caps[:limited]],
        [np.vstack([weights[plain], -weights[plain]]), None, None, None, None],
    ]
    matrix = sp.bmat(
        [[None if part is None else sp.csr_matrix(part) for part in row] for row in blocks], "csr"
    )
    matrix.eliminate_zeros()
    demand = np.r_[
        np.zeros(len(problem.supply)),
        problem.signal_demand.ravel() / power,
        np.zeros(len(rows) * same.shape[0]),
    ]
    most = np.r_[-direct.ravel(), np.r_[up[risky], down[risky], up[plain], down[plain]] / power]
    free = matrix.shape[1] - tails * count
    cost = np.r_[linear, np.zeros(matrix.shape[1] - len(units))]
    if problem.alpha:
        cost[free - 1], cost[-count:] = 1.0, problem.weights / (1 - problem.alpha)
    return Program(
        cost,
        matrix[: len(demand)].tocsc(),
        demand,
        matrix[len(demand) :].tocsc(),
        most,
        np.where(np.arange(len(cost)) < free, -np.inf, 0.0),
        lambda objective: costs.total(start) + money * power * objective,
    )


def by_clarabel(lp: Program) -> float:
    signs = -sp.eye(len(lp.cost), format="csr")[lp.lower == 0]
    matrix, right = (
        sp.vstack([lp.equal, lp.below, signs], "csc"),
        np.r_[lp.demand, lp.most, np.zeros(signs.shape[0])],
    )
    cones = [clarabel.ZeroConeT(len(lp.demand)), clarabel.NonnegativeConeT(len(right) - len(lp.demand))]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    flat = sp.csc_matrix((len(lp.cost),) * 2)
    return float(clarabel.DefaultSolver(flat, lp.cost, matrix, right, cones, settings).solve().obj_val)


def by_piqp(lp: Program) -> float:
    solver, flat = piqp.SparseSolver(), sp.csc_matrix((len(lp.cost),) * 2)
    solver.setup(flat, lp.cost, lp.equal, lp.demand, lp.below, None, lp.most, lp.lower, None)
    solver.solve()
    return float(lp.cost @ solver.result.x)


def by_highs(lp: Program, method: str) -> float:
    highs, matrix = highspy.Highs(), sp.vstack([lp.equal, lp.below], "csr")
    for name, value in {"output_flag": False, "solver": method, "run_crossover": "off", "threads": 1}.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise ValueError(f"This HiGHS has no {name}={value!r}.")
    highs.addVars(len(lp.cost), lp.lower, np.full(len(lp.cost), np.inf))
    highs.changeColsCost(len(lp.cost), np.arange(len(lp.cost)), lp.cost)
    lower, upper = np.r_[lp.demand, np.full(len(lp.most), -np.inf)], np.r_[lp.demand, lp.most]
    highs.addRows(len(lower), lower, upper, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
    highs.run()
    return float(highs.getObjectiveValue())


SOLVERS: dict[str, Callable[[Program], float]] = {
    "Clarabel": by_clarabel,
    "PIQP": by_piqp,
    "HiGHS, IPX": lambda lp: by_highs(lp, "ipx"),
    "HiGHS, HiPO": lambda lp: by_highs(lp, "hipo"),
}


def timed(solve: Callable[[Program], float], lp: Program, cap: int) -> tuple[float, float] | None:
    """The seconds and the objective, from a process of its own. None if it reaches the cap."""

    def work() -> None:
        resource.setrlimit(resource.RLIMIT_CPU, (cap, cap))
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        objective = solve(lp)
        answers.put((time.process_time(), objective))

    context = multiprocessing.get_context("fork")
    answers, process = context.SimpleQueue(), context.Process(target=work)
    process.start()
    process.join()
    if process.exitcode == 1:
        raise SystemExit("The solver failed.")
    return None if answers.empty() else answers.get()


def row(study: str, case: str, farms: int) -> list[str]:
    net, options = build({"case": case, "farms": farms, "samples": 1000})
    with mock.patch.object(estimator, "Model", wraps=estimator.Model) as spy:
        getattr(pp, study)(net, **options)
    problem, working, branches, start = arguments = spy.call_args.args[:4]
    size, started = abs(problem.grid.units.costs.total(start)), time.process_time()
    with threadpool_limits(1), np.errstate(all="ignore"):
        model = estimator.Model(problem, working, branches, start)
        steps = model.steps(Solver(GlopBackend))
        next(found for found, converged in estimator.readings(model, steps, size, 1e-6, 1e-3) if converged)
    ours, lp = time.process_time() - started, program(*arguments)
    cells, cap = (
        [f"`{study}`, {case}, {farms} farms", f"{len(lp.most):,}", f"{ours:.2g} s"],
        int(max(CAP * ours, LEAST_SECONDS)),
    )
    for solve in SOLVERS.values():
        if answer := timed(solve, lp, cap):
            error = abs(lp.value(answer[1]) / net.res_cost - 1)
            cells.append(f"{answer[0]:.2g} s" + f", off by {error:.0e}" * bool(error > 2e-6))
        else:
            cells.append(f"over {cap} s")
    return cells


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(
        "| Study, 1000 samples | Rows | Ours |", " | ".join(SOLVERS), "|\n|" + " --- |" * (3 + len(SOLVERS))
    )
    for each in CASES:
        print("|", " | ".join(row(*each)), "|", flush=True)
