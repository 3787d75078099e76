"""The C interface of the HiGHS that OR-Tools ships.

Neither OR-Tools' wrappers nor SciPy's can interrupt HiGHS or report on it while it runs, and this can.
"""

from __future__ import annotations

import ctypes
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import ortools

from ..arrays import Floats
from ..errors import RiskError
from .quiet import without_debug_lines

OPTIMAL, INFEASIBLE, UNBOUNDED_OR_INFEASIBLE = 7, 8, 9
BASIC = 1
_ON_SIMPLEX, _ON_INTERIOR_POINT, _ON_BETTER_SOLUTION, _ON_BRANCH_AND_BOUND = 1, 2, 4, 6
_CALLBACK = ctypes.CFUNCTYPE(
    None, ctypes.c_int, ctypes.c_char_p, ctypes.c_void_p, ctypes.POINTER(ctypes.c_int), ctypes.c_void_p
)
_POLL_SECONDS = 0.1
# HiGHS does not listen during presolve or a root LP. After this long it is left to stop by itself.
_GRACE_SECONDS = 1.0
_running = threading.local()
"""In the thread of a run, `garbage` has the instances that Python has collected within its callbacks."""


@cache
def _library() -> ctypes.CDLL:
    folder = Path(ortools.__file__).parent / ".libs"
    found = sorted(folder.glob("*highs*"))
    if not found:
        raise RiskError(
            f"On/off decisions need the HiGHS library of OR-Tools' wheels, and {folder} has none. Install ortools "
            "with pip, or name a plugin's back end in mip_solver."
        )
    library = ctypes.CDLL(str(found[0]))
    library.Highs_create.restype = library.Highs_getCallbackDataOutItem.restype = ctypes.c_void_p
    return library


def _argument(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        plain = np.ascontiguousarray(value, dtype=float if value.dtype.kind == "f" else np.int32)
        return plain.ctypes.data_as(ctypes.c_void_p)
    if isinstance(value, str):
        return value.encode()
    return ctypes.c_double(value) if isinstance(value, float) else value


def _destroy(handle: ctypes.c_void_p) -> None:
    """Destroying any instance frees the calling thread's scheduler, which would crash a run that is using it."""
    if (waiting := getattr(_running, "garbage", None)) is not None:
        waiting.append(handle)
    else:
        _library().Highs_destroy(handle)


class _Listener:
    """What HiGHS has reported from its own thread, and whether it should stop."""

    def __init__(self, columns: int) -> None:
        self.stop, self._columns = False, columns
        self.bound, self.objective = -np.inf, np.inf
        self.x: Floats | None = None

    def __call__(self, kind: int, _message: Any, report: int, interrupt: Any, _data: Any) -> None:
        if kind == _ON_BETTER_SOLUTION:
            self.x = self._read(report, b"mip_solution", self._columns)
            self.objective = float(self._read(report, b"objective_function_value", 1)[0])
            return
        if kind == _ON_BRANCH_AND_BOUND:
            self.bound = float(self._read(report, b"mip_dual_bound", 1)[0])
        interrupt[0] = self.stop

    @staticmethod
    def _read(report: int, name: bytes, count: int) -> Floats:
        address = _library().Highs_getCallbackDataOutItem(ctypes.c_void_p(report), name)
        return np.array((ctypes.c_double * count).from_address(address))


class Highs:
    """One instance of the solver."""

    def __init__(self) -> None:
        self._handle = ctypes.c_void_p(_library().Highs_create())
        weakref.finalize(self, _destroy, self._handle).atexit = False
        self.heard = _Listener(0)

    def call(self, name: str, *arguments: Any) -> int:
        """Arrays of floats or of 32-bit integers are passed as they are, and so can be written to."""
        status: int = getattr(_library(), f"Highs_{name}")(self._handle, *map(_argument, arguments))
        if status < 0 and name != "run":
            raise RiskError(f"HiGHS refused the call {name}. Look for values of 1e15 or more in the net.")
        return status

    def set_options(self, **options: bool | int | float | str) -> None:
        for name, value in options.items():
            kind = {bool: "Bool", int: "Int", float: "Double", str: "String"}[type(value)]
            self.call(f"set{kind}OptionValue", name, value)

    def info(self, name: str) -> float:
        value = np.zeros(1)
        self.call("getDoubleInfoValue", name, value)
        return float(value[0])

    def run(self, seconds: float, watch: Callable[[float, float], bool] | None = None) -> int | None:
        """The model's status. None where HiGHS is still running, after which only `heard` may be used.

        It runs in a thread of its own, so that this one hears Ctrl-C. HiGHS keeps a pool of workers for each
        thread that calls it, so the user's own solves are not affected by the number set here.
        """
        heard = self.heard = _Listener(self.call("getNumCol"))
        self._callback = _CALLBACK(heard)
        self.call("setCallback", self._callback, None)
        kinds = (_ON_BETTER_SOLUTION, _ON_BRANCH_AND_BOUND) if watch else (_ON_SIMPLEX, _ON_INTERIOR_POINT)
        for kind in kinds:
            self.call("startCallback", kind)
        ended, deadline = threading.Event(), time.monotonic() + seconds
        with without_debug_lines() if watch else nullcontext():
            threading.Thread(target=self._work, args=(ended,), daemon=True).start()
            try:
                while not ended.wait(_POLL_SECONDS) and time.monotonic() < deadline:
                    heard.stop |= bool(watch and watch(heard.bound, heard.objective))
            finally:
                heard.stop = True
                ended.wait(_GRACE_SECONDS)
        return self.call("getModelStatus") if ended.is_set() else None

    def _work(self, ended: threading.Event) -> None:
        garbage: list[ctypes.c_void_p] = []
        _running.garbage = garbage
        self.call("run")
        del _running.garbage
        for handle in garbage:
            _destroy(handle)
        _library().Highs_resetGlobalScheduler(1)
        ended.set()
