"""Record a release: `python tests/releases/record.py FOLDER`, with that release on the import path.

A recorded folder is never written again. `test_releases.py` holds today's code to every one.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import sys
from pathlib import Path

import pandapower as pp
import pandas as pd

import pandapower_risk as ppr
from pandapower_risk import cli, hookspecs

MODULES = {"ppr": ppr, "plotting": ppr.plotting, "cases": ppr.cases}


def studies():
    """By the name of its files: the study, a small net and the arguments."""
    net, options = ppr.cases.thirty_bus()
    net.line["max_loading_percent_nminus1"], net.load["voll_eur_per_mw"] = 112.0, 95.0
    yield "runrsced", net, options | {"alpha": 0.5}
    for study in ("runriskprocure", "runrisklmp"):
        net, options = ppr.cases.five_bus_wind(120)
        net.line.loc[0, "beta"], net.gen["gamma"] = 0.8, 0.85
        yield study, net, options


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
    for study, net, options in studies():
        getattr(pp, study)(net, **options)
        pp.to_json(net, str(folder / f"{study}.json"))
        pp.to_pickle(net, str(folder / f"{study}.p"))
        if "samples" in options:
            options.pop("samples").to_csv(folder / "samples.csv", index=False)
        promised["studies"][study] = {
            "options": options,
            "objective": net.res_cost,
            "flags": flags(study),
            "columns": columns(net),
        }
    (folder / "interface.json").write_text(json.dumps(promised) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
