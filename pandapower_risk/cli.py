"""The `pandapower-risk` command."""

from __future__ import annotations

import argparse
import ast
import inspect
import logging
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import pandapower as pp
import pandapower.networks

from . import cases, registry
from .backtesting import arguments_of, backtest
from .cases.pglib_uc import FAMILIES, read_pglib_uc
from .checks.faults import suggestion
from .errors import InputError, RiskError, RiskWarning
from .io.cases import read_case
from .io.cells import truth
from .io.export import require_target, write_tables
from .io.outages import read_outages
from .io.profile_files import read_profiles
from .io.samples import load_samples
from .io.text import read_bytes
from .io.times import UNSTATED, Calendar
from .report.page.write import report_target, write_report
from .report.summary import summary
from .results.backtest import Backtest

_BUNDLED = {name: getattr(cases, name) for name in cases.__all__ if name != "Case"}
_PROFILES = ("profiles", "forecast", "actual")
_FILE_OPTIONS = ("decimal", "encoding", "sheet")
_TIME_HELP = {
    "timezone": "of the files' local times, as Europe/Berlin",
    "time_label": "start or end: which of them a time in the files marks",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> Any:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def _value(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return float("inf") if text == "inf" else text


def _parser(studies: dict[str, Callable[..., Any]]) -> argparse.ArgumentParser:
    parser = _Parser(prog="pandapower-risk", description="Run a risk study on a case, and print its summary.")
    parser.add_argument("--version", action="version", version=metadata.version("pandapower-risk"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="STUDY")
    for name, study in studies.items():
        purpose = (inspect.getdoc(study) or name).splitlines()[0].replace("%", "%%")
        command = commands.add_parser(
            name.removeprefix("run"),
            aliases=[name] * name.startswith("run"),
            help=purpose,
            description=purpose,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        command.set_defaults(study=study)
        command.add_argument(
            "case",
            help=f"a case file; one of {', '.join(_BUNDLED)}; a net of pandapower.networks, such as case39; or an "
            "instance of PGLib-UC, such as rts_gmlc/2020-07-06",
        )
        for parameter in arguments_of(study).values():
            flag = "--" + parameter.name.replace("_", "-")
            if parameter.name in ("samples", "contingencies"):
                command.add_argument(
                    flag,
                    metavar="FILE",
                    help="CSV, xlsx or Parquet" + "; 'none' for no outages" * (parameter.name != "samples"),
                )
            elif parameter.name == "checkpoint":
                command.add_argument(
                    flag, metavar="FOLDER", help="keeps each finished window, to resume from"
                )
            elif parameter.name in _PROFILES:
                command.add_argument(
                    flag, metavar="PATH", help="a folder or workbook of tables such as load.p_mw"
                )
            elif parameter.name == "dayfirst":
                command.add_argument(
                    flag,
                    nargs="?",
                    const=True,
                    type=truth,
                    choices=(True, False),
                    help="whether 01/02/2024 is in February",
                )
            elif parameter.name in _TIME_HELP:
                command.add_argument(flag, metavar="X", help=_TIME_HELP[parameter.name])
            elif parameter.default is False or parameter.name == "progress":
                command.add_argument(flag, action="store_true")
            else:
                command.add_argument(
                    flag, type=_value, metavar="X", help=f"default: {parameter.default}".replace("%", "%%")
                )
        for option in _FILE_OPTIONS:
            command.add_argument(
                f"--{option}", metavar="X", help="of the sample or outage file, where it is in doubt"
            )
        command.add_argument("--report", metavar="PAGE.html", help="write the results as one page")
        if study is not backtest:
            command.add_argument("--output", metavar="NET.json", help="write the solved net")
        command.add_argument(
            "--tables",
            metavar="PATH",
            help="write the result tables, to an .xlsx file or a folder of CSV files",
        )
    return parser


def _load(name: str) -> cases.Case:
    if (
        Path(name).suffix.lower() == ".json"
        and Path(name).is_file()
        and b'"thermal_generators"' in read_bytes(name)
    ):
        return read_pglib_uc(name)
    if Path(name).exists() or Path(name).suffix:
        return cases.Case(read_case(name), {})
    if name.split("/")[0] in FAMILIES:
        return read_pglib_uc(name)
    if name in _BUNDLED:
        return _BUNDLED[name]()
    known = {
        key: build
        for key, build in vars(pandapower.networks).items()
        if inspect.isfunction(build) and build.__module__.startswith("pandapower.networks")
    }
    try:
        net = known[name]()
    except (KeyError, TypeError):
        net = None
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(
            f"{name} is no file, bundled case or pandapower network.{suggestion(name, {*_BUNDLED, *known} - {name})}"
        )
    net.name = net.name or name
    return cases.Case(net, {})


def _run(given: dict[str, Any]) -> None:
    study, output, tables = given.pop("study"), given.pop("output", None), given.pop("tables", None)
    del given["command"]
    case, report = given.pop("case"), given.pop("report", None)
    if report is not None:
        report_target(report)
    if output and (Path(output).suffix.lower() != ".json" or not Path(output).parent.is_dir()):
        raise InputError(f"--output must be a .json file in a folder that exists, and is {output}.")
    if tables:
        require_target(Path(tables))
    sources = case, *(given.get(name) for name in ("samples", "contingencies", *_PROFILES))
    inputs = {Path(path).resolve() for path in sources if path}
    if inputs & {Path(path).resolve() for path in (output, tables, report) if path}:
        raise InputError("An output would overwrite an input file. Give it another name.")
    net, options = _load(case)
    decimal, encoding, sheet = (given.pop(option, None) for option in _FILE_OPTIONS)
    parameters = arguments_of(study)
    by_step = bool(parameters.keys() & _PROFILES)
    stated = {name: given.get(name) for name in vars(UNSTATED) if by_step}
    for name in sorted(given.keys() & _PROFILES):
        given[name] = read_profiles(given[name], net, decimal=decimal, encoding=encoding, **stated)
        # What has been read is labelled by the starts of its steps.
        given.pop("time_label", None)
    if "samples" in given:
        calendar = Calendar(**stated) if by_step else None
        given["samples"] = load_samples(
            given["samples"], net, calendar, decimal, encoding=encoding, sheet=sheet
        )
    if "contingencies" in given:
        source = given["contingencies"]
        given["contingencies"] = (
            {}
            if source in ("none", "{}")
            else read_outages(source, net, decimal=decimal, encoding=encoding, sheet=sheet)
        )
    if forecast := options.get("profiles", options.get("forecast")):
        options = options | {"profiles": forecast, "forecast": forecast}
    given = {name: value for name, value in options.items() if name in parameters} | given
    for name, parameter in parameters.items():
        if (
            parameter.default is parameter.empty
            and parameter.kind == parameter.POSITIONAL_OR_KEYWORD
            and name not in given
        ):
            raise InputError(f"This study needs --{name.replace('_', '-')}.")
    found = study(net, **given)
    solved = found if isinstance(found, Backtest) else net
    if solved is found or "res_risk" in net:
        print(summary(solved))
    if output:
        pp.to_json(net, output)
    if tables:
        write_tables(solved, tables)
    if report:
        write_report(solved, report)
        print(f"\nThe report is in {report}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 when solved, 2 for bad input, and 1 where no solution was found."""
    given = vars(_parser(registry.catalogue("risk_studies")).parse_args(arguments))
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", RiskWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            _run(given)
        except (RiskError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2 if isinstance(error, InputError | OSError) else 1
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return 130
    return 0
