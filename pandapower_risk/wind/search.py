"""Cutting planes with a working set of units, until the bounds meet."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import NO_INTS, Floats, Ints
from ..dispatch.diagnosis import require_nominal_dispatch
from ..dispatch.nominal import relative_gap, require_bounded
from ..errors import NotConvergedError
from ..lp.model import Solver, TimeIsUp
from ..progress import Progress, bounds_text
from .admission import Admission
from .centring import Centring
from .diagnosis import explain, require_room
from .duals import Duals
from .extensive import ExtensiveMaster
from .master import WindMaster
from .problem import Policy, WindProblem
from .repair import Repair

_UNITS_AT_ONCE = 8
_TOWARD_SOLUTION = 0.4
# Prices are exact only once the bounds truly meet, which takes some rounds more than a tight tol.
_POLISH_BELOW, _POLISH_ROUNDS, _EXACT = 1e-5, 25, 1e-11


@dataclass(frozen=True)
class WindSolution:
    policy: Policy
    lower_bound: float
    duals: Duals
    iterations: int


class WindSearch:
    """The master is steered with a trace of bias, which picks a small policy among equals. The bound is not."""

    def __init__(
        self, problem: WindProblem, method: str, solver: Solver, progress: Progress, tol: float
    ) -> None:
        self._problem, self._solver, self._progress, self._tol = problem, solver, progress, tol
        self._master = (ExtensiveMaster if method == "extensive" else WindMaster)(problem, solver)
        self._repair, self._admission = Repair(problem, solver), Admission(problem)
        self._centring = (
            Centring(problem, self._admission, solver, progress, tol) if method == "cuts" else None
        )
        self._best: Policy | None = None
        self._bias, self._merit, self._upper = (0.0, 0.0), np.inf, np.inf

    def _gap(self, upper: float, lower: float) -> float:
        return relative_gap(self._problem.grid, upper, lower)

    @property
    def _outsiders(self) -> Ints:
        return np.flatnonzero(self._problem.flexible & (self._master.response[: self._master.units, 0] < 0))

    def _start(self) -> Ints:
        """Solve the forecast alone. Returns the flexible units, those nearest to marginal first."""
        problem, nominal = self._problem, self._repair.nominal
        grid, units = problem.grid, problem.grid.units
        if not nominal.solve():
            require_nominal_dispatch(grid, self._solver)
            raise NotConvergedError(
                "The normal limits can be met, but with no room to spare at working precision."
            )
        self._forecast_dispatch = nominal.dispatch()
        self._size = max(abs(nominal.lp.objective), grid.price_scale * grid.power_scale)
        trace = min(self._tol, 1e-6) / 20
        self._set_bias(trace * bool(problem.alpha), trace * self._size / problem.signal_mw.sum())
        price = grid.node_to_unit @ nominal.prices().nodal(grid)
        margin = np.maximum(
            units.costs.slope(units.lower) - price, price - units.costs.slope(units.upper, from_left=True)
        )
        order = np.argsort(np.maximum(margin, 0), kind="stable")
        return order[np.isin(order, self._outsiders)]

    def _set_bias(self, on_fuel: float, on_size: float) -> None:
        self._bias, best = (on_fuel, on_size), self._best
        self._master.set_bias(on_fuel, on_size)
        self._merit = np.inf
        self._consider(best)

    def _consider(self, policy: Policy | None) -> None:
        """Keep a feasible policy if it is the best so far."""
        if policy is not None:
            problem, (on_fuel, on_size) = self._problem, self._bias
            cost = problem.objective(policy)
            size = np.abs(problem.responses(policy.shares)).sum()
            merit = cost + on_fuel * problem.grid.units.costs.total(policy.output) + on_size * size
            if merit <= self._merit + 1e-13 * self._size:
                self._best, self._merit, self._upper = policy, merit, cost

    def _repaired(self, policy: Policy, worst_excess: float) -> Policy | None:
        if not self._problem.curved_objective:
            return self._repair.dispatch_for(policy)
        slope = self._problem.tangent(policy).slope
        return self._repair.dispatch_for(
            policy, slope - self._problem.grid.units.costs.slope(policy.output), 20 * worst_excess
        )

    def solve(self, most_rounds: int) -> WindSolution:
        problem, waiting = self._problem, self._start()
        ranges = np.cumsum((problem.upper - problem.lower)[waiting])
        enough = max(np.searchsorted(ranges, 6 * problem.signal_mw.sum()) + 1, _UNITS_AT_ONCE)
        if len(waiting):
            self._master.admit(waiting if problem.curved_objective else waiting[:enough])
        polish, lower = _POLISH_ROUNDS * (self._tol <= _POLISH_BELOW), -np.inf
        patience = self._centring.patience(len(self._master.working)) if self._centring else 0
        try:
            for rounds in range(1, most_rounds + 1):
                if self._centring and patience <= 0 and (proof := self._centre(self._centring)):
                    return self._solution(*proof, rounds)
                master, patience = self._master, patience - 1
                if not master.solve():
                    waiting = waiting[np.isin(waiting, self._outsiders)]
                    if not len(waiting):
                        raise explain(master, self._solver)
                    master.admit(waiting[: 2 * len(master.working)])
                    patience = max(patience, 1)
                    continue
                gap, grown = self._round()
                polish -= gap <= self._tol / 2
                if not grown or (gap <= self._tol / 2 and (polish < 0 or gap <= _EXACT)):
                    lower, admitted = self._prove()
                    if not admitted and self._gap(self._upper, lower) <= self._tol:
                        return self._solution(lower, master.duals(), rounds)
                    if not admitted and not grown and self._bias[1] < 1e-9 * self._admission.allowance:
                        raise NotConvergedError(
                            f"The gap stalled at working precision. {bounds_text(lower, self._upper)} Raise tol."
                        )
                    self._set_bias(*(part if admitted else part / 10 for part in self._bias))
        except TimeIsUp as error:
            raise TimeIsUp(f"{error} {bounds_text(lower, self._upper)}") from None
        raise NotConvergedError(
            f"max_iterations was reached. {bounds_text(lower, self._upper)} Raise max_iterations or tol."
        )

    @np.errstate(all="ignore")
    def _centre(self, centring: Centring) -> tuple[float, Duals] | None:
        """The bound and duals of an estimate of the optimum, where they close the gap.

        Where they do not, the master starts afresh with its cuts.
        """
        working, found = self._master.working, None
        while len(working):
            candidates, working = centring.candidates(working, self._forecast_dispatch), NO_INTS
            for found in candidates:
                if found.strained and self._best is None:
                    require_room(centring.master(found), self._solver)
                lower, working = centring.bound(found)
                for policy in (found.tidy, found.policy):
                    self._consider_near(policy)
                    if self._best is not None and self._gap(self._upper, lower) <= self._tol:
                        return lower, found.duals
                if found.strained or len(working):
                    break
        if found:
            self._master = centring.master(found)
            self._master.set_bias(*self._bias)
        return None

    def _consider_near(self, policy: Policy) -> None:
        problem = self._problem
        if problem.allows(policy):
            self._consider(policy)
        if problem.balances(policy.shares):
            self._consider(self._repaired(policy, max(problem.excess(policy).max(), problem.tolerance_mw)))

    def _round(self) -> tuple[float, bool]:
        """Improve the incumbent, and add cuts and units. Returns the biased gap, and whether the master grew."""
        problem, master, best = self._problem, self._master, self._best
        point, modelled = master.policy(), master.lp.objective
        noise = 30 * self._bias[1] + 2 * self._bias[0] * problem.grid.price_scale
        duals = master.duals()
        entering = self._admission.promising(
            self._outsiders, duals.unit_price, duals.response_value, _UNITS_AT_ONCE, noise
        )
        excess, inner = problem.excess(point), point
        if best is not None:
            inner = Policy(
                *(_blend(*pair) for pair in ((best.output, point.output), (best.shares, point.shares)))
            )
        if excess.max() <= problem.tolerance_mw:
            self._consider(point)
        else:
            self._consider(self._repaired(inner, excess.max()))
        if problem.curved_objective and problem.allows(inner):
            self._consider(inner)
        added = master.separate(point, excess, inner)
        if problem.curved_objective:
            least = self._tol * max(abs(modelled), 1e-4 * self._size) / 20
            added += master.refine_costs(point, least)
        if len(entering):
            master.admit(entering)
        gap = np.inf if len(entering) else self._gap(self._merit, modelled)
        # With units still outside, or under bias, the master's objective is no proved bound.
        self._progress.record(-np.inf, self._upper, gap, self._tol)
        return gap, bool(added or len(entering))

    def _prove(self) -> tuple[float, bool]:
        """The bound without bias, over all units. Outsiders that stand in its way are admitted."""
        master, outsiders = self._master, self._outsiders
        master.set_bias(0.0, 0.0)
        if not master.nominal.solve():
            return -np.inf, True
        duals = master.duals()
        entering = self._admission.unproved(
            outsiders, duals.unit_price, duals.response_value, master.cost_tail()
        )
        if len(entering):
            master.admit(entering[: 4 * _UNITS_AT_ONCE])
            return -np.inf, True
        return master.lp.objective - self._admission.conceded(outsiders).sum(), False

    def _solution(self, lower: float, duals: Duals, rounds: int) -> WindSolution:
        assert self._best is not None
        self._progress.record(lower, self._upper, self._gap(self._upper, lower), self._tol)
        problem, policy = self._problem, self._best
        require_bounded(problem.grid, policy.output)
        even = Policy(policy.output, shares_by_headroom(problem, policy.output))
        if problem.allows(even) and problem.objective(even) <= self._upper + 1e-13 * self._size:
            policy = even
        return WindSolution(policy, lower, duals, rounds)


def shares_by_headroom(problem: WindProblem, output: Floats) -> Floats:
    """What an operator would pick where nothing binds: each unit in proportion to the room it has both ways."""
    units = problem.grid.units
    room = np.minimum(output - units.lower, units.upper - output) + 1e-13 * (units.upper - units.lower)
    room = (problem.supply * (units.et != "dcline") * problem.usable(room))[problem.source_island].T
    shares = room / np.maximum(room.sum(axis=0), 1e-300)
    return np.where(shares > 1e-11, shares, 0.0)


def _blend(best: Floats, solution: Floats) -> Floats:
    return best + _TOWARD_SOLUTION * (solution - best)
