"""The report's Algorithm 1: region by region, with a small step across each boundary.

The value at risk is minimised out in every region LP, so a point is a dispatch alone. Where limits
are hard, a step that finds no feasible recourse adds its feasibility cut to the dispatch's own limits.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from ...arrays import Floats, clip
from ...cvar import tail_weights
from ...dispatch.nominal import new_model
from ...errors import InputError, NotConvergedError
from ...loop.search import Settings, relative_gap
from ..evaluation import Evaluation, Evaluator
from ..recourse.states import Trial
from ..security import Security
from ..statement import state_rsced
from .region_lp import RegionLp
from .search import NoSecureDispatch, Optimum

MOST_PAIRS = 100_000
_FIRST_STEP, _LEAST_STEP = 1e-4, 1e-7
_SAME_COST, _TOUCHING = 1e-11, 1e-9


class Classic:
    def __init__(self, evaluator: Evaluator, settings: Settings) -> None:
        self._evaluator, self._solver, self._progress = evaluator, settings.solver, settings.progress
        self._problem, self._grid = evaluator.problem, evaluator.problem.grid
        self._tol, self._most_rounds = settings.tol, settings.most_rounds
        self._infeasible: list[Evaluation] = []
        self.rounds = 0
        pairs = len(self._problem.outages) * len(self._grid.units)
        if self._grid.units.costs.curved:
            raise InputError(
                "method='cre_classic' needs linear or piecewise linear costs, and poly_cost has a "
                "cp2_eur_per_mw2 above zero. Use method='cre'."
            )
        if pairs > MOST_PAIRS:
            raise InputError(
                f"method='cre_classic' is limited to {MOST_PAIRS:,} outages times units, and this study has "
                f"{pairs:,}. Use method='cre', which reaches the same optimum."
            )

    def minimise(self, alpha: float) -> Optimum:
        point = best = self._feasible_start(alpha)
        least, step = np.inf, _FIRST_STEP
        touching: list[tuple[Floats, Evaluation]] = []
        for _ in range(self._most_rounds):
            self.rounds += 1
            evaluation = self._evaluate(point, alpha, with_regions=True)
            if not evaluation.feasible:
                self._infeasible.append(evaluation)
            else:
                gradient, lower = (
                    self._gradient(evaluation, alpha),
                    self._region_minimum(evaluation, alpha, least),
                )
                if lower is not None:
                    # A degenerate basis has a region with no interior, which only longer steps get through.
                    pinned = np.abs(lower[1] - point).max() < 3 * step * self._grid.power_scale
                    (least, best), touching, step = lower, [], min(4 * step, 0.1) if pinned else _FIRST_STEP
                tangent = evaluation.risk(alpha) + float(gradient @ (best - point))
                if self._gap(least, tangent) <= _TOUCHING or step < _LEAST_STEP:
                    touching.append((gradient, evaluation))
                else:
                    # The trial's piece does not reach the incumbent: another tail, or a region in between.
                    step /= 10 if touching else 1
            self._progress.record(-np.inf, least, 1.0, self._tol)
            if not touching:
                point = best
                continue
            limits, room = self._limits(best)
            gradients = np.array([gradient for gradient, _ in touching])
            direction = _least_norm(gradients, limits[room <= 10 * self._problem.tolerance_mw])
            if np.abs(direction).max() <= 1e-9 * max(np.abs(gradients).max(), self._grid.price_scale):
                return self._certify(best, [evaluation for _, evaluation in touching], alpha)
            direction /= -np.abs(direction).max()
            rate, clear = limits @ direction, room > 10 * self._problem.tolerance_mw
            length = np.min(
                room[clear & (rate > 0)] / rate[clear & (rate > 0)], initial=step * self._grid.power_scale
            )
            point = clip(best + length * direction, self._grid.units.lower, self._grid.units.upper)
        raise NotConvergedError(
            f"method='cre_classic' did not finish in {self._most_rounds} rounds; its best objective is {least:.10g}. "
            "Raise max_iterations, or use method='cre'."
        )

    def _gap(self, upper: float, lower: float) -> float:
        return relative_gap(upper, lower, self._grid.least_cost)

    def _evaluate(self, output: Floats, alpha: float, *, with_regions: bool = False) -> Evaluation:
        return self._evaluator.evaluate(
            Trial.at(self._problem, output), alpha, 0.0, with_regions=with_regions
        )

    def _master(self, alpha: float, evaluations: list[Evaluation]) -> Security:
        master = state_rsced(new_model(self._grid, self._solver), self._evaluator.states, alpha)
        master.group_cuts = False
        for evaluation in evaluations:
            master.learn(evaluation, everything=True)
        return master

    def _feasible_start(self, alpha: float) -> Floats:
        """Economic dispatch within the hard limits."""
        master = self._master(alpha, [])
        for _ in range(self._most_rounds):
            if not master.model.solve():
                raise NoSecureDispatch
            evaluation = self._evaluate(master.dispatch.solution(), alpha)
            if evaluation.feasible:
                return evaluation.trial.output
            self._infeasible.append(evaluation)
            master.learn(evaluation)
        raise NotConvergedError(
            "max_iterations was reached before method='cre_classic' found a feasible start."
        )

    def _gradient(self, evaluation: Evaluation, alpha: float) -> Floats:
        weights = tail_weights(evaluation.costs, evaluation.distribution, alpha)[1:]
        solved = list(evaluation.responses)
        on_fuel = 1 - weights[solved].sum() * (self._problem.recourse == "priced")
        gradient = on_fuel * self._grid.units.costs.slope(evaluation.trial.output)
        for outage, response in evaluation.responses.items():
            gradient = gradient + weights[outage] * response.cuts[0].slope
        return gradient

    def _region_minimum(
        self, evaluation: Evaluation, alpha: float, least: float
    ) -> tuple[float, Floats] | None:
        """The minimum of (2.6) and its lexicographically smallest minimiser, if it is below `least`."""
        master = self._master(alpha, [evaluation])
        lp, output = master.lp, master.dispatch.output
        regions = RegionLp(master, self._evaluator.screen, evaluation)
        with regions.confined():
            if not regions.solve() or self._gap(least, lp.objective) <= _SAME_COST:
                return None
            cost, point = lp.objective, master.dispatch.solution()
            lp.keep_optimal()
            for column in output[:, None]:
                if lp.upper[column] > lp.lower[column]:
                    lp.set_costs(np.arange(len(lp.cost)), np.arange(len(lp.cost)) == column)
                    if not regions.solve():
                        break
                    point = master.dispatch.solution()
                    if not lp.keep_optimal():
                        break
        return cost, point

    def _limits(self, point: Floats) -> tuple[Floats, Floats]:
        """The dispatch's own limits as `rows @ step <= room`."""
        grid, count = self._grid, len(point)
        units, side, flows = grid.units, grid.side, grid.flows(point)
        least, most = grid.branches.least_flow, grid.branches.most_flow
        near = np.flatnonzero(np.minimum(most - flows, flows - least) < grid.branches.size / 2)
        balance = grid.island_balance[0][:, :count]
        rows, value, lower, upper = map(
            np.concatenate,
            zip(
                (np.eye(count), point, units.lower, units.upper),
                (grid.unit_factors(near), flows[near], least[near], most[near]),
                (grid.side_factors, side.values(point, flows), side.lower, side.upper),
                (balance, *np.zeros((3, len(balance)))),
            ),
        )
        cuts = [
            (cut.slope, -cut.value - cut.slope @ (point - evaluation.trial.output))
            for evaluation in self._infeasible
            for response in evaluation.responses.values()
            for cut in response.cuts
            if cut.feasibility
        ]
        return (
            np.vstack([rows, -rows, *(slope for slope, _ in cuts)]),
            np.concatenate([upper - value, value - lower, [room for _, room in cuts]]),
        )

    def _certify(self, best: Floats, touching: list[Evaluation], alpha: float) -> Optimum:
        """The pieces that met at the optimum give its lower bound and its prices."""
        master = self._master(alpha, self._infeasible + touching)
        evaluation = self._evaluate(best, alpha)
        lower = master.lp.objective if master.model.solve() else -np.inf
        gap = self._gap(evaluation.risk(alpha), lower)
        if gap > self._tol:
            raise NotConvergedError(f"method='cre_classic' stopped at a gap of {gap:.3g}. Use method='cre'.")
        return Optimum(evaluation, min(lower, evaluation.risk(alpha)), *master.prices())


def _least_norm(gradients: Floats, normals: Floats) -> Floats:
    """The shortest vector in the gradients' convex hull plus the normals' cone."""
    scale = np.abs(gradients).max() or 1.0
    vectors = np.vstack([gradients / scale, normals]).T
    in_hull = np.arange(vectors.shape[1]) < len(gradients)
    # Asking softly for the hull's weights to sum to 1 gives a multiple of the exact answer.
    weights = nnls(
        np.vstack([vectors, in_hull]), np.append(np.zeros(len(vectors)), 1.0), maxiter=50 * len(in_hull)
    )[0]
    shortest: Floats = scale * vectors @ weights / weights[in_hull].sum()
    return shortest
