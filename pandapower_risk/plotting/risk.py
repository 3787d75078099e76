"""Pictures of risk, of its cost, and of the search for the least."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..grid.ppc import Net
from ..labels import outage_label
from ..replay.policy import PolicyEvaluation
from ..report.drivers import STATUSES, cost_outcomes, exceedance, ranked_outages
from ..results.state import solved_net, solved_study
from .axes import LONGEST_NAME, given_or_new, literal, plain_numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def frontier(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw the nominal cost and the expected shedding against alpha.

    Parameters
    ----------
    table : DataFrame
        From `risk_frontier`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    if not isinstance(table, pd.DataFrame) or "alpha_from" not in table:
        raise InputError("frontier draws the table that risk_frontier returns.")
    ax, table = given_or_new(ax), table.sort_values("alpha_from")
    ends = table[["alpha_from", "alpha_to"]].to_numpy().ravel()
    # Most breakpoints lie close to 1, so each further nine gets the same room.
    top = 1 - (1 - ends[ends < 1].max()) / 3
    marker = "o" if (table.alpha_from == table.alpha_to).all() else ""
    shedding = ax.twinx()
    for axes, column, label, style in (
        (ax, "nominal_cost", "Nominal cost (EUR)", "C0-"),
        (shedding, "expected_shed_mw", "Expected shedding (MW)", "C3--"),
    ):
        axes.plot(np.minimum(ends, top), table[column].repeat(2), style + marker)
        axes.set_ylabel(label, color=style[:2])
    ax.set_xscale(
        "function",
        functions=(lambda alpha: -np.log10(np.maximum(1 - alpha, 1e-12)), lambda nines: 1 - 10.0**-nines),
    )
    ticks = [level for level in (0, 0.5, 0.9, 0.99, 0.999, 0.9999, 0.99999) if level <= top]
    ax.set(
        xlim=(0, top), xlabel="Risk level alpha", xticks=ticks, xticklabels=[f"{level:g}" for level in ticks]
    )
    plain_numbers(ax.yaxis)
    return ax


def cost_distribution(source: Net | PolicyEvaluation, ax: Axes | None = None) -> Axes:
    """Draw the probability of reaching each cost, with the VaR and the CVaR.

    Parameters
    ----------
    source : pandapowerNet or PolicyEvaluation
        A solved net, or the result of `evaluate_policy`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    if isinstance(source, PolicyEvaluation):
        risk, costs, weights = source.summary, source.costs.cost.to_numpy(), source.costs.weight.to_numpy()
    else:
        solved_study(source)
        risk, (costs, weights) = source.res_risk.iloc[0], cost_outcomes(source)
    ax = given_or_new(ax)
    ax.step(*exceedance(costs, weights), where="pre")
    for name, column, style in (("VaR", "var", ":"), ("CVaR", "cvar", "--")):
        ax.axvline(risk[column], color="C3", linestyle=style, label=f"{name} {risk[column]:,.2f}")
    ax.set(xlabel="Cost (EUR)", ylabel="Probability of this cost or more", yscale="log")
    ax.locator_params(axis="x", nbins=5)
    plain_numbers(ax.xaxis)
    ax.legend()
    return ax


def riskiest_outages(net: Net, ax: Axes | None = None, count: int = 12) -> Axes:
    """Draw the outages that drive the risk, with what each adds to the CVaR and what it needs.

    After them come those that add nothing only because the units have moved in advance. Their diamonds show,
    on the upper axis, what one more MW would save on the branch that they would overload.

    Parameters
    ----------
    net : pandapowerNet
        Solved by `runrsced` or `runriskschedule`.
    ax : Axes, optional
    count : int

    Returns
    -------
    Axes
    """
    net = solved_net(net, "runrsced")
    ax, table = given_or_new(ax), ranked_outages(net).query("added > 0 or mu > 0").head(count)
    table = table[::-1].reset_index()
    for status, colour in zip(STATUSES, ("0.6", "C0", "C1", "C3", "C4", "black")):
        rows = table[(table.status == status) & (table.added > 0)]
        if len(rows):
            ax.barh(rows.index, rows.added, color=colour, label=status)
    names = [outage_label(net, *outage, LONGEST_NAME) for outage in zip(table.name, table.members)]
    ax.set_yticks(table.index, [literal(name) for name in names])
    ax.set(xlabel="Adds to the CVaR (EUR)", ylabel="Outage", ylim=(-0.6, max(len(table), 1) - 0.4))
    if len(binding := table[table.mu > 0]):
        upper = ax.twiny()
        style: dict[str, Any] = {"marker": "D", "color": "C4", "markeredgecolor": "white", "linestyle": ""}
        upper.plot(binding.mu, binding.index, **style)
        upper.set_xlim(0, 1.05 * binding.mu.max())
        upper.set_xlabel("Worth of the limit at risk (EUR/MW)", color="C4")
        ax.plot([], [], label="moved the dispatch", **style)
    ax.set_xlim(0, 1.05 * table.added.max() if (table.added > 0).any() else 1)
    if len(table):
        ax.legend(loc="lower right")
    else:
        ax.barh([0], [0.0])
        ax.text(
            0.5, 0.5, "No outage adds to the CVaR or moves the dispatch", ha="center", transform=ax.transAxes
        )
    return ax


def convergence(net: Net, ax: Axes | None = None) -> Axes:
    """Draw how far each round's bounds were from the final objective.

    Parameters
    ----------
    net : pandapowerNet
        Solved by an exact method.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    net = solved_net(net)
    history = net.get("res_convergence", ())
    if not len(history):
        raise InputError(
            "There are no bounds to draw: method='primal_dual', a rolling horizon and a step have none."
        )
    ax = given_or_new(ax)
    for column in ("upper_bound", "lower_bound"):
        distance = (history[column] - net.res_cost).abs() / (abs(net.res_cost) or 1.0)
        ax.semilogy(
            history.index + 1, distance.clip(lower=1e-12), "o-", markersize=3, label=column.replace("_", " ")
        )
    ax.set(xlabel="Round", ylabel="Distance from the objective (relative)")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax
