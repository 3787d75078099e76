import functools
import gc
import os
import pickle
import signal
import sys
import time
from pathlib import Path

import matplotlib
import pandapower.networks
import pytest

matplotlib.use("Agg")
# Or it would depend on the cache, and on the tests before, which of a loop's two forms a test checks.
os.environ.setdefault("PANDAPOWER_RISK_ALWAYS_COMPILE", "1")
# A shell starts background jobs deaf to Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)


def build_once(build):
    """Every call gives a new copy of the first net with those arguments, in a tenth of the time or less."""
    stored = functools.cache(lambda *arguments, **options: pickle.dumps(build(*arguments, **options)))

    @functools.wraps(build)
    def copy_of_first(*arguments, **options):
        return pickle.loads(stored(*arguments, **options))

    for name, module in list(sys.modules.items()):
        if name.split(".")[0] == "pandapower" and vars(module).get(build.__name__) is build:
            setattr(module, build.__name__, copy_of_first)


# These take longer than most of the studies that the tests then run.
build_once(pandapower.create_empty_network)
for case in ("case5", "case9", "case14", "case30", "case39", "case57", "case118"):
    build_once(getattr(pandapower.networks, case))

QUICK_TESTS = 2
"""Of each file, which opens with its broadest tests."""


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="one case each of the first tests of every file")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        kept = {}
        for item in items:
            first_cases = kept.setdefault(item.path, {})
            if len(first_cases) < QUICK_TESTS and "notebook" not in item.name:
                first_cases.setdefault(item.originalname, item)
        items[:] = [item for first_cases in kept.values() for item in first_cases.values()]


def pytest_collection_finish():
    # Or each full collection would walk through all that was imported.
    gc.freeze()


@pytest.fixture(scope="session")
def rts_folder():
    if not os.environ.get("RTS_GMLC_DIR"):
        pytest.skip("RTS_GMLC_DIR does not name a checkout of RTS-GMLC")
    return Path(os.environ["RTS_GMLC_DIR"])


class Clock:
    """Gains a second whenever a study asks for its time left, so that a limit always falls at the same place."""

    def __init__(self):
        self.restart()

    def restart(self, interrupt_at=None):
        self.now, self._interrupt_at = 0, interrupt_at

    def __call__(self):
        if sys._getframe(1).f_code.co_name == "seconds_left":
            self.now += 1
            if self.now == self._interrupt_at:
                raise KeyboardInterrupt
        return float(self.now)

    def ticks_of(self, study, *arguments, **options):
        self.restart()
        study(*arguments, **options)
        return self.now


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(time, "monotonic", Clock())
    return time.monotonic
