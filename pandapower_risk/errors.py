"""The errors and the warning of this package."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

from pandapower.auxiliary import OPFNotConverged

Cause = Literal["nominal", "outages", "wind", "each", "together", "coupling", "ac"]

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class RiskError(Exception):
    """Base class of every error that this package raises on purpose.

    Attributes
    ----------
    solved : pandapowerNet or None
        Where a schedule fails after its first window, a copy of the net with the schedule of the windows before.
    """

    solved: Any = None


class InputError(RiskError, ValueError):
    """The net, an argument or a file is wrong. The message names each place."""


class InfeasibleError(RiskError, OPFNotConverged):
    """No dispatch meets the limits. The message names the cause and the way out.

    Attributes
    ----------
    violations : list of dict
        Every limit that the least violating dispatch breaks, largest first, with the keys
        ``outage`` (a label, or None), ``limit``, ``et``, ``element``, ``excess_mw``, a ``text`` that says
        it in words, and in a schedule the ``step``.
    cause : str or None
        What is at fault: the "nominal" limits, the "outages", the "wind", "each" of those two, only several parts
        "together", the "coupling" of a schedule's steps, or the "ac" power flow. None if time ran out first.
    """

    def __init__(
        self, message: str, violations: Sequence[dict[str, Any]] = (), cause: Cause | None = None
    ) -> None:
        super().__init__(message)
        self.violations, self.cause = largest_first(violations), cause


def largest_first(violations: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    return sorted(violations, key=lambda found: -found.get("excess_mw", 0.0))


def reworded(error: InfeasibleError, message: str, **keys: Any) -> InfeasibleError:
    """With the same cause. The `keys` are added to each violation."""
    return InfeasibleError(message, [keys | found for found in error.violations], error.cause)


class NotConvergedError(RiskError, OPFNotConverged):
    """A solve stopped before it proved optimality: a limit was reached or a solver failed."""


class RiskWarning(UserWarning):
    """The study went on, but its result may not mean what was intended."""


def warn(message: str) -> None:
    """Issue a `RiskWarning` that points at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RiskWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 5, text: Callable[[Any], str] = str) -> str:
    """Join the texts of the first few items for a message, and count the rest."""
    found = list(items)
    rest = f" and {len(found) - most} more" if len(found) > most else ""
    return ", ".join(map(text, found[:most])) + rest
