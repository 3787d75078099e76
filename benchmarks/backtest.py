"""Does planning on samples pay? `python benchmarks/backtest.py FOLDER` backtests six plans on 48 days of RTS-GMLC.

It needs `RTS_GMLC_DIR`. FOLDER keeps a checkpoint for each day and plan, so a run can be stopped, resumed, or made in
parts with --days and --plans. The rules are fixed here, and are the same for every plan:

- The days are the 4th, 11th, 18th and 25th of each month. Only the wind differs from its forecast, and no element
  fails, so no plan is secured against outages.
- A plan begins at 18:00 on the day before, from any state that it likes. Those six hours are lived but not counted,
  so each plan enters the day in a state of its own making, and gets no start within the day for nothing.
- What the battery holds less at the end of the day than at its start is charged at a fixed price.
- Reserve is held by thermal units alone, within what they can ramp in the hour. A farm's would fail with the wind.
- A combustion turbine may give any output in its first and last hour, since it ramps through its range in minutes.
- An hour's samples come from other days, more than 24 hours away. Plans on samples hold no reserve by rule.
"""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial, wraps
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from harness import Rows, print_sections
from scipy import stats

import pandapower_risk as ppr

DAYS = [f"2020-{month:02}-{day:02}" for month in range(1, 13) for day in (4, 11, 18, 25)]
PLANS = {
    "forecast": "The forecast alone",
    "rule5": "Reserve: 3 % of load, 5 % of wind",
    "rule50": "Reserve: 3 % of load, 50 % of wind",
    "alpha0": "Samples, alpha 0",
    "alpha0.8": "Samples, alpha 0.8",
    "perfect": "A perfect forecast",
}
VOLL, STORED_EUR_PER_MWH, LEAD_IN_HOURS = 5000.0, 25.0, 6
WIND = "sgen", "max_p_mw"


