"""Any days of RTS-GMLC's year, as a schedule."""

from __future__ import annotations

import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..checks.faults import Faults
from ..errors import InputError
from ..grid.model import GENERATING_TABLES
from ..grid.ppc import Net
from ..grid.tables import flag_column
from ..io.history import errors_from_history
from ..io.rts_gmlc import (
    STEPS_AN_HOUR,
    data_folder,
    read_rts_gmlc,
    remove_unit,
    set_unit_outages,
    source_table,
    time_series,
)
from ..io.text import Source
from ..reserve.tables import create_reserve, extend
from .building import Case

_THERMAL = ("CT", "CC", "STEAM", "NUCLEAR", "CSP")
_FIXED = ("Hydro/DAY_AHEAD_hydro.csv", "RTPV/DAY_AHEAD_rtpv.csv")
_WIND = "WIND/DAY_AHEAD_wind.csv"
_CURTAILABLE = (_WIND, "PV/DAY_AHEAD_pv.csv", "CSP/DAY_AHEAD_Natural_Inflow.csv")
_WARMTH = ("Hot", "Warm", "Cold")
_GEN_COLUMNS = [
    *(
        "GEN UID",
        "Bus ID",
        "Unit Type",
        "Category",
        "PMax MW",
        "PMin MW",
        "Min Up Time Hr",
        "Min Down Time Hr",
    ),
    *("Fuel Price $/MMBTU", "Non Fuel Start Cost $", "Non Fuel Shutdown Cost $"),
    *("Ramp Rate MW/Min", "VOM", "Pump Load MW", "Storage Roundtrip Efficiency"),
    *(column for warmth in _WARMTH for column in (f"Start Time {warmth} Hr", f"Start Heat {warmth} MBTU")),
]
_PRODUCT_COLUMNS = [
    "Reserve Product",
    "Eligible Device SubCategories",
    "Timeframe (sec)",
    "Eligible Regions",
    "Direction",
]
# The data's mark for a unit that has only cold starts.
_NO_TIME = 9999

Frames = dict[tuple[str, str], pd.DataFrame]


def read_rts_gmlc_days(
    folder: Source,
    start: str | datetime.date,
    days: int = 1,
    *,
    samples: int = 0,
    seed: int = 0,
    actual: bool = False,
    reserve_products: bool = False,
) -> Case:
    """Load days of RTS-GMLC, hour by hour, for ``runriskschedule(net, **options)``.

    The grid is that of `read_rts_gmlc`. Thermal units are committable, with no state before the first hour. So
    is the solar thermal plant, within each hour's inflow. The combustion turbines have `fast_start`. Hydro and
    rooftop PV are fixed, and wind and PV may be curtailed.

    Parameters
    ----------
    folder : path
        The checkout, or its ``RTS_Data`` folder.
    start : str or date
        The first day, such as "2020-07-06".
    days : int
        How many, within the year 2020.
    samples : int
        The number of wind forecast errors for each hour. They are real five-minute errors of the four farms
        together, from other days' hours with the most alike forecasts, cut to each farm's range.
    seed : int
        Chooses among those errors. An hour's samples do not depend on `start` or `days`.
    actual : bool
        Give the options of ``backtest(net, **options)`` instead: the profiles are called `forecast`, and `actual`
        has each hour's mean of the farms' real-time wind.
    reserve_products : bool
        Load all seven products into `net.reserve` and `net.reserve_offer`, with their regions and times, in place
        of `reserve_mw`. Their hourly requirements are among the profiles, and the offers are free.

    Returns
    -------
    Case
        The options are `profiles`, `reserve_mw` (the three regions' spinning reserve together), and any
        `samples`, by step and sample.
    """
    faults = Faults()
    faults.whole("days", days)
    faults.whole("samples", samples, 0)
    faults.whole("seed", seed, 0)
    faults.flag("actual", actual)
    faults.flag("reserve_products", reserve_products)
    faults.raise_any()
    root = data_folder(folder)
    regional_load = time_series(root, "Load/DAY_AHEAD_regional_Load.csv")
    steps = _hours(regional_load.index, start, days)
    net, _ = read_rts_gmlc(root)
    gen = source_table(root, "SourceData/gen.csv", _GEN_COLUMNS).set_index("GEN UID")
    options: dict[str, Any] = {}
    if samples or actual:
        real = time_series(root, "WIND/REAL_TIME_wind.csv", STEPS_AN_HOUR)
    if samples:
        ahead = time_series(root, _WIND)[real.columns]
        options["samples"] = errors_from_history(
            ahead.loc[steps], ahead, real, samples, seed=seed, max_p_mw=gen["PMax MW"]
        )
    if actual:
        options["actual"] = _real_wind(net, real, steps)

    _add_storage(net, root, gen)
    _add_commitment(net, gen)
    products = source_table(root, "SourceData/reserves.csv", _PRODUCT_COLUMNS)[_PRODUCT_COLUMNS]
    _limit_reserve(net, products, gen)
    profiles = _loads(net, root, regional_load.loc[steps]) | _renewables(net, root, gen, steps)
    if reserve_products:
        profiles["reserve", "p_mw"] = _add_products(net, root, products, gen, steps)
    else:
        regions = (_requirement(root, f"Spin_Up_R{area}")[steps] for area in regional_load)
        options = {"reserve_mw": pd.concat(regions, axis=1).sum(axis=1), **options}
    set_unit_outages(net, root)
    for (et, column), table in profiles.items():
        net[et].loc[table.columns, column] = table.iloc[0]
    return Case(net, {"forecast" if actual else "profiles": profiles, **options})


