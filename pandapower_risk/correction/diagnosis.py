"""What an AC power flow shows that no dispatch can mend."""

from __future__ import annotations

import numpy as np

from ..diagnosis.nominal import island_key, violation
from ..errors import InfeasibleError, NotConvergedError, listing
from ..labels import named_outage
from ..recourse.problem import Problem
from .corrector import Corrector
from .survey import STAGES, Survey

_VOLTAGES = "Voltage set points are not decided: check vm_pu of the gens, the taps and the shunts"


def no_power_flow(corrector: Corrector) -> NotConvergedError:
    return NotConvergedError(
        f"{corrector.name}The AC power flow of the nominal state does not converge, neither for the DC plan nor for "
        f"plans that cover an estimate of the losses. {_VOLTAGES}. Or give runpp more steps, with "
        "pandapower.set_user_pf_options(net, max_iteration=30)."
    )


def require_nominal_limits(corrector: Corrector) -> None:
    """For a plan that has settled with its limits relaxed."""
    last, grid = corrector.last, corrector.model.grid
    assert last.state is not None
    relief, linear = last.linearisation.relief(last.outcome.output), last.linearisation
    short = np.flatnonzero(relief[linear.loss_rows[: grid.network.island_count]] > corrector.model.noise_mw)
    used = corrector.model.used(last.state)
    limit, apparent = grid.branches.limit[: used.shape[1]], np.abs(used).max(axis=0)
    reactive, passed = np.abs(used.imag).max(axis=0), linear.branches[relief[linear.loading_rows] > 0]
    over = np.unique(passed[apparent[passed] > limit[passed]])
    over = over[np.argsort(-apparent[over] / limit[over])]
    causes = [
        f"In {grid.island_label(island)}, {last.mismatch_mw[island]:.4g} MW of the losses cannot be covered: "
        "raise max_p_mw, add a unit, or reduce the load."
        for island in short
    ]
    if len(over):
        named = (
            f"{grid.branches.label(at)} is at {100 * apparent[at] / limit[at]:.5g} % of its limit"
            + f" (reactive flow alone takes {100 * reactive[at] / limit[at]:.4g} %)"
            * bool(reactive[at] > limit[at])
            for at in over
        )
        causes.append(
            f"In the best plan found, {listing(named)}. Raise max_loading_percent there. {_VOLTAGES}."
        )
    if causes:
        found = [violation("balance", island_key(grid, island), last.mismatch_mw[island]) for island in short]
        found += [violation("normal", grid.branches.key(at), apparent[at] - limit[at]) for at in over]
        raise InfeasibleError(
            f"{corrector.name}No dispatch was found that holds in an AC power flow. " + " ".join(causes),
            found,
            "ac",
        )


def require_outage_states(corrector: Corrector) -> None:
    """A state with no power flow breaks hard limits, as does reactive flow alone. A penalty lets both be reported."""
    survey, problem = corrector.last.survey, corrector.base.security
    if survey is None or problem is None or problem.penalty is not None:
        return
    remedy = "Leave these out of contingencies, or set overload_penalty to have them reported instead."
    if survey.diverged:
        raise NotConvergedError(f"{corrector.name}{diverged_states(survey, problem)} {remedy}")
    if survey.reactive:
        found = [
            violation("reactive", problem.grid.branches.key(branch), excess, problem.outages[outage].label)
            for (outage, branch), excess in survey.reactive.items()
        ]
        raise InfeasibleError(f"{corrector.name}{reactive_overloads(survey, problem)} {remedy}", found, "ac")


def diverged_states(survey: Survey, problem: Problem) -> str:
    staged = problem.recourse != "none"
    named = (
        named_outage(problem.outages[at].label) + f" ({STAGES[stage]})" * staged
        for at, stage in survey.diverged.items()
    )
    return f"The AC power flow does not converge after the outage of {listing(named)}, where voltages may collapse."


def reactive_overloads(survey: Survey, problem: Problem) -> str:
    named = (
        f"{problem.grid.branches.label(branch)} by {excess:.4g} Mvar "
        f"after the outage of {named_outage(problem.outages[outage].label)}"
        for (outage, branch), excess in survey.reactive.items()
    )
    return f"Reactive flow alone passes the limit of {listing(named)}. {_VOLTAGES}."