def members(options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    forecast, came = options["forecast"], options["actual"][WIND]
    load, wind = forecast["load", "p_mw"].sum(axis=1), forecast[WIND][came.columns].sum(axis=1)
    sampled = {"samples": options["samples"], "policy": "recourse"}
    return {
        "forecast": {},
        "rule5": {"reserve_mw": 0.03 * load + 0.05 * wind},
        "rule50": {"reserve_mw": 0.03 * load + 0.5 * wind},
        "alpha0": sampled | {"alpha": 0.0},
        "alpha0.8": sampled | {"alpha": 0.8},
        "perfect": {"forecast": forecast | {WIND: came.combine_first(forecast[WIND])}},
    }


def of_the_day(found: ppr.Backtest) -> dict[str, float]:
    day, window = found.steps.iloc[LEAD_IN_HOURS:], found.windows.iloc[0]
    stored = found.units.groupby("step").e_mwh.sum()
    return {
        "day_cost": day.cost.sum() + STORED_EUR_PER_MWH * (stored.iloc[LEAD_IN_HOURS - 1] - stored.iloc[-1]),
        "day_shed_mwh": day.shed_mw.sum(),
        "day_curtailed_mwh": day.curtailed_mw.sum(),
        **window[["gap", "plan_seconds", "live_seconds"]],
    }


def run_day(given: argparse.Namespace, day: str) -> pd.DataFrame:
    warnings.simplefilter("ignore", ppr.RiskWarning)
    eve = pd.Timestamp(day) - pd.Timedelta(days=1)
    net, options = ppr.read_rts_gmlc_days(
        os.environ["RTS_GMLC_DIR"], eve, 2, samples=given.samples, actual=True
    )
    for table in (net.ext_grid, net.gen, net.sgen):
        table["max_reserve_mw"] = np.where(table.committable.fillna(False), np.nan, 0.0)
        table.loc[table.fast_start.fillna(False), ["startup_p_mw", "shutdown_p_mw"]] = np.nan
    plans = members(options)
    found = ppr.run_batch(
        net,
        {name: plans[name] | {"checkpoint": given.folder / day / name} for name in given.plans},
        "backtest",
        collect=of_the_day,
        forecast=options["forecast"],
        actual=options["actual"],
        time_steps=range(24 - LEAD_IN_HOURS, 48),
        window=None,
        contingencies=[],
        voll=VOLL,
        tol=given.tol,
        **({"time_limit": given.time_limit, "on_limit": "keep"} if given.time_limit else {}),
    )
    for name, row in found.iterrows():
        print(
            day,
            name,
            row.error or f"{row.day_cost:,.0f} in {row.plan_seconds:.0f} s",
            file=sys.stderr,
            flush=True,
        )
    return found


def mean_and_margin(values: pd.Series) -> tuple[float, float]:
    """The margin is half of a 95 % confidence interval."""
    return values.mean(), values.sem() * stats.t.ppf(0.975, len(values) - 1)


def comparison(days: pd.DataFrame) -> Rows:
    """Differences are taken day by day, which removes what the days' load and weather add to every plan alike."""
    costs = days.day_cost.unstack()
    rules = costs.filter(like="rule")
    bases = {"the best rule": rules[rules.mean().idxmin()]} if rules.shape[1] else {}
    bases |= {"a perfect forecast": costs.perfect} if "perfect" in costs else {}
    yield (
        "Plan",
        f"Mean cost of {len(costs)} days",
        *(f"Above {name}, %" for name in bases),
        *["Three worst days above a perfect forecast"] * ("perfect" in costs),
        *("Not served, MWh in all", "Curtailed, MWh a day", "Days with no plan", "Largest gap, %"),
        "Seconds to plan, and to live",
    )
    for name in (name for name in PLANS if name in costs):
        own = days.xs(name, level="plan")
        above = (mean_and_margin(100 * (costs[name] - base) / base.mean()) for base in bases.values())
        worst = [(costs[name] - costs.perfect).nlargest(3)] if "perfect" in costs else []
        yield (
            PLANS[name],
            "{:,.0f} ± {:,.0f}".format(*mean_and_margin(costs[name])),
            *(f"{mean:+.2f} ± {margin:.2f}" for mean, margin in above),
            *("; ".join(f"{cost:,.0f}" for cost in three) for three in worst),
            f"{own.day_shed_mwh.sum():,.0f}",
            f"{own.day_curtailed_mwh.mean():,.0f}",
            f"{own.relaxed_windows.sum():.0f}",
            f"{100 * own.gap.max():.2f}",
            f"{own.plan_seconds.median():.1f}, {own.live_seconds.median():.1f}",
        )


def draw(costs: pd.DataFrame, path: Path) -> None:
    names = [name for name in PLANS if name in costs and name != "perfect"]
    excess = 100 * costs[names].sub(costs.perfect, axis=0) / costs.perfect.mean()
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), sharey=True, layout="constrained")
    for at, name in enumerate(names):
        colour, (mean, margin) = "C0" if "alpha" in name else "C7", mean_and_margin(excess[name])
        left.barh(at, mean, 0.6, xerr=np.nan_to_num(margin), color=colour, capsize=3)
        right.plot(excess[name], at + np.linspace(-0.2, 0.2, len(excess)), ".", color=colour, alpha=0.7)
    left.set_yticks(range(len(names)), [PLANS[name] for name in names])
    left.invert_yaxis()
    left.set_title("The mean, with its 95 % interval")
    right.set_title("Each day")
    figure.supxlabel("Cost above a perfect forecast, in % of a mean day", fontsize="medium")
    figure.suptitle(f"What plans cost on {len(costs)} days of RTS-GMLC's real-time wind", weight="bold")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--days", nargs="+", default=DAYS, choices=DAYS, metavar="DAY")
    parser.add_argument("--plans", nargs="+", default=list(PLANS), choices=list(PLANS))
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--tol", type=float, default=0.005)
    parser.add_argument("--time-limit", type=float, help="seconds for a plan, after which its best is lived")
    parser.add_argument("--jobs", type=int, default=1, help="days at a time")
    parser.add_argument("--picture", type=Path, help="by default backtest.png in the folder")
    given = parser.parse_args()
    with ProcessPoolExecutor(given.jobs) as pool:
        days = pd.concat(
            pool.map(partial(run_day, given), given.days), keys=given.days, names=["day", "plan"]
        )
    days.to_csv(given.folder / "days.csv")
    if (days.status != "solved").any():
        raise SystemExit("Some plans have failed, and leaving their days out would bias the comparison.")
    print_sections([wraps(comparison)(partial(comparison, days))], [], None)
    if "perfect" in given.plans and len(given.plans) > 1:
        draw(days.day_cost.unstack(), given.picture or given.folder / "backtest.png")


if __name__ == "__main__":
    main()
