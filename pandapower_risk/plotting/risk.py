"""Pictures of risk and its cost."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..errors import InputError
from ..grid.ppc import Net
from ..replay.policy import PolicyEvaluation
from ..results.state import solved_study
from .axes import given_or_new, literal, plain_numbers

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
    elif solved_study(source) == "runrsced":
        risk, outages = (
            source.res_risk.iloc[0],
            source.res_contingency[source.res_contingency.probability > 0],
        )
        costs, weights = (
            np.append(outages.cost, risk.nominal_cost),
            np.append(outages.probability, 1 - outages.probability.sum()),
        )
    else:
        risk, costs = source.res_risk.iloc[0], source.res_cost_quantile.cost.to_numpy()
        weights = np.full(len(costs), 1 / len(costs))
    ax, order = given_or_new(ax), np.argsort(costs)
    ax.step(
        np.append(costs.min(), costs[order]),
        np.append(1.0, np.cumsum(weights[order][::-1])[::-1]),
        where="pre",
    )
    for name, column, style in (("VaR", "var", ":"), ("CVaR", "cvar", "--")):
        ax.axvline(risk[column], color="C3", linestyle=style, label=f"{name} {risk[column]:,.2f}")
    ax.set(xlabel="Cost (EUR)", ylabel="Probability of this cost or more", yscale="log")
    ax.locator_params(axis="x", nbins=5)
    plain_numbers(ax.xaxis)
    ax.legend()
    return ax


def riskiest_outages(net: Net, ax: Axes | None = None, count: int = 12) -> Axes:
    """Draw the outages that add most to the expected cost, coloured by what they need.

    Parameters
    ----------
    net : pandapowerNet
        Solved by `runrsced`.
    ax : Axes, optional
    count : int

    Returns
    -------
    Axes
    """
    solved_study(net, "runrsced")
    ax, table = given_or_new(ax), net.res_contingency.dropna(subset="cost")
    table = table.assign(burden=table.probability * (table.cost - net.res_risk.nominal_cost.iloc[0]))
    table = table[table.status != "secure"].nlargest(count, "burden")[::-1].reset_index()
    for status, colour in {"redispatch": "C0", "shed": "C1", "overload": "C3"}.items():
        rows = table[table.status == status]
        if len(rows):
            ax.barh(rows.index, rows.burden, color=colour, label=status)
    ax.set_yticks(table.index, [literal(name) for name in table.name])
    ax.set(xlabel="Probability times cost above nominal (EUR)", ylabel="Outage")
    if len(table):
        ax.legend(loc="lower right")
    return ax
