"""The errors and the warning of this package."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from pandapower.auxiliary import OPFNotConverged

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
        ``outage`` (a label, or None), ``limit``, ``et``, ``element`` and ``excess_mw``.
    cause : str or None
        In a study of outages and wind, which is at fault: "outages", "wind", "each", or only both "together".
    """

    def __init__(
        self, message: str, violations: Sequence[dict[str, Any]] = (), cause: str | None = None
    ) -> None:
        super().__init__(message)
        self.violations, self.cause = list(violations), cause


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
