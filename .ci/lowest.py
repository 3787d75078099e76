"""Installs the lowest versions that setup.cfg allows in a scratch environment, and runs some tests in it."""

import configparser
import re
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# Between them these solve each kind of study, read and write each kind of file, and draw.
TESTS = [
    "tests/test_releases.py::test_the_command_keeps_its_flags[335c4ff-day_ac]",
    "tests/test_releases.py::test_the_command_keeps_its_flags[335c4ff-outages_and_wind]",
    "tests/test_releases.py::test_a_saved_net_opens_whole_in_every_tool[335c4ff-day_samples-json]",
    "tests/results/test_saving.py::test_each_optional_package_does_its_part",
]


def lowest_versions() -> list[str]:
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    extras = setup["options.extras_require"]
    wanted = "\n".join([setup["options"]["install_requires"], extras["all"], extras["dask"]])
    return [f"{name}=={version}" for name, version in re.findall(r"([\w-]+)>=([\d.]+)", wanted)]


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        # In a copy, so that another numba and another pip leave the checkout's caches and metadata alone.
        copy, unneeded = (
            f"{folder}/project",
            shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build"),
        )
        shutil.copytree(ROOT, copy, ignore=unneeded)
        venv.create(folder, with_pip=True, symlinks=True)
        python = [f"{folder}/bin/python", "-m"]
        install = ["pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile"]
        subprocess.check_call([*python, *install, "-e", ".", "pytest", *lowest_versions()], cwd=copy)
        return subprocess.call([*python, "pytest", "--quiet", *TESTS], cwd=copy)


if __name__ == "__main__":
    sys.exit(main())
