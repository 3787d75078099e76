"""How the inner loops are compiled."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. Infinities keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def _callees(function: Any) -> Iterator[Any]:
    for name in function.__code__.co_names:
        if callee := getattr(function.__globals__.get(name), "py_func", None):
            yield callee
            yield from _callees(callee)


def compiled(function: Function) -> Function:
    """Compile on first use, and keep the result on disk if there is anywhere to write it."""
    try:
        # Numba notices a change only in the function's own file, so its callees' files go into the cache's name.
        files = sorted({callee.__code__.co_filename for callee in _callees(function)})
        digest = hashlib.sha256(b"".join(Path(file).read_bytes() for file in files)).hexdigest()
        function.__qualname__ += f"_{digest[:8]}"
        return cast(Function, njit(cache=True, **_OPTIONS)(function))
    except (RuntimeError, OSError):
        return cast(Function, njit(**_OPTIONS)(function))


def compiled_helper(function: Function) -> Function:
    """For a function that only compiled code calls, and that allocates nothing. It compiles much faster."""
    return cast(Function, njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function))
