"""Compilation that a time limit can leave behind. Numba cannot be interrupted, so another process fills its cache."""

from __future__ import annotations

import contextlib
import pickle
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from ..lp.model import TimeIsUp

_POLL_SECONDS = 0.05
_SCRIPT = """
import importlib, pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
module, name, signature = pickle.load(sys.stdin.buffer)
getattr(importlib.import_module(module), name).compile(signature)
"""
_jobs: dict[Any, subprocess.Popen[bytes]] = {}


class _NotCached(Exception):
    pass


class _Refusal(event.Listener):
    """Numba announces a compilation only once it has looked in its cache in vain."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def on_start(self, announced: Any) -> None:
        if announced.data["dispatcher"] is self._function:
            raise _NotCached

    def on_end(self, announced: Any) -> None:
        pass


def await_compiled(function: Any, arguments: tuple[Any, ...], check_time: Callable[[], object]) -> None:
    """Wait until the cache has the function for such arguments. If `check_time` raises, the other process goes on.

    Where there is no cache, or that process fails, the function's first call compiles it as usual.
    """
    # A program that embeds Python may give its own name as the executable.
    has_python = Path(sys.executable or "").name.lower().startswith("python")
    if getattr(function, "signatures", True) or not (function.stats.cache_path and has_python):
        return
    signature = tuple(map(numba.typeof, arguments))
    with contextlib.suppress(_NotCached), event.install_listener("numba:compile", _Refusal(function)):
        function.compile(signature)
        return
    with contextlib.suppress(OSError):
        if function not in _jobs:
            _jobs[function] = _start(function, signature)
    while function in _jobs and _jobs[function].poll() is None:
        try:
            check_time()
        except TimeIsUp:
            raise TimeIsUp(
                "time_limit was reached while the inner loops were being compiled. That happens once after an "
                "installation, and goes on in the background: call again in half a minute."
            ) from None
        time.sleep(_POLL_SECONDS)


def _start(function: Any, signature: tuple[Any, ...]) -> subprocess.Popen[bytes]:
    # -I keeps the working directory's modules from standing in for those that the script imports first.
    command, quiet = [sys.executable, "-I", "-c", _SCRIPT], subprocess.DEVNULL
    job = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet)
    assert job.stdin is not None
    with job.stdin as pipe:
        pipe.write(pickle.dumps(sys.path) + pickle.dumps((function.__module__, function.__name__, signature)))
    return job
