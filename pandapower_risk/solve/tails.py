"""The shares by tail cuts: exact after finitely many rounds, and quick while the shares are few."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..errors import NotConvergedError
from ..wind.policy_margins import PolicyMargins
from ..wind.problem import Policy
from .joint_master import Held, JointMaster, Shares

_STEP = 0.4
"""Shares are held this far from the best ones toward the master's, which keeps them from zigzagging."""
_CUT_PATIENCE = 12
"""A cut that stays slack for this many rounds is dropped."""
_MOST_ROUNDS = 30
"""After this many, new recourse cuts tell more than finer tails."""
_HOPELESS = 2000
"""This many with no feasible policy means that the limits leave next to no room."""


def shares_by_tails(
    master: JointMaster, centre: PolicyMargins | None, close_enough: Callable[[float, float], bool]
) -> tuple[Shares, int]:
    """Cut until the best held objective and the master's bound are `close_enough`. Also gives the rounds taken."""
    after_outages, best = master.after_outages, None
    for rounds in range(1, _HOPELESS):
        relaxed = master.solve_freely()
        master.model.prune(_CUT_PATIENCE)
        policy, margins = relaxed.policy, after_outages.of_policy(relaxed.policy.shares)
        steadier = policy if centre is None else Policy(policy.output, centre.shares).toward(policy, _STEP)
        added = after_outages.separate(margins)
        if not master.tighten_nominal(policy, relaxed.entering, steadier) and not added:
            return Shares(Held(policy.output, margins, relaxed.objective), relaxed.bound, exact=True), rounds
        if held := master.solve_held(after_outages.of_policy(steadier.shares)):
            columns, prices = after_outages.prices()
            after_outages.add_cuts(
                columns[prices > 0], after_outages.measure(columns[prices > 0], held.margins)[1]
            )
            if best is None or held.objective < best.objective:
                best, centre = held, held.margins
        if best and (
            rounds >= _MOST_ROUNDS
            or (np.isfinite(relaxed.bound) and close_enough(best.objective, relaxed.bound))
        ):
            return Shares(best, relaxed.bound), rounds
    raise NotConvergedError(
        "The risk levels leave no room to spare at working precision. Lower beta or gamma slightly."
    )
