"""HiGHS 1.12 prints a line for its developers that no option turns off.

It goes to C's `stdout`, which glibc lets a program point at another stream. Python's own output does not pass there.
"""

from __future__ import annotations

import ctypes
import platform
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_DEBUG_LINE = re.compile(rb"HighsMipSolverData::.*\n")
_lock = threading.Lock()


class _Detour:
    """Its stream is never closed, since another thread may be writing to it."""

    def __init__(self) -> None:
        self._libc = libc = ctypes.CDLL(None)
        libc.open_memstream.restype = ctypes.c_void_p
        self._buffer, self._size = ctypes.c_void_p(), ctypes.c_size_t()
        self._stream = ctypes.c_void_p(
            libc.open_memstream(ctypes.byref(self._buffer), ctypes.byref(self._size))
        )
        self._stdout, self._solves = ctypes.c_void_p.in_dll(libc, "stdout"), 0

    def open(self) -> None:
        if not self._solves:
            self._usual = ctypes.c_void_p(self._stdout.value)
            self._stdout.value = self._stream.value
        self._solves += 1

    def close(self) -> None:
        libc, stream = self._libc, self._stream
        self._solves -= 1
        if not self._solves:
            self._stdout.value = self._usual.value
        libc.flockfile(stream)
        libc.fflush(stream)
        text = _DEBUG_LINE.sub(b"", ctypes.string_at(self._buffer, self._size.value))
        libc.rewind(stream)
        libc.funlockfile(stream)
        if text:
            libc.fwrite(text, ctypes.c_size_t(1), ctypes.c_size_t(len(text)), self._usual)
            libc.fflush(self._usual)


@cache
def _detour() -> _Detour | None:
    return _Detour() if platform.libc_ver()[0] == "glibc" else None


@contextmanager
def without_debug_lines() -> Iterator[None]:
    """Whatever else C code prints within the block is passed on at its end."""
    with _lock:
        if detour := _detour():
            detour.open()
    try:
        yield
    finally:
        if detour:
            with _lock:
                detour.close()
