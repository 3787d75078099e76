"""Where outages alone can fill the tail, many plans have the least CVaR. The one of least expected cost wins."""

from __future__ import annotations

from dataclasses import replace

from ..progress import Progress
from .loop import Search, close_gap
from .plan import DayPlan
from .search import DispatchSearch, NeedsDirections

# The share of what is left of tol that the choice may spend, and that at which the master aims.
_SPARE_SHARE, _AIMED_SHARE = 0.9, 0.1


def least_expected(search: DispatchSearch, best: DayPlan, proof: Search) -> tuple[DayPlan, str | None]:
    """No step's CVaR rises by more than the `proof` leaves of its tol. Also returns what stopped the choice."""
    alpha, problems = best.day.alpha, [step.problem for step in best.steps]
    if any(
        1 - alpha > problem.probability.sum() + 1e-12 or problem.savings_count(alpha) for problem in problems
    ):
        return best, None
    spare = (
        _SPARE_SHARE
        * min(max(proof.tol - proof.gap(best.cost, proof.lower), 0.0), search.tol)
        * abs(best.cost)
    )
    for step, risk in zip(search.steps, best.risks):
        step.security.minimise_expected_cost(risk + _AIMED_SHARE * spare / best.day.hours / len(problems))
    choice = _Choice(search, best, best.cost + spare)
    with search.choosing_dispatch_alone(best):
        close_gap(choice)
    if choice.stopped == "interrupt" and not proof.settings.keep:
        raise KeyboardInterrupt
    return replace(choice.best, prices=best.prices), choice.stopped


def _expected(plan: DayPlan) -> float:
    return sum(evaluation.expected_burden for evaluation in plan.evaluations)


class _Choice(Search):
    """Any plan within `most_cost` is optimal already, so this ends without complaint when the cuts run out."""

    def __init__(self, search: DispatchSearch, best: DayPlan, most_cost: float) -> None:
        super().__init__(replace(search.settings, progress=Progress("", False), keep=True), search.least_size)
        self._search, self._most_cost = search, most_cost
        self.best, self.upper = best, _expected(best)

    def solve_master(self) -> None:
        try:
            solved = self._search.solve_for_dispatch()
        except NeedsDirections:
            solved = False
        self.lower = self._search.model.lp.objective if solved else self.upper

    def try_plan(self) -> float:
        if self.gap(self.upper, self.lower) <= self.tol:
            return 0.0
        tried = self._tried = self._search.evaluate(self._search.proposal, 0.0)
        if tried.cost <= self._most_cost and _expected(tried) < self.upper:
            self.best, self.upper = tried, _expected(tried)
        return self.gap(self.upper, self.lower)

    def prove(self) -> bool:
        return True

    def cut(self) -> bool:
        return self._search.learn(self._tried)

    def sharpen(self) -> bool:
        return True
