"""A day to schedule."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.special import expit

from ..checks.faults import Faults
from ..grid.tables import flag_column
from ..io.history import errors_from_history
from .building import Case, small_net

_LOAD_SHAPE = (
    *(0.62, 0.58, 0.56, 0.55, 0.56, 0.61, 0.72, 0.84, 0.90, 0.91, 0.90, 0.88),
    *(0.86, 0.84, 0.83, 0.85, 0.91, 0.98, 1.00, 0.97, 0.91, 0.82, 0.73, 0.66),
)
# The errors' standard deviation, as a share of the forecast.
_ERROR_SHARE = 0.15
_PAST_DAYS, _LARGE_FARM_MW = 120, 500.0


def five_bus_day(samples: int = 0, seed: int = 0) -> Case:
    """A synthetic day on the PJM five-bus grid, for `runriskschedule`.

    The reactances and the peak loads (300, 300 and 400 MW) are those of PGLib-OPF's `case5_pjm`, and the rest is
    invented. An import is always on. A coal, a combined-cycle and two gas turbine units are committable. A farm of
    250 MW may be curtailed, and a battery holds 200 MWh. Each line fails with probability 0.002 in any hour, and
    the spinning reserve is 5 % of the load.

    Parameters
    ----------
    samples : int
        The number of the farm's forecast errors for each hour. They are normal, with a standard deviation of 15 %
        of the forecast.
    seed : int
        Of those errors.

    Returns
    -------
    Case
    """
    lines = [
        *((1, 2, 0.0281, 400.0), (1, 4, 0.0304, 300.0), (1, 5, 0.0064, 420.0)),
        *((2, 3, 0.0108, 300.0), (3, 4, 0.0297, 300.0), (4, 5, 0.0297, 240.0)),
    ]
    units = [(4, 200.0, 90.0), (5, 600.0, 18.0), (3, 400.0, 42.0), (1, 120.0, 60.0), (2, 120.0, 75.0)]
    places = [(0, 1), (1, 1.4), (2, 1), (1.6, 0), (0.2, 0)]
    net = small_net("five buses, one day", places, {2: 300.0, 3: 300.0, 4: 400.0}, lines, units)
    net.ext_grid["name"], net.line["outage_probability"] = "import", 0.002
    net["gen"] = net.gen.assign(
        name=["coal", "combined cycle", "turbine 1", "turbine 2"],
        committable=flag_column([True] * 4),
        min_p_mw=[200.0, 140.0, 30.0, 30.0],
        startup_cost_eur=[20_000.0, 4000.0, 300.0, 300.0],
        min_up_hours=[8.0, 4.0, 1.0, 1.0],
        min_down_hours=[8.0, 3.0, 1.0, 1.0],
        initial_hours=[24.0, -6.0, -24.0, -24.0],
        ramp_mw_per_min=[6.0, 8.0, 10.0, 10.0],
    )
    net.poly_cost["cp0_eur"] = [0.0, 1500.0, 900.0, 250.0, 250.0]
    farm = pp.create_sgen(net, 1, 0.0, name="wind", controllable=True, min_p_mw=0.0, max_p_mw=250.0)
    net.sgen["max_reserve_mw"] = 0.0
    power = {"min_p_mw": -60.0, "max_p_mw": 60.0}
    pp.create_storage(net, 2, 0.0, 200.0, soc_percent=50.0, name="battery", controllable=True, **power)
    net["storage"] = net.storage.assign(
        charge_efficiency=0.95, discharge_efficiency=0.95, ramp_mw_per_min=60.0
    )

    load = pd.DataFrame(np.outer(_LOAD_SHAPE, net.load.p_mw), columns=net.load.index)
    wind = 120.0 + 70.0 * np.cos((np.arange(len(load)) - 2) * np.pi / 12)
    profiles = {("load", "p_mw"): load, ("sgen", "max_p_mw"): pd.DataFrame({farm: wind})}
    options = {"profiles": profiles, "reserve_mw": 0.05 * load.sum(axis=1), "voll": 1000.0}
    if samples:
        errors = _ERROR_SHARE * wind[:, None] * np.random.default_rng(seed).normal(size=(len(wind), samples))
        index = pd.MultiIndex.from_product([load.index, range(samples)], names=["step", "sample"])
        options["samples"] = pd.DataFrame({"wind": errors.ravel()}, index)
    return Case(net, options)


def five_bus_backtest(days: int = 3, samples: int = 0, seed: int = 0) -> Case:
    """Synthetic days on the grid of `five_bus_day`, with a wind forecast that errs, for `backtest`.

    The load repeats, and comes as forecast. The gas turbines have `fast_start`. The farm has 500 MW. Its forecast
    and its error each drift at random, and fit no real site.

    Parameters
    ----------
    days : int
    samples : int
        The number of forecast errors for each hour, drawn by `errors_from_history` from the 120 days before.
    seed : int
        Of the wind.

    Returns
    -------
    Case
    """
    faults = Faults()
    faults.whole("days", days)
    faults.whole("samples", samples, 0)
    faults.whole("seed", seed, 0)
    faults.raise_any()
    net, day = five_bus_day()
    net.name, net.gen["fast_start"] = (
        "five buses, day by day",
        flag_column(net.gen.name.str.startswith("turbine")),
    )
    net.sgen["max_p_mw"] = _LARGE_FARM_MW
    hours = pd.date_range("2025-01-01", periods=24 * (_PAST_DAYS + days), freq="h")
    drift = np.random.default_rng(seed).normal(size=(len(hours), 2)) * [0.3, 0.45]
    for at in range(1, len(hours)):
        drift[at] += [0.97, 0.9] * drift[at - 1]
    ahead, came = (
        pd.DataFrame({"wind": _LARGE_FARM_MW * expit(level)}, hours) for level in drift.cumsum(axis=1).T
    )
    past, steps = hours[: 24 * _PAST_DAYS], hours[24 * _PAST_DAYS :]
    load = pd.concat([day["profiles"]["load", "p_mw"]] * days).set_axis(steps)
    options = {
        "forecast": {("load", "p_mw"): load, ("sgen", "max_p_mw"): ahead.loc[steps]},
        "actual": {("sgen", "max_p_mw"): came.loc[steps]},
        "voll": day["voll"],
    }
    if samples:
        options["samples"] = errors_from_history(
            ahead.loc[steps], ahead.loc[past], came, samples, max_p_mw=_LARGE_FARM_MW
        )
    return Case(net, options)
