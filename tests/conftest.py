import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")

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
