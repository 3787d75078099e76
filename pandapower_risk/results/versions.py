"""The software that produced a result."""

from __future__ import annotations

import platform
from functools import cache
from importlib import import_module

_PACKAGES = ("pandapower_risk", "pandapower", "numpy", "scipy", "pandas", "numba", "ortools")


@cache
def versions(*more: str) -> str:
    packages = (f"{name.replace('_', '-')} {import_module(name).__version__}" for name in (*_PACKAGES, *more))
    return ", ".join([*packages, f"Python {platform.python_version()}"])
