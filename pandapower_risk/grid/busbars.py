"""The loss of busbars, with what only an AC power flow needs to know of it."""

from __future__ import annotations

from dataclasses import dataclass

from .outages import Outage


@dataclass(frozen=True)
class BusbarOutage(Outage):
    buses: tuple[int, ...] = ()
    open_ended: tuple[tuple[int, int], ...] = ()
    """Lines that lose just one end, and stay energised as in `runpp`: the branch, and its live end (0 or 1)."""
