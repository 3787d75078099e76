"""The report's Algorithm 1: region by region, with a small step across each boundary.

The value at risk is minimised out in every region LP, so a point is a dispatch alone. Where limits
are hard, a step that finds no feasible recourse adds its feasibility cut to the dispatch's own limits.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from ..arrays import Floats, clip
from ..cvar import tail_weights
from ..errors import InputError, NotConvergedError
from ..model.dispatch import new_model
from ..model.further import require_no_further_parts
from ..model.horizon import Horizon
from ..model.security.cuts import CutMaker
from ..model.security.part import Security
from ..model.statement import Forms, state_step
from ..recourse.cuts import Cut
from ..recourse.evaluation import Evaluation
from ..recourse.states import Trial
from .loop import OutOfRounds
from .master import NoPlan, Proposal
from .plan import HorizonPlan, StepPrices
from .regions import minimise_in_regions
from .search import DispatchSearch

MOST_PAIRS = 100_000
_FIRST_STEP, _LEAST_STEP = 1e-4, 1e-7
_SAME_COST, _TOUCHING = 1e-11, 1e-9


class Classic(DispatchSearch):
    """It keeps no cuts. The lower bound is that of its start, until the pieces that meet at the optimum prove it."""

    polishing_rounds = 0
    breaks_ties = False

    def __init__(self, horizon: Horizon, *how: Any) -> None:
        super().__init__(horizon, *how)
        self._evaluator, self._problem, self._grid = (
            self.steps[0].evaluator,
            horizon.steps[0].problem,
            horizon.steps[0].grid,
        )
        self._alpha, self._least, self._step = horizon.alpha, np.inf, _FIRST_STEP
        self._infeasible: list[Evaluation] = []
        self._touching: list[tuple[Floats, Evaluation]] = []
        require_no_further_parts(self._grid, "method='cre_classic'", "Use method='cre'.")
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

    def solve_master(self) -> None:
        self.region_lps += 1
        if not self.rounds:
            self._point = self._best = self._feasible_start(self._alpha)

    def try_plan(self) -> float:
        """Visit the point's region, and choose the next point. The gap is unknown until no direction descends."""
        evaluation = self._evaluate(self._point, self._alpha, with_regions=True)
        if evaluation.feasible:
            self._visit(evaluation)
        else:
            self._infeasible.append(evaluation)
        self._point = self._best
        if not self._touching:
            return 1.0
        grid, tolerance, (limits, room) = (
            self._grid,
            10 * self._problem.tolerance_mw,
            self._limits(self._best),
        )
        gradients = np.array([gradient for gradient, _ in self._touching])
        direction = _least_norm(gradients, limits[room <= tolerance])
        if np.abs(direction).max() <= 1e-9 * max(np.abs(gradients).max(), grid.price_scale):
            return 0.0
        direction /= -np.abs(direction).max()
        rate = limits @ direction
        nearing = (room > tolerance) & (rate > 0)
        length = np.min(room[nearing] / rate[nearing], initial=self._step * grid.power_scale)
        self._point = clip(self._best + length * direction, grid.units.lower, grid.units.upper)
        return 1.0

    def _visit(self, evaluation: Evaluation) -> None:
        alpha, point = self._alpha, self._point
        gradient, lower = (
            self._gradient(evaluation, alpha),
            self._region_minimum(evaluation, alpha, self._least),
        )
        if lower is not None:
            # A degenerate basis has a region with no interior, which only longer steps get through.
            pinned = np.abs(lower[1] - point).max() < 3 * self._step * self._grid.power_scale
            (self._least, self._best), self._touching = lower, []
            self._step = min(4 * self._step, 0.1) if pinned else _FIRST_STEP
        tangent = evaluation.risk(alpha) + float(gradient @ (self._best - point))
        if self.gap(self._least, tangent) <= _TOUCHING or self._step < _LEAST_STEP:
            self._touching.append((gradient, evaluation))
        elif self._touching:
            # The trial's piece does not reach the incumbent: another tail, or a region in between.
            self._step /= 10

    def prove(self) -> bool:
        """The pieces that met at the optimum give its lower bound and its prices."""
        master = self._master(self._alpha, self._infeasible + [piece for _, piece in self._touching])
        evaluation = self._evaluate(self._best, self._alpha)
        risk, lower = evaluation.risk(self._alpha), master.lp.objective if master.model.solve() else -np.inf
        if (gap := self.gap(risk, lower)) > self.tol:
            raise NotConvergedError(f"method='cre_classic' stopped at a gap of {gap:.3g}. Use method='cre'.")
        self.lower, self.incumbent, self._prices = (
            lower,
            self._plan_of(evaluation),
            StepPrices(*master.prices(), None),
        )
        return True

    def priced(self, plan: HorizonPlan) -> HorizonPlan:
        return replace(plan, prices=replace(plan.prices, steps=[self._prices]))

    def _plan_of(self, evaluation: Evaluation) -> HorizonPlan:
        return self.plan(Proposal([evaluation.trial], self.parts.values(), np.nan), [evaluation])

    def cut(self) -> bool:
        return True

    def sharpen(self) -> bool:
        return False

    def _evaluate(self, output: Floats, alpha: float, *, with_regions: bool = False) -> Evaluation:
        evaluation = self._evaluator.evaluate(
            Trial.at(self._problem, output), alpha, 0.0, with_regions=with_regions
        )
        if evaluation.risk(alpha) < self.upper:
            self.incumbent, self.upper = self._plan_of(evaluation), evaluation.risk(alpha)
        return evaluation

    def _master(self, alpha: float, evaluations: list[Evaluation]) -> Security:
        master = state_step(
            new_model(self._grid, self.settings.solver), self._evaluator.states, None, alpha, Forms()
        )
        master.rows_share = np.inf
        for evaluation in evaluations:
            master.learn(evaluation, everything=True)
        return master

    def _feasible_start(self, alpha: float) -> Floats:
        """Economic dispatch within the hard limits."""
        master = self._master(alpha, [])
        for _ in range(self.settings.most_rounds):
            if not master.model.solve():
                raise NoPlan
            self.lower = master.lp.objective
            evaluation = self._evaluate(master.dispatch.solution(), alpha)
            if evaluation.feasible:
                return evaluation.trial.output
            self._infeasible.append(evaluation)
            master.learn(evaluation)
        raise OutOfRounds("max_iterations was reached before method='cre_classic' found a feasible start.")

    def _gradient(self, evaluation: Evaluation, alpha: float) -> Floats:
        weights = tail_weights(evaluation.costs, evaluation.distribution, alpha)[1:]
        solved = list(evaluation.responses)
        on_fuel = 1 - weights[solved].sum() * (self._problem.recourse == "priced")
        gradient = on_fuel * self._grid.units.costs.slope(evaluation.trial.output)
        cuts = [response.cuts[0] for response in evaluation.responses.values()]
        return gradient + weights[solved] @ self._slopes(cuts, evaluation.trial)

    def _slopes(self, cuts: list[Cut], trial: Trial) -> Floats:
        """In the outputs alone, since a new maker has seen no unit cross its kink."""
        slopes = np.zeros((len(cuts), len(trial.output)))
        maker = CutMaker(self.steps[0].dispatch, self._evaluator.states, None, self.steps[0].security.reserve)
        for block, planes in maker.planes(cuts, trial):
            slopes[block] = planes.slope
        return slopes

    def _region_minimum(
        self, evaluation: Evaluation, alpha: float, least: float
    ) -> tuple[float, Floats] | None:
        """The minimum of (2.6) and its lexicographically smallest minimiser, if it is below `least`."""
        master = self._master(alpha, [evaluation])
        lp, output = master.lp, master.dispatch.output
        with minimise_in_regions([(master, self._evaluator.screen, evaluation)]) as solve:
            if not solve() or self.gap(least, lp.objective) <= _SAME_COST:
                return None
            cost, point = lp.objective, master.dispatch.solution()
            lp.keep_optimal()
            for column in output[:, None]:
                if lp.upper[column] > lp.lower[column]:
                    lp.set_costs(np.arange(len(lp.cost)), np.arange(len(lp.cost)) == column)
                    if not solve():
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
        rows, room = np.vstack([rows, -rows]), np.concatenate([upper - value, value - lower])
        for evaluation in self._infeasible:
            cuts = [cut for found in evaluation.responses.values() for cut in found.cuts if cut.feasibility]
            slopes = self._slopes(cuts, evaluation.trial)
            values = [cut.value for cut in cuts] + slopes @ (point - evaluation.trial.output)
            rows, room = np.vstack([rows, slopes]), np.append(room, -values)
        return rows, room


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
