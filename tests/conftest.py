import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def rts_folder():
    if not os.environ.get("RTS_GMLC_DIR"):
        pytest.skip("RTS_GMLC_DIR does not name a checkout of RTS-GMLC")
    return Path(os.environ["RTS_GMLC_DIR"])
