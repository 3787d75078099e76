"""What goes into an AC power flow, and what comes out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Bools, Floats
from ..grid.ac_case import Complexes
from ..grid.model import Grid
from ..grid.outages import Outage


@dataclass(frozen=True)
class OperatingPoint:
    """The active powers of one state, in MW. Those of elements that its outage takes are not read."""

    output: Floats
    """Of each unit."""
    injection: Floats
    """Of each fixed element, before any of it is dropped. Shunts, wards and motors keep the net's own."""
    dropped: Floats
    """Of each fixed element, as a positive amount. A shed load keeps its power factor."""
    turns: Mapping[int, float] = field(default_factory=dict)
    """By branch: the degrees by which a phase shifter has moved from the net's angle."""
    off: tuple[int, ...] = ()
    """The units that are switched off, and so hold no voltage."""

    @property
    def kept(self) -> Floats:
        """What each fixed element still injects."""
        return self.injection - np.where(self.injection > 0, 1, -1) * self.dropped

    @classmethod
    def of(cls, grid: Grid, output: Floats, move: Floats | None = None) -> OperatingPoint:
        """A dispatch, after a move of the grid's resources: the units' pickup of a loss, say, or recourse."""
        count = len(grid.units)
        move = np.zeros(count + len(grid.fixed)) if move is None else move
        return cls(output + move[:count], grid.fixed.injection, move[count:])


@dataclass(frozen=True)
class Readings:
    """What is held against limits. Nodes that no slack reaches are dead, and read NaN."""

    vm_pu: Floats
    """At each node."""
    loading_percent: Floats
    """Of each branch, as `runpp` reports it; for an impedance, of its apparent power. NaN where unrated."""
    output: Floats
    """Of each unit, with what it takes up as a slack."""
    is_slack: Bools
    """The units that take up their island's losses."""


@dataclass(frozen=True)
class AcState(Readings):
    """A solved state. Branch arrays have a row for the start and one for the end, and are zero where lost."""

    point: OperatingPoint
    outage: Outage | None
    voltage: Complexes
    """Per unit."""
    current_ka: Floats
    power_mva: Complexes
    """What enters each branch: MW + j Mvar."""
    slack_mw: Floats
    """For each unit, what it injects beyond its plan."""
    surplus_mw: Floats
    """The same, by node."""

    @property
    def losses_mw(self) -> Floats:
        """In each branch."""
        return self.power_mva.real.sum(axis=0)
