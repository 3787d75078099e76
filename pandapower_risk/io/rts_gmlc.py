"""The RTS-GMLC test system, from a checkout of its repository."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from ..errors import InputError
from ..grid.model import BRANCH_TABLES, GENERATING_TABLES
from ..grid.ppc import Net
from ..grid.tables import numbers
from ..probability import outage_probability
from .cases import read_case
from .matpower import case_places, set_column
from .text import Source

STEPS_AN_HOUR = 12


def data_folder(folder: Source) -> Path:
    root = Path(folder).expanduser()
    return root / "RTS_Data" if (root / "RTS_Data").is_dir() else root


def source_table(folder: Path, name: str, columns: list[str]) -> pd.DataFrame:
    try:
        table = pd.read_csv(folder / name)
        table[columns]
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{folder / name} is missing, or not as RTS-GMLC publishes it: {error}") from error
    return table


def time_series(root: Path, name: str, steps_an_hour: int = 1) -> pd.DataFrame:
    """A file of the year's values, by the time at which each period starts."""
    time = ["Year", "Month", "Day", "Period"]
    table = source_table(root / "timeseries_data_files", name, time)
    starts = pd.to_datetime(table[time[:3]]) + pd.to_timedelta(
        (table.Period - 1) * 60 // steps_an_hour, unit="min"
    )
    return table.drop(columns=time).set_index(starts.rename("time"))


def remove_unit(net: Net, name: str) -> int:
    """Remove it with its costs, and return its bus."""
    et = next(et for et in GENERATING_TABLES if (net[et].name == name).any())
    index = net[et].index[net[et].name == name][0]
    bus = int(net[et].bus[index])
    net[et] = net[et].drop(index)
    for costs in ("poly_cost", "pwl_cost"):
        net[costs] = net[costs][(net[costs].et != et) | (net[costs].element != index)]
    return bus


def read_rts_gmlc(folder: Source, *, wind: bool = True) -> tuple[Net, pd.DataFrame]:
    """Load RTS-GMLC with its outage rates, emergency ratings, ramps and wind.

    Parameters
    ----------
    folder : path
        The checkout, or its ``RTS_Data`` folder.
    wind : bool
        Put the four farms in service, as sgens at their median day-ahead output. Without them the
        dispatch is that of the published ``RTS_GMLC.m``.

    Returns
    -------
    net : pandapowerNet
        The long-term emergency rating holds after recourse, and the short-term one before it. The
        branches' `outage_probability` is that of `outage_probability` over all branches. The units'
        is found likewise, and scaled to the time when no branch is out.
    errors : DataFrame
        A year of forecast errors in MW, real time less day ahead, every five minutes. Pass them, or
        every n-th row, with ``errors=True``.
    """
    root = data_folder(folder)
    net = read_case(root / "FormattedData" / "MATPOWER" / "RTS_GMLC.m")
    net.name = "RTS-GMLC"
    ratings = {"max_loading_percent_nminus1": "LTE Rating", "max_loading_percent_drastic": "STE Rating"}
    branch = source_table(
        root, "SourceData/branch.csv", ["UID", "Cont Rating", "Perm OutRate", "Duration", *ratings.values()]
    )
    gen = source_table(root, "SourceData/gen.csv", ["GEN UID", "PMax MW", "Ramp Rate MW/Min"]).set_index(
        "GEN UID"
    )
    link = source_table(root, "SourceData/dc_branch.csv", ["UID"])
    bus = source_table(root, "SourceData/bus.csv", ["Bus ID", "lat", "lng"])
    units, branches = case_places(net, "gen"), case_places(net, "branch")
    names = [net[et].name[index] for et, index in units]
    if len(branch) != len(branches) or not set(names) <= set(gen.index) or len(link) != len(net.dcline):
        raise InputError(f"In {root}, the tables in SourceData do not match RTS_GMLC.m.")
    gen = gen.loc[names]

    set_column(net, branches, "name", branch.UID.to_numpy())
    for column, rating in ratings.items():
        set_column(net, branches, column, (100 * branch[rating] / branch["Cont Rating"]).to_numpy())
    set_column(net, units, "ramp_mw_per_min", gen["Ramp Rate MW/Min"].to_numpy(dtype=float))
    net.dcline["name"] = link.UID.to_numpy()
    net.bus.loc[bus["Bus ID"] - 1, "geo"] = [
        f'{{"coordinates": [{x}, {y}], "type": "Point"}}' for x, y in zip(bus.lng, bus.lat)
    ]

    of_branches = outage_probability(branch["Perm OutRate"], branch.Duration).to_numpy()
    set_column(net, branches, "outage_probability", of_branches)
    errors = _add_wind(net, root, gen, wind)
    set_unit_outages(net, root)
    return net, errors


def set_unit_outages(net: Net, root: Path) -> None:
    """The probabilities of the link and of the units in service, in the time when no branch is out."""
    gen = source_table(root, "SourceData/gen.csv", ["GEN UID", "MTTF Hr", "MTTR Hr"]).set_index("GEN UID")
    link = source_table(root, "SourceData/dc_branch.csv", ["Line FOR Perm", "MTTR Line Hours"])
    places = [(et, index) for et in ("dcline", *GENERATING_TABLES) for index in net[et].index]
    units = pd.concat([net[et][["name", "in_service"]] for et in GENERATING_TABLES]).join(gen, on="name")
    failures = (8760 / units["MTTF Hr"].where(units["MTTF Hr"] > 0)).fillna(0.0) * units.in_service
    found = outage_probability(
        np.append(link["Line FOR Perm"], failures), np.append(link["MTTR Line Hours"], units["MTTR Hr"])
    )
    of_branches = sum(np.nansum(numbers(net[et], "outage_probability")) for et in BRANCH_TABLES)
    set_column(net, places, "outage_probability", found * (1 - of_branches))


def _add_wind(net: Net, root: Path, gen: pd.DataFrame, in_service: bool) -> pd.DataFrame:
    ahead = time_series(root, "WIND/DAY_AHEAD_wind.csv")
    real = time_series(root, "WIND/REAL_TIME_wind.csv", STEPS_AN_HOUR)
    for name in real.columns:
        bus = remove_unit(net, name)
        rating = {"min_p_mw": 0.0, "max_p_mw": gen["PMax MW"][name]}
        pp.create_sgen(
            net,
            bus,
            ahead[name].median(),
            name=name,
            type="WP",
            controllable=False,
            in_service=in_service,
            **rating,
        )
    return real - ahead[real.columns].reindex(real.index.floor("h")).to_numpy()
