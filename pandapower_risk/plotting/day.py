"""Pictures of a schedule over its steps."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..errors import InputError
from ..grid.ppc import Net
from ..labels import label
from ..replay.steps import schedule_table
from ..report.day import committed_output, injections
from ..results.state import solved_schedule
from .axes import LONGEST_NAME, largest, legend, literal, over_steps, plain_numbers, stairs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES = 40


def _name(net: Net, et: str, index: int) -> str:
    return literal(label(net, et, index, LONGEST_NAME))


def dispatch_stack(net: Net, ax: Axes | None = None, count: int = 8) -> Axes:
    """Draw who supplies each step, with the demand. What units draw, as in charging, lies below zero.

    Parameters
    ----------
    net : pandapowerNet
        Solved by `runriskschedule`.
    ax : Axes, optional
    count : int
        Units beyond this many are summed in one band.

    Returns
    -------
    Axes
    """
    net = solved_schedule(net)
    power, steps = injections(net).T, net.res_schedule_risk
    power = power.set_axis(range(len(steps)), axis=1)
    names, size = [_name(net, *key) for key in power.index], power.abs().sum(axis=1).reset_index(drop=True)
    ax, edges = over_steps(net.res_schedule_risk.step, ax, "Power (MW)")
    for sign, fixed in ((1, steps.fixed_supply_mw.to_numpy()), (-1, np.zeros(len(steps)))):
        if fixed.any():
            ax.stairs(fixed, edges, fill=True, color="0.8", label="fixed supply")
        level, bands = fixed, largest((sign * power).clip(lower=0).reset_index(drop=True), size, count)
        for colour, (unit, band) in enumerate(bands.iterrows()):
            top, name = level + sign * band.to_numpy(), unit if isinstance(unit, str) else names[unit]
            ax.stairs(
                top, edges, baseline=level, fill=True, color=f"C{colour}", label=name if sign > 0 else None
            )
            level = top
    stairs(ax, steps.fixed_demand_mw, edges, color="black", label="fixed demand")
    legend(ax)
    return ax


def commitment(net: Net, ax: Axes | None = None) -> Axes:
    """Draw when each committable unit is on, shaded by its output. Units that never run are left out.

    Parameters
    ----------
    net : pandapowerNet
        Solved by `runriskschedule`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    net = solved_schedule(net)
    power = committed_output(net)
    units = list(power.columns)
    if not units:
        raise InputError("No committable unit runs in this schedule.")
    ax, edges = over_steps(net.res_schedule_risk.step, ax, "Unit")
    share = 100 * power / power.max().clip(lower=1e-12)
    image = ax.pcolormesh(edges, np.arange(len(units) + 1), share.T, cmap="viridis_r", vmin=0, vmax=100)
    named = np.arange(len(units))[:: -(-len(units) // _MOST_NAMES)]
    ax.set_yticks(
        named + 0.5, [_name(net, *units[at]) for at in named], fontsize=10 if len(named) < 20 else 6
    )
    ax.figure.colorbar(image, ax=ax, label="Output (% of its highest)")
    return ax


def stored_energy(net: Net, ax: Axes | None = None, count: int = 8) -> Axes:
    """Draw each storage's level.

    Parameters
    ----------
    net : pandapowerNet
        Solved by `runriskschedule`.
    ax : Axes, optional
    count : int
        Those beyond this many are summed in one line.

    Returns
    -------
    Axes
    """
    net = solved_schedule(net)
    if not (net.res_schedule.et == "storage").any():
        raise InputError("The schedule has no controllable storage.")
    levels = schedule_table(net, "e_mwh", "storage")
    stores = net.storage.loc[levels.columns]
    first = (stores.soc_percent / 100 * stores.max_e_mwh).astype(float).fillna(levels.iloc[-1])
    levels = pd.DataFrame(np.vstack([first, levels]).T, levels.columns)
    ax, edges = over_steps(net.res_schedule_risk.step, ax, "Stored energy (MWh)")
    for store, level in largest(levels, levels.max(axis=1), count).iterrows():
        ax.plot(edges, level, label=store if isinstance(store, str) else _name(net, "storage", store))
    ax.set_ylim(bottom=min(0.0, levels.min(axis=None)))
    legend(ax)
    return ax


def step_prices(net: Net, ax: Axes | None = None) -> Axes:
    """Draw the range and the median of the buses' prices in each step, and the price of spinning reserve.

    Parameters
    ----------
    net : pandapowerNet
        Solved by `runriskschedule`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    net = solved_schedule(net)
    prices, steps = schedule_table(net, "lam_p"), net.res_schedule_risk
    if prices.isna().all(axis=None):
        raise InputError("This schedule has no prices, since it was stopped early.")
    ax, edges = over_steps(net.res_schedule_risk.step, ax, "Price (EUR/MWh)")
    low, high = prices.min(axis=1).to_numpy(), prices.max(axis=1).to_numpy()
    ax.stairs(high, edges, baseline=low, fill=True, alpha=0.25, label="all buses").sticky_edges.y.clear()
    stairs(ax, prices.median(axis=1), edges, color="C0", label="median bus")
    if steps.reserve_mw.any():
        stairs(ax, steps.lam_spinning, edges, color="C1", label="spinning reserve")
    legend(ax)
    return ax


def step_risk(net: Net, ax: Axes | None = None) -> Axes:
    """Draw what the outages add to each step's cost: on average, in the CVaR, and at worst.

    Parameters
    ----------
    net : pandapowerNet
        Solved by `runriskschedule`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    net = solved_schedule(net)
    steps = net.res_schedule_risk
    (ax, edges) = over_steps(net.res_schedule_risk.step, ax, "Cost above nominal (EUR/h)")
    kinds = {"worst_cost": ("worst", "C3"), "cvar": ("CVaR", "C1"), "expected_cost": ("expected", "C0")}
    for column, (name, colour) in kinds.items():
        stairs(ax, steps[column] - steps.nominal_cost, edges, color=colour, label=name)
    # The worst outage can cost a thousand times the mean.
    worst = (steps.worst_cost - steps.nominal_cost).max()
    if worst > 0:
        ax.set_yscale("symlog", linthresh=10.0 ** np.floor(np.log10(worst) - 2))
        plain_numbers(ax.yaxis)
    legend(ax)
    return ax
