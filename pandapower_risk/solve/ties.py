"""Where outcomes alone can fill the tail, many plans have the least CVaR. The least `expected_burden` wins."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from .loop import EXACT, OutOfRounds
from .master import NeedsDirections
from .plan import HorizonPlan
from .search import DispatchSearch

# The share of what is left of tol that the choice may spend. Where the bounds meet exactly, it is only rounding.
_SPARE_SHARE, _SPARE_SHARE_IF_EXACT = 0.9, 1e-3
# The master aims well within that, since its cuts understate the risk.
_AIMED_SHARE, _AIMED_SHARE_IF_EXACT = 0.1, 1e-3


def better_ties(search: DispatchSearch, best: HorizonPlan, spare_gap: float) -> Iterator[HorizonPlan]:
    """Plans of ever lower expected cost, whose CVaR is at most that gap above the best one's. They keep its prices.

    Each is optimal already, so this ends without complaint when the cuts run out.
    """
    horizon, steps, exact = best.horizon, search.steps, search.ends_exactly
    if not (search.breaks_ties and (steps[0].problem.samples is not None or _may_tie(search, best))):
        return
    spare = min(spare_gap, search.tol) * abs(best.cost) * (_SPARE_SHARE_IF_EXACT if exact else _SPARE_SHARE)
    aimed = spare * (_AIMED_SHARE_IF_EXACT if exact else _AIMED_SHARE) / horizon.hours / len(steps)
    for step, risk in zip(steps, best.risks):
        step.security.minimise_expected_cost(risk + aimed)
    most_cost, least = best.cost + spare, best.expected
    with search.master.holding(best.trials), contextlib.suppress(NeedsDirections):
        for _ in range(search.settings.most_rounds):
            proposal = search.master.propose_dispatch()
            search.rounds += 1
            if proposal is None or search.gap(least, proposal.objective) <= search.tol:
                return
            tried = search.evaluate(proposal, 0.0)
            if tried.cost <= most_cost and tried.expected < least:
                least = tried.expected
                yield replace(tried, prices=best.prices)
            if search.gap(least, proposal.objective) <= search.tol or not search.learn(tried):
                return
        raise OutOfRounds("max_iterations was reached.")


def _may_tie(search: DispatchSearch, best: HorizonPlan) -> bool:
    alpha, problems = best.horizon.alpha, [step.problem for step in search.steps]
    if any(1 - alpha > one.probability.sum() + 1e-12 or one.savings_count(alpha) for one in problems):
        return False
    # A master that knows the cost of no outage has bounded the nominal cost, and so the expected one too.
    knows = any((step.security.extra >= 0).any() for step in search.steps)
    return knows or search.gap(best.expected, search.lower) > EXACT
