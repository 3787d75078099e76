"""Sets up `.venv` beside this file on first use, then runs a task in it.

python run.py demo [options of `pandapower-risk riskassess`]
python run.py test [options of pytest]
python run.py quick       (a sample of the tests, in about a minute)
python run.py docs        (the manual as a site, in build/site)
python run.py install     (all that the tests need, and nothing is run)
"""

from __future__ import annotations

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
PACKAGES = {
    "demo": ["-e", "."],
    "test": [
        "-e",
        ".[test,lint,docs]",
        "-e",
        "plugins/highs",
        "-e",
        "plugins/flowgates",
        "-e",
        "plugins/emissions",
    ],
    "docs": ["-e", ".[docs]"],
}
COMMANDS = {
    "demo": ["cases.demo"],
    "test": ["pytest", "-n", "auto", "--maxprocesses", "4"],
    "quick": ["pytest", "-n", "auto", "--maxprocesses", "4", "--quick"],
    "docs": ["sphinx", "--quiet", "--fail-on-warning", "--conf-dir", "docs", ".", "build/site"],
}


def install(task: str) -> None:
    """Does nothing while the package metadata stays the same."""
    wanted = hashlib.sha256(
        b"".join(
            path.read_bytes() for path in [ROOT / "setup.cfg", *sorted(ROOT.glob("plugins/*/setup.cfg"))]
        )
    ).hexdigest()
    stamp = ENVIRONMENT / f"installed-{task}"
    # The tests' packages include those of every other task.
    if any(done.exists() and done.read_text() == wanted for done in (stamp, ENVIRONMENT / "installed-test")):
        return
    print(f"Installing into {ENVIRONMENT}, which takes a minute or two...", flush=True)
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    if subprocess.call(
        [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *PACKAGES[task]], cwd=ROOT
    ):
        sys.exit("The installation failed; pip's message is above.")
    stamp.write_text(wanted)


def main(arguments: list[str]) -> int:
    if not arguments or arguments[0] not in (*COMMANDS, "install"):
        sys.exit(__doc__)
    if sys.version_info < (3, 10):  # noqa: UP036
        sys.exit("pandapower-risk needs Python 3.10 or later.")
    task, *options = arguments
    install(task if task in PACKAGES else "test")
    return 0 if task == "install" else subprocess.call([PYTHON, "-m", *COMMANDS[task], *options], cwd=ROOT)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
