"""Calls of pandapower's private functions, which any release of it may rename or reshape."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import pandapower as pp

from ..errors import RiskError


def call(path: str, *arguments: Any, **options: Any) -> Any:
    """Call a function by its path within pandapower, such as "pd2ppc._init_ppc"."""
    module, _, name = path.rpartition(".")
    try:
        function = getattr(importlib.import_module(f"pandapower.{module}"), name)
        _require_signature(function, len(arguments), tuple(options))
    except (ImportError, AttributeError, TypeError) as error:
        raise RiskError(
            f"pandapower {pp.__version__} has moved or changed {path}, which pandapower-risk needs ({error}). "
            "Run `pip install --upgrade pandapower-risk`, which also installs a pandapower that fits."
        ) from error
    return function(*arguments, **options)


@cache
def _require_signature(function: Callable[..., Any], count: int, names: tuple[str, ...]) -> None:
    inspect.signature(function).bind(*range(count), **dict.fromkeys(names))
