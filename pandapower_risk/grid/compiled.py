"""How the inner loops are compiled, and when.

Compiling takes far longer than a small study does. So a loop that is not in numba's cache runs as plain Python, until
its arguments are large or it has used up a part of the time that compiling would take.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from ..lp.model import TimeIsUp

Function = TypeVar("Function", bound=Callable[..., Any])
Arguments = tuple[Any, ...]

# Sums may be reordered, so that they vectorise. Infinities keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
# A call on arrays with this many entries in all takes up to half a second as plain Python.
_MOST_ENTRIES = 100_000
# A loop may run uncompiled for this long for each byte of its code, which is a quarter of what compiling takes.
_SECONDS_A_BYTE = 2e-4
_TICK_SECONDS = 0.01
_CACHE_ERRORS = OSError, EOFError, pickle.UnpicklingError
_SCRIPT = """
import importlib, pickle, signal, sys
signal.signal(signal.SIGINT, signal.SIG_DFL)
sys.path[:] = pickle.load(sys.stdin.buffer)
module, name, signature = pickle.load(sys.stdin.buffer)
getattr(importlib.import_module(module), name).compile(signature)
"""


def compiled(function: Function, **options: Any) -> Function:
    """For a function that Python calls. It must work uncompiled too. `options` are numba's."""
    return function if numba.config.DISABLE_JIT else cast(Function, _Kernel(function, _OPTIONS | options))


def compiled_helper(function: Function) -> Function:
    """For a function that only compiled code calls, and that allocates nothing. It compiles much faster."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function))


def await_compiled(function: Any, arguments: Arguments, check_time: Callable[[], object]) -> None:
    """Call this first under a time limit. Numba cannot be interrupted, so another process then fills its cache.

    If `check_time` raises, that process goes on. Where there is no cache, the function is compiled in place.
    """
    try:
        if isinstance(function, _Kernel):
            function.wait(arguments, check_time)
    except TimeIsUp:
        raise TimeIsUp(
            "time_limit was reached while the inner loops were being compiled. That happens once after an "
            "installation, and goes on in the background: call again in half a minute."
        ) from None


class _Kernel:
    """A function that is compiled once that pays, and is kept on disk if there is anywhere to write it."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self.py_func = function
        self._uncached = self._compiled = numba.njit(**options)(function)
        self._tally: Path | None = None
        """A file in the cache with a byte for each tick that any process has spent in the uncompiled function."""
        with contextlib.suppress(RuntimeError, OSError):
            # Numba notices a change only in the function's own file, so all its files go into the cache's name.
            files = sorted({part.__code__.co_filename for part in _parts(function)})
            digest = hashlib.sha256(b"".join(Path(file).read_bytes() for file in files)).hexdigest()
            function.__qualname__ += f"_{digest[:8]}"
            self._compiled = numba.njit(cache=True, **options)(function)
            self._tally = Path(self._compiled.stats.cache_path, f"{function.__qualname__}.ticks")
        self._ready = self._looked = self._timed = False
        self._spent = 0.0
        self._job: subprocess.Popen[bytes] | None = None

    @property
    def _numba_type_(self) -> Any:
        """Lets compiled code call it."""
        return numba.typeof(self._uncached)

    def __call__(self, *arguments: Any) -> Any:
        if not self._ready and self._is_cold(arguments):
            if self._may_interpret(arguments) or (_is_small(arguments) and self._compiles_aside(arguments)):
                return self._interpret(arguments)
            self.compile(_signature(arguments))
        try:
            return self._compiled(*arguments)
        except _CACHE_ERRORS:
            # Other types of arguments are compiled on demand.
            self.compile(_signature(arguments))
            return self._compiled(*arguments)

    def compile(self, signature: Arguments) -> None:
        try:
            self._compiled.compile(signature)
        except _CACHE_ERRORS:
            # After a failed write, numba has the code all the same.
            if signature not in self._compiled.signatures:
                self._compiled, self._tally = self._uncached, None
                self._compiled.compile(signature)
        self._ready = True

    def wait(self, arguments: Arguments, check_time: Callable[[], object]) -> None:
        self._timed = True
        # Ctrl-C ends the other process too.
        if self._job is not None and self._job.poll():
            self._job = None
        while (
            self._is_cold(arguments)
            and not self._may_interpret(arguments)
            and self._compiles_aside(arguments)
        ):
            check_time()
            time.sleep(_TICK_SECONDS)

    def _is_cold(self, arguments: Arguments) -> bool:
        """Looks in the cache at first, and again once the other process has ended."""
        if not self._ready and not self._looked and (self._job is None or self._job.poll() is not None):
            self._looked = True
            with contextlib.suppress(_NotCached), event.install_listener("numba:compile", _Refusal()):
                self.compile(_signature(arguments))
        return not self._ready

    def _may_interpret(self, arguments: Arguments) -> bool:
        eager = os.environ.get("PANDAPOWER_RISK_ALWAYS_COMPILE") == "1"
        return not eager and self._spent < self._allowance and _is_small(arguments)

    @cached_property
    def _allowance(self) -> float:
        seconds = _SECONDS_A_BYTE * sum(len(part.__code__.co_code) for part in _parts(self.py_func))
        with contextlib.suppress(OSError):
            seconds -= _TICK_SECONDS * self._tally.stat().st_size if self._tally else 0.0
        return seconds

    def _interpret(self, arguments: Arguments) -> Any:
        started, before = time.thread_time(), self._spent
        with np.errstate(all="ignore"):
            result = _uncompiled(self.py_func)(*arguments)
        self._spent += time.thread_time() - started
        if self._tally and (ticks := int(self._spent / _TICK_SECONDS) - int(before / _TICK_SECONDS)):
            with contextlib.suppress(OSError), self._tally.open("ab") as file:
                file.write(bytes(ticks))
        return result

    def _compiles_aside(self, arguments: Arguments) -> bool:
        """Whether another process is at it. One is started where a time limit has been seen."""
        # A program that embeds Python may give its own name as the executable.
        has_python = Path(sys.executable or "").name.lower().startswith("python")
        if self._timed and self._tally and has_python and self._job is None:
            with contextlib.suppress(OSError):
                self._job, self._looked = _start(self.py_func, _signature(arguments)), False
        return self._job is not None and not self._looked


