"""A first study, an install that cannot be written to, and compilation under a time limit."""

import importlib
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pandapower_risk as ppr
from pandapower_risk.grid import compiled
from pandapower_risk.lp.model import TimeIsUp

EAGER = "PANDAPOWER_RISK_ALWAYS_COMPILE"
STUDIES = """
import warnings, pandapower.networks, pandapower_risk as ppr
warnings.simplefilter("ignore")

def outages(case, **options):
    net = getattr(pandapower.networks, case)()
    ppr.runrsced(net, **options)
    return [net.res_cost, *net.res_gen.p_mw, *net.res_bus.lam_p]

def wind():
    net, options = ppr.cases.five_bus_wind()
    ppr.runrisklmp(net, **options | {"samples": options["samples"][:100]})
    return [net.res_cost]
"""
LOOPS = """
from pandapower_risk.grid.compiled import compiled, compiled_helper

@compiled_helper
def square(x):
    return x * x

@compiled
def total(values):
    found = 0.0
    for value in values:
        found += square(value)
    return found

@compiled
def twice(values):
    return 2 * total(values)
"""
SMALL, LARGE = np.ones(1000), np.ones(1_000_000)


def agrees_in_a_new_process(studies, folder, before="", **variables):
    unset = EAGER, "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"
    env = {name: value for name, value in os.environ.items() if name not in unset}
    env |= {"PYTHONPATH": str(Path(ppr.__file__).parents[1])} | variables
    script = f"{before}\n{STUDIES}\nimport json\nprint(json.dumps({studies}))"
    done = subprocess.run([sys.executable, "-c", script], env=env, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    here = {}
    exec(STUDIES, here)
    # Compiled sums round otherwise, so a search may stop at another point within its tol.
    assert json.loads(done.stdout) == pytest.approx(eval(studies, here), rel=1e-6, abs=1e-8)


@pytest.fixture
def loops(tmp_path, monkeypatch):
    """Each call gives the module as a new process would find it."""
    (tmp_path / "some_loops.py").write_text(LOOPS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delenv(EAGER)

    def load():
        sys.modules.pop("some_loops", None)
        return importlib.import_module("some_loops")

    return load


def is_cached(loop):
    return bool(list(loop._tally.parent.glob(f"*.{loop.py_func.__name__}_*.nbc")))


def time_is_up():
    raise TimeIsUp


def test_large_arguments_are_worth_compiling_and_a_later_process_finds_that_done(loops):
    first = loops()
    assert first.twice(SMALL) == 2000 and not is_cached(first.twice)
    assert first.twice(LARGE) == 2e6 and is_cached(first.twice)
    later = loops().twice
    assert later(SMALL) == 2000 and sum(later._compiled.stats.cache_hits.values()) == 1


@pytest.mark.parametrize("calls_a_process", [100_000, 1])
def test_repeated_small_calls_end_up_compiled(loops, calls_a_process):
    for call in range(1000):
        if call % calls_a_process == 0:
            total = loops().total
        assert total(np.ones(100_000)) == 100_000
        if is_cached(total):
            break
    assert is_cached(total) and call > 0


def test_first_studies_compile_nothing_and_give_the_same_results(tmp_path):
    studies = (
        "outages('case39') + outages('case30', overload_penalty=1e4, islanding='balance', time_limit=600)"
    )
    no_process = "import subprocess, pandapower_risk\nsubprocess.Popen.__init__ = None"
    agrees_in_a_new_process(studies, tmp_path, no_process, NUMBA_CACHE_DIR=str(tmp_path))
    assert [file for file in tmp_path.rglob("*.nbc") if not file.parent.name.startswith("pandapower_")] == []


def test_a_read_only_install_with_no_home_imports_and_solves(tmp_path):
    package = tmp_path / "pandapower_risk"
    shutil.copytree(Path(ppr.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the place of a folder stops root too, which permissions would not.
    for module in package.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    (home := tmp_path / "home").touch()
    variables = {"PYTHONPATH": str(tmp_path), "HOME": str(home), EAGER: "1"}
    agrees_in_a_new_process("outages('case9', time_limit=600) + wind()", tmp_path, **variables)
    assert not list(tmp_path.rglob("*.nb[ic]"))


@pytest.mark.skipif(sys.platform == "win32", reason="It has no limit on the size of files.")
def test_a_study_solves_where_writes_to_the_cache_fail(tmp_path):
    full = "import resource, pandapower_risk\nresource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    variables = {"NUMBA_CACHE_DIR": str(tmp_path), EAGER: "1"}
    agrees_in_a_new_process("outages('case14') + wind()", tmp_path, full, **variables)
    assert not list(tmp_path.rglob("*.nb[ic]"))


def test_a_damaged_cache_is_passed_over(loops):
    total = loops().total
    total(LARGE)
    (index,) = total._tally.parent.glob("*.nbi")
    index.write_bytes(b"")
    assert loops().total(LARGE) == 1e6


@pytest.mark.skipif(sys.platform == "win32", reason="It cannot send Ctrl-C to one process.")
def test_a_time_limit_leaves_compilation_to_another_process_even_after_ctrl_c(loops):
    total = loops().total
    for interrupted in (True, False):
        with pytest.raises(TimeIsUp, match="being compiled"):
            compiled.await_compiled(total, (LARGE,), time_is_up)
        if interrupted:
            total._job.send_signal(signal.SIGINT)
            total._job.wait()
    compiled.await_compiled(total, (LARGE,), lambda: None)
    assert total(LARGE) == 1e6 and sum(total._compiled.stats.cache_hits.values()) == 1


def test_under_a_time_limit_small_calls_go_on_while_another_process_compiles(loops):
    total = loops().total
    compiled.await_compiled(total, (SMALL,), time_is_up)
    assert total._job is None
    while total._job is None:
        assert total(SMALL) == 1000 and not total._compiled.signatures
    assert total._job.wait() == 0
    assert total(SMALL) == 1000 and sum(total._compiled.stats.cache_hits.values()) == 1
