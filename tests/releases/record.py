"""Record a release: `python tests/releases/record.py FOLDER`, with that release on the import path.

A recorded folder is never written again. `test_releases.py` holds today's code to every one.
Its nets are packed with xz, and are otherwise as pandapower wrote them.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import lzma
import re
import sys
from pathlib import Path

import pandapower as pp
import pandas as pd

import pandapower_risk as ppr
from pandapower_risk import cli, hookspecs

MODULES = {"ppr": ppr, "plotting": ppr.plotting, "cases": ppr.cases}


def with_shifter(net):
    """On the five-bus grid, beside the line from bus 4 to bus 5."""
    pp.create_transformer_from_parameters(
        net, 4, 5, 60, 230, 230, 0.1, 12, 0, 0, max_loading_percent=100, tap_changer_type="Ideal", tap_side="hv",
        tap_neutral=0, tap_pos=0, tap_min=-10, tap_max=10, tap_step_degree=0.5, controllable=True,
        shift_degree_per_min=0.5, outage_probability=0.001,
    )  # fmt: skip
    return net


def day(labels, samples=0):
    """Some steps of `five_bus_day` from its morning on, with commitment, storage, reserve and outages."""
    net, options = ppr.cases.five_bus_day(samples)
    hours = range(5, 5 + len(labels))
    options["profiles"] = {
        key: table.loc[hours].set_axis(labels) for key, table in options["profiles"].items()
    }
    if samples:
        options["samples"] = options["samples"].loc[hours[0]]
    return net, options | {"reserve_mw": 40.0, "tol": 1e-6}


def studies():
    """By the name of its files: the study, a small net and the arguments."""
    net, options = ppr.cases.thirty_bus()
    net.line["max_loading_percent_nminus1"], net.load["voll_eur_per_mw"] = 112.0, 95.0
    yield "runrsced", "runrsced", net, options | {"alpha": 0.5}
    for study in ("runriskprocure", "runrisklmp"):
        net, options = ppr.cases.five_bus_wind(60)
        net.line.loc[0, "beta"], net.gen["gamma"] = 0.8, 0.85
        yield study, study, net, options
    net, options = ppr.cases.five_bus_wind(60)
    yield "outages_and_wind", "runrsced", net, options | {"overload_penalty": 500.0}
    yield (
        "ac",
        "runrsced",
        with_shifter(ppr.cases.five_bus_wind().net),
        {"ac": True, "overload_penalty": 500.0},
    )
    net, options = ppr.cases.five_bus_wind(60)
    yield "ac_wind", "runrisklmp", net, options | {"ac": True}

    schedule = "runriskschedule"
    yield "day", schedule, *day(pd.RangeIndex(5, 9, name="step"))
    # Summer time begins within these.
    net, options = day(pd.date_range("2024-03-31", periods=6, freq="h", tz="Europe/Berlin", name="time"))
    yield (
        "day_zoned_windows",
        schedule,
        net,
        options | {"window": 3, "overlap": 1, "timezone": "Europe/Berlin"},
    )
    yield (
        "day_samples",
        schedule,
        *day(pd.date_range("2020-07-06 05:00", periods=3, freq="h", name="time"), 20),
    )
    net, options = day(pd.date_range("2020-07-06 05:00", periods=6, freq="5min", name="time"))
    net.line["max_loading_percent"] = 80.0
    yield "day_five_minutes", schedule, net, options | {"overload_penalty": 500.0}
    net, options = day(pd.RangeIndex(3, name="step"))
    yield "day_ac", schedule, with_shifter(net), options | {"ac": True}


def arguments(folder, options):
    """Those of the study, from the recorded options, which name its files."""
    given = {name: value for name, value in options.items() if name != "timezone"}
    if "samples" in given:
        given["samples"] = pd.read_csv(folder / given["samples"])
    if "profiles" in given:
        given["profiles"] = ppr.read_profiles(folder / given["profiles"], timezone=options.get("timezone"))
    return given


def parameters(function):
    return [
        [name, given.kind.name, None if given.default is given.empty else repr(given.default)]
        for name, given in inspect.signature(function).parameters.items()
    ]


def describe(value):
    if not inspect.isclass(value):
        return {"parameters": parameters(value)} if inspect.isfunction(value) else {}
    methods = {name: getattr(value, name) for name in vars(value) if not name.startswith("_")}
    return {
        "bases": [base.__name__ for base in value.__mro__],
        "methods": {
            name: parameters(method) for name, method in methods.items() if inspect.isroutine(method)
        },
        **({"parameters": parameters(value)} if dataclasses.is_dataclass(value) else {}),
    }


def flags(study):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        cli.main([study, "--help"])
    return sorted(set(re.findall(r"(?m)^  (--[\w-]+)", text.getvalue())))


def columns(net):
    return {
        name: {column: dtype.kind for column, dtype in table.dtypes.items()}
        for name, table in net.items()
        if name.startswith("res_") and isinstance(table, pd.DataFrame) and len(table)
    }


def record(folder):
    folder.mkdir()
    promised = {
        "names": {
            f"{prefix}.{name}": describe(getattr(module, name))
            for prefix, module in MODULES.items()
            for name in module.__all__
        },
        "hooks": {
            name: parameters(hook) for name, hook in vars(hookspecs).items() if name.startswith("risk_")
        },
        "studies": {},
    }
    for name, study, net, options in studies():
        if "samples" in options:
            options["samples"].to_csv(folder / f"{name}.samples.csv", index=False)
            options["samples"] = f"{name}.samples.csv"
        if "profiles" in options:
            (folder / name).mkdir()
            for (et, column), table in options["profiles"].items():
                local = table.tz_localize(None) if "timezone" in options else table
                local.to_csv(folder / name / f"{et}.{column}.csv")
            options["profiles"] = name
        getattr(pp, study)(net, **arguments(folder, options))
        for file, save in ((folder / f"{name}.json", pp.to_json), (folder / f"{name}.p", pp.to_pickle)):
            save(net, str(file))
            Path(f"{file}.xz").write_bytes(lzma.compress(file.read_bytes()))
            file.unlink()
        promised["studies"][name] = {
            "study": study,
            "options": options,
            "objective": net.res_cost,
            "flags": flags(study),
            "columns": columns(net),
        }
    (folder / "interface.json").write_text(json.dumps(promised) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