def _hours(year: pd.DatetimeIndex, start: str | datetime.date, days: int) -> pd.DatetimeIndex:
    try:
        first = year.get_loc(pd.Timestamp(start))
    except (KeyError, TypeError, ValueError):
        first = None
    if first is None or first + 24 * days > len(year):
        raise InputError(
            f"RTS-GMLC runs from {year[0]:%Y-%m-%d} to {year[-1]:%Y-%m-%d}, which does not hold {days} "
            f"day{'s' * (days > 1)} from {start!r}."
        )
    return year[first : first + 24 * days].rename("step")


def _places(net: Net) -> dict[str, tuple[str, int]]:
    return {name: (et, index) for et in GENERATING_TABLES for index, name in net[et].name.items()}


def _add_storage(net: Net, root: Path, gen: pd.DataFrame) -> None:
    columns = ["GEN UID", "Max Volume GWh", "Initial Volume GWh", "position"]
    volumes = (
        source_table(root, "SourceData/storage.csv", columns).query("position == 'head'").set_index("GEN UID")
    )
    for name, unit in gen[gen["Unit Type"] == "STORAGE"].iterrows():
        most, initial = volumes.loc[name, columns[1:3]]
        one_way = np.sqrt(unit["Storage Roundtrip Efficiency"] / 100)
        index = pp.create_storage(
            net,
            remove_unit(net, name),
            0.0,
            1000 * most,
            soc_percent=100 * initial / most,
            name=name,
            min_p_mw=-unit["PMax MW"],
            max_p_mw=unit["Pump Load MW"],
            controllable=True,
        )
        net.storage.loc[index, ["charge_efficiency", "discharge_efficiency"]] = one_way
        net.storage.loc[index, ["ramp_mw_per_min", "outage_probability"]] = unit["Ramp Rate MW/Min"], 0.0


def _add_commitment(net: Net, gen: pd.DataFrame) -> None:
    """As in PGLib-UC, a unit starts and stops at its least output, and the nuclear one must run."""
    starts = []
    for et in GENERATING_TABLES:
        units = gen.loc[net[et].name].set_axis(net[et].index)
        net[et]["committable"] = flag_column(units["Unit Type"].isin(_THERMAL))
        net[et]["must_run"] = flag_column(units["Unit Type"] == "NUCLEAR")
        net[et]["fast_start"] = flag_column(units["Unit Type"] == "CT")
        thermal = units[net[et].committable]
        net[et]["min_up_hours"], net[et]["min_down_hours"] = (
            thermal["Min Up Time Hr"],
            thermal["Min Down Time Hr"],
        )
        net[et]["startup_p_mw"] = net[et]["shutdown_p_mw"] = thermal["PMin MW"].astype(float)
        net[et]["shutdown_cost_eur"] = thermal["Non Fuel Shutdown Cost $"].astype(float)
        costs = {index: _start_costs(unit) for index, unit in thermal.iterrows()}
        hottest = {index: by_hours[min(by_hours)] for index, by_hours in costs.items()}
        net[et]["startup_cost_eur"] = pd.Series(hottest, dtype=float)
        starts += [(et, index, *item) for index, by_hours in costs.items() for item in by_hours.items()]
    net["startup_cost"] = pd.DataFrame(starts, columns=["et", "element", "off_hours", "cost_eur"])


def _start_costs(unit: pd.Series) -> dict[float, float]:
    """By the hours off. Of the categories that begin within the least time off, the coldest holds."""
    costs = {}
    for warmth in _WARMTH:
        begins = unit[f"Start Time {warmth} Hr"]
        hours = max(0 if warmth == "Hot" or begins == _NO_TIME else begins, unit["Min Down Time Hr"])
        fuel = unit[f"Start Heat {warmth} MBTU"] * unit["Fuel Price $/MMBTU"]
        costs[float(hours)] = fuel + unit["Non Fuel Start Cost $"]
    return costs


