"""Runs contenders in processes of their own: ours, the last release, and peers in their own environments."""

from __future__ import annotations

import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import venv
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
RELEASE = "335c4ff"
# Egret needs the solver CBC on the PATH.
PEERS = {"egret": ["gridx-egret==0.6.2", "networkx"]}
# Contenders that take turns make at least so many calls, and more while their time together is below this.
LEAST_TURNS, MOST_TURNS, TURNS_SECONDS = 3, 15, 6.0

# So that a small study is enough to warm up.
os.environ["PANDAPOWER_RISK_ALWAYS_COMPILE"] = "1"

Answer = dict[str, Any]
Rows = Iterator[tuple[Any, ...]]


@cache
def _release() -> tempfile.TemporaryDirectory[str]:
    folder = tempfile.TemporaryDirectory()
    packed = subprocess.check_output(["git", "archive", RELEASE, "pandapower_risk"], cwd=HERE.parent)
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder.name)
    return folder


def _start(release: bool) -> subprocess.Popen[str]:
    path = {"PYTHONPATH": _release().name if release else str(HERE.parent)}
    command = [sys.executable, str(HERE / "contenders.py")]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=os.environ | path
    )


_running = cache(_start)


@cache
def _ask(job: str, release: bool, fresh: bool) -> Answer:
    if fresh:
        return dict(json.loads(_start(release).communicate(job + "\n")[0]))
    process = _running(release)
    print(job, file=process.stdin, flush=True)
    return dict(json.loads(process.stdout.readline()))


def measure(
    run: str,
    case: str,
    options: dict[str, Any] | None = None,
    *,
    release: bool = False,
    fresh: bool = False,
    **more: Any,
) -> Answer:
    """Only a `fresh` process tells the peak memory."""
    return _ask(json.dumps({"run": run, "case": case, "options": options or {}, **more}), release, fresh)


def by_turns(
    first: Callable[..., Answer],
    second: Callable[..., Answer],
    agree: float | None = 2e-6,
    least: int = LEAST_TURNS,
) -> tuple[Answer, Answer, str]:
    """Two partial calls of `measure`, and the median and range of their ratios. Turns cancel the machine's drift."""
    pairs, spent = list[tuple[Answer, Answer]](), 0.0
    while len(pairs) < least or (len(pairs) < MOST_TURNS and spent < TURNS_SECONDS):
        one, other = first(turn=len(pairs)), second(turn=len(pairs))
        _require_agreement(one, other, agree)
        pairs.append((one, other))
        spent += one["seconds"] + other["seconds"]
    ratios = [one["seconds"] / other["seconds"] for one, other in pairs]
    one, other = (
        side[0] | {"seconds": statistics.median(each["seconds"] for each in side)} for side in zip(*pairs)
    )
    return one, other, f"{_times(statistics.median(ratios))} ({_times(min(ratios))} to {_times(max(ratios))})"


def first_study(case: str) -> Answer:
    """`runrsced` on one of pandapower's nets, in a new process with an empty cache, after the imports."""
    script = (
        f"import time, pandapower.networks, pandapower_risk as ppr; net = pandapower.networks.{case}(); "
        "started = time.process_time(); ppr.runrsced(net); print(time.process_time() - started)"
    )
    with tempfile.TemporaryDirectory() as folder:
        cold = {
            "PYTHONPATH": str(HERE.parent),
            "NUMBA_CACHE_DIR": folder,
            "PANDAPOWER_RISK_ALWAYS_COMPILE": "0",
        }
        return {
            "seconds": float(subprocess.check_output([sys.executable, "-c", script], env=os.environ | cold))
        }


def python_with(name: str) -> Path:
    """A variable such as EGRET_PYTHON may name a Python that has the peer."""
    python = Path(os.environ.get(f"{name.upper()}_PYTHON", HERE.parent / f".venv-{name}" / "bin" / "python"))
    if not python.exists():
        venv.create(python.parents[1], with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *PEERS[name]], check=True)
    return python


def peer(name: str, case: str, ratings: float) -> Answer:
    """Preventive N-1."""
    python = python_with(name)
    with tempfile.TemporaryDirectory() as folder:
        measure("export", case, ratings=ratings, path=f"{folder}/case.npz")
        output = subprocess.check_output([python, HERE / f"{name}_peer.py", f"{folder}/case.npz"], text=True)
    return dict(json.loads(output.splitlines()[-1]))


def seconds(answer: Answer, clock: str = "seconds") -> str:
    return f"{answer[clock]:{',.0f' if answer[clock] >= 100 else '.3g'}} s"


def cost(answer: Answer) -> str:
    return f"{seconds(answer)}, {answer['megabytes']:,.0f} MB"


def _require_agreement(first: Answer, second: Answer, agree: float | None) -> None:
    if agree is not None and abs(first["objective"] - second["objective"]) > agree * abs(second["objective"]):
        raise SystemExit(f"The objectives differ: {first} against {second}")


def _times(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.2f}" if 0.5 < value < 2 else f"{value:.2g}"


def ratio(first: Answer, second: Answer, agree: float | None = 2e-6, clock: str = "seconds") -> str:
    _require_agreement(first, second, agree)
    return _times(first[clock] / second[clock])


def yardsticks(answer: Answer) -> str:
    return ratio(answer, measure("rundcopp", "1354_pegase"), None)


def print_sections(sections: Iterable[Callable[[], Rows]], names: list[str], usage: str | None) -> None:
    """Print the named sections, or all, as Markdown tables. Each yields its headings first."""
    by_name = {section.__name__: section for section in sections}
    if not set(names) <= by_name.keys():
        raise SystemExit(f"{usage}\nThe sections are {', '.join(by_name)}.")
    for name in names or by_name:
        for number, row in enumerate(by_name[name]()):
            print(
                "|",
                " | ".join(map(str, row)),
                "|" + ("\n|" + " --- |" * len(row)) * (number == 0),
                flush=True,
            )
        print()
