"""Where outages alone can fill the tail, many plans have the least CVaR. The one of least expected cost wins."""

from __future__ import annotations

from dataclasses import replace

from ..progress import Progress
from ..recourse.evaluation import Evaluation
from .loop import EXACT, Search, close_gap
from .security_search import Optimum, SecuritySearch

# The share of what is left of tol that the choice may spend. Where the bounds meet exactly, it is only rounding.
_SPARE_SHARE, _SPARE_SHARE_IF_EXACT = 0.9, 1e-3
# The master aims well within that, since its cuts understate the risk.
_AIMED_SHARE, _AIMED_SHARE_IF_EXACT = 0.1, 1e-3


def least_expected(search: SecuritySearch, optimum: Optimum) -> Evaluation:
    problem, alpha, best = search.problem, search.security.alpha, optimum.evaluation
    if search.stopped or 1 - alpha > problem.probability.sum() + 1e-12 or problem.savings_count(alpha):
        return best
    # A master that knows the cost of no outage has bounded the nominal cost, and so the expected one too.
    if (search.security.extra < 0).all() and search.gap(best.expected_burden, optimum.lower_bound) <= EXACT:
        return best
    risk = best.risk(alpha)
    spare = max(search.tol - search.gap(risk, optimum.lower_bound), 0.0) * abs(risk)
    spare *= _SPARE_SHARE_IF_EXACT if search.ends_exactly else _SPARE_SHARE
    aimed = spare * (_AIMED_SHARE_IF_EXACT if search.ends_exactly else _AIMED_SHARE)
    search.security.minimise_expected_cost(risk + aimed)
    choice = _Choice(search, best, risk + spare)
    with search.choosing_dispatch_alone(best.trial):
        close_gap(choice)
    search.rounds += choice.rounds
    if choice.stopped:
        search.report_late_stop(
            choice.stopped,
            "the choice among the plans that reach it, so another of them may have a lower expected cost.",
        )
    return choice.best


class _Choice(Search):
    """Any plan within `most_risk` is optimal already, so this ends without complaint when the cuts run out."""

    def __init__(self, search: SecuritySearch, best: Evaluation, most_risk: float) -> None:
        super().__init__(replace(search.settings, progress=Progress("", False), keep=True), search.least_size)
        self._search, self._most_risk = search, most_risk
        self.best, self.upper = best, best.expected_burden

    def solve_master(self) -> None:
        self.lower = self._search.security.lp.objective if self._search.solve_for_dispatch() else self.upper

    def try_plan(self) -> float:
        if self.gap(self.upper, self.lower) <= self.tol:
            return 0.0
        tried = self._tried = self._search.evaluate(self._search.proposal(), 0.0)
        if tried.risk(self._search.security.alpha) <= self._most_risk and tried.expected_burden < self.upper:
            self.best, self.upper = tried, tried.expected_burden
        return self.gap(self.upper, self.lower)

    def prove(self) -> bool:
        return True

    def cut(self) -> bool:
        return self._search.security.learn(self._tried) > 0

    def sharpen(self) -> bool:
        return True