class _NotCached(Exception):
    pass


class _Refusal(event.Listener):
    """Numba announces a compilation only once it has looked in its cache in vain."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def on_start(self, announced: Any) -> None:
        if threading.get_ident() == self._thread:
            raise _NotCached

    def on_end(self, announced: Any) -> None:
        pass


def _start(function: Any, signature: Arguments) -> subprocess.Popen[bytes]:
    # -I keeps the working directory's modules from standing in for those that the script imports first.
    command, quiet = [sys.executable, "-I", "-c", _SCRIPT], subprocess.DEVNULL
    job = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet)
    assert job.stdin is not None
    with job.stdin as pipe:
        pipe.write(pickle.dumps(sys.path) + pickle.dumps((function.__module__, function.__name__, signature)))
    return job


def _signature(arguments: Arguments) -> Arguments:
    return tuple(map(numba.typeof, arguments))


def _is_small(arguments: Arguments) -> bool:
    def entries(value: Any) -> int:
        return sum(map(entries, value)) if isinstance(value, tuple) else getattr(value, "size", 0)

    return entries(arguments) <= _MOST_ENTRIES


def _callees(function: Any) -> dict[str, Any]:
    found = {name: function.__globals__.get(name) for name in function.__code__.co_names}
    return {name: callee.py_func for name, callee in found.items() if hasattr(callee, "py_func")}


def _parts(function: Any) -> set[Any]:
    """The function, and all the compiled ones below it."""
    return {function}.union(*map(_parts, _callees(function).values()))


@cache
def _uncompiled(function: Any) -> Any:
    callees = {name: _uncompiled(callee) for name, callee in _callees(function).items()}
    return FunctionType(function.__code__, function.__globals__ | callees, argdefs=function.__defaults__)
