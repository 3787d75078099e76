"""How `n_jobs` starts its worker processes."""

from __future__ import annotations

import multiprocessing
import sys
from typing import Any

from .errors import InputError


def worker_context() -> Any:
    """A fork shares the factorisation, and needs no `if __name__ == "__main__"` in the user's script."""
    if multiprocessing.current_process().daemon:
        raise InputError("n_jobs above 1 cannot be used inside a worker process. Leave it at 1 there.")
    return multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