def _limit_reserve(net: Net, products: pd.DataFrame, gen: pd.DataFrame) -> None:
    """A unit of an eligible kind holds what it can ramp within the product's time."""
    _, kinds, seconds, *_ = products[products["Reserve Product"].str.startswith("Spin_Up")].iloc[0]
    most = gen["Ramp Rate MW/Min"] * seconds / 60 * gen.Category.isin(_listed(kinds))
    for et in GENERATING_TABLES:
        net[et]["max_reserve_mw"] = most[net[et].name].to_numpy(dtype=float)


def _listed(cell: object) -> list[str]:
    return str(cell).strip("()").split(",")


def _add_products(
    net: Net, root: Path, products: pd.DataFrame, gen: pd.DataFrame, steps: pd.DatetimeIndex
) -> pd.DataFrame:
    """Returns the profile of the requirements."""
    places, profile = _places(net), {}
    areas = gen["Bus ID"].map(_areas(root))
    for name, kinds, seconds, regions, direction in products.itertuples(index=False):
        eligible = gen.Category.isin(_listed(kinds)) & areas.isin(_listed(regions))
        units, needed = [places[unit] for unit in gen.index[eligible]], _requirement(root, name)[steps]
        zone = None if areas.isin(_listed(regions)).all() else units
        index = create_reserve(
            net,
            name,
            needed.iloc[0],
            direction=direction.lower(),
            units=zone,
            minutes=seconds / 60,
            name=name,
        )
        offers = [{"product": name, "et": et, "element": at, "cost_eur_per_mw": 0.0} for et, at in units]
        extend(net, "reserve_offer", offers)
        profile[index] = needed
    return pd.DataFrame(profile)


def _requirement(root: Path, product: str) -> pd.Series:
    """Of each hour of the year. The files of spinning reserve have a row for each hour, and the others for each day."""
    name, date = f"Reserves/DAY_AHEAD_regional_{product}.csv", ["Year", "Month", "Day"]
    table = source_table(root / "timeseries_data_files", name, date)
    if "Period" in table:
        return time_series(root, name)[product]
    hours = pd.to_datetime(table[date]).to_numpy()[:, None] + np.arange(24).astype("timedelta64[h]")
    return pd.Series(table.drop(columns=date).to_numpy(dtype=float).ravel(), hours.ravel())


def _areas(root: Path) -> pd.Series:
    """By the number of the bus."""
    return source_table(root, "SourceData/bus.csv", ["Bus ID", "Area"]).set_index("Bus ID").Area.astype(str)


def _loads(net: Net, root: Path, regional: pd.DataFrame) -> Frames:
    """Each region's load is spread as in the published case, at the same power factors."""
    areas = _areas(root)[net.load.bus + 1].to_numpy()
    published = net.load.p_mw.groupby(areas).sum()
    factors = (regional / published)[areas].set_axis(net.load.index, axis=1)
    return {("load", column): factors * net.load[column] for column in ("p_mw", "q_mvar")}


def _renewables(net: Net, root: Path, gen: pd.DataFrame, steps: pd.DatetimeIndex) -> Frames:
    places = _places(net)
    columns: dict[tuple[str, str], dict[int, pd.Series]] = {}
    for file in (*_FIXED, *_CURTAILABLE):
        curtailable = file in _CURTAILABLE
        for name, year in time_series(root, file).items():
            (et, index), unit = places[name], gen.loc[name]
            least, rating = float(unit["PMin MW"] * curtailable), unit["PMax MW"]
            settings = {
                "in_service": True,
                "controllable": curtailable,
                "min_p_mw": least,
                "max_p_mw": max(rating, year.max()),
                "ramp_mw_per_min": unit["Ramp Rate MW/Min"] if curtailable else np.nan,
            }
            for column, value in settings.items():
                net[et].loc[index, column] = value
            net["pwl_cost"] = net.pwl_cost[(net.pwl_cost.et != et) | (net.pwl_cost.element != index)]
            if unit.VOM:
                pp.create_pwl_cost(net, index, et, [[least, rating, unit.VOM]], cp0_eur=0.0)
            # The solar thermal plant's inflow can pass its turbine's rating, and can be too little to run it.
            output = year[steps].clip(least, rating) if curtailable else year[steps]
            columns.setdefault((et, "max_p_mw" if curtailable else "p_mw"), {})[index] = output.astype(float)
            if least:
                columns.setdefault((et, "in_service"), {})[index] = year[steps] >= least
            if curtailable:
                net[et].loc[index, "p_mw"] = output.iloc[0]
    return {target: pd.DataFrame(found) for target, found in columns.items()}


def _real_wind(net: Net, real: pd.DataFrame, steps: pd.DatetimeIndex) -> Frames:
    places, hourly = _places(net), real.resample("h").mean().loc[steps]
    return {("sgen", "max_p_mw"): hourly.rename(columns=lambda name: places[name][1])}
