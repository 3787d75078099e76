import os
import signal
import sys
import time
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")
# Or it would depend on the cache, and on the tests before, which of a loop's two forms a test checks.
os.environ.setdefault("PANDAPOWER_RISK_ALWAYS_COMPILE", "1")
# A shell starts background jobs deaf to Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)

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
