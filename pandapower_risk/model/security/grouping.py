"""Which cuts share a row of the master. This can change only the time to reach the optimum."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints
from ...cvar import value_at_risk
from ...recourse.evaluation import Evaluation

# Cuts are dense, and the LP solver's time grows with their coefficients. Up to this many a round, each has its row.
_SEPARATE_ENTRIES = 20_000
# Beyond that, only the dearest outages do.
_DEAREST = 100
# The others are summed with their neighbours in the list. Groups stay the same, so that rounds add to each other.
_GROUPS = 30
_SECURE_GROUPS = 4


def group_cuts(outages: Ints, evaluation: Evaluation, alpha: float, share: float = 1.0) -> Ints:
    """A label for each outage's cut. No group straddles F or the value at risk, so the CVaR is exact at the trial.

    A part that is one of many in its LP gets a `share` of the rows.
    """
    trial, count, every = evaluation.trial, len(outages), len(evaluation.insecure)
    if count * len(trial.output) <= share * _SEPARATE_ENTRIES:
        return np.arange(count)
    alone, groups, secure_groups = (
        int(np.ceil(share * most)) for most in (_DEAREST, _GROUPS, _SECURE_GROUPS)
    )
    costs: Floats = evaluation.costs[1 + outages]
    edge, insecure = (
        value_at_risk(evaluation.costs, evaluation.distribution, alpha),
        evaluation.insecure[outages],
    )
    side = 3 * (costs > trial.fuel) + 1 + np.sign(costs - edge).astype(np.int64)
    group = np.where(insecure, outages * groups // every, groups + outages * secure_groups // every)
    labels = count + 6 * group + side
    burden = evaluation.distribution[1 + outages] * (costs - trial.fuel)
    dearest = np.argsort(np.where(insecure, -burden, np.inf), kind="stable")[: min(alone, insecure.sum())]
    labels[dearest] = dearest
    return np.unique(labels, return_inverse=True)[1]
