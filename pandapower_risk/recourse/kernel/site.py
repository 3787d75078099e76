"""What the compiled walk is given."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import NO_FLOATS, NO_INTS, Floats, Ints
from ...grid.flow_map import Steps


class Wiring(NamedTuple):
    """What all outages share. The steps lead from a vector of the resources to the intact grid's flows."""

    injecting: Steps
    solving: Steps
    nodes: int
    movable: Ints
    tolerance_mw: float
    price_scale: float
    largest_flow: float


class Site(NamedTuple):
    """One outage at one trial, as in `Start` and `OutageFlows`."""

    balance: Floats
    shortfall: Floats
    flows: Floats
    """Measured from the middle of what is allowed."""
    reach: Floats
    distribution: Floats
    cancelled: Ints
    lost: Ints
    remaining: Floats
    imbalance_penalty: float
    overload_penalty: float
    accuracy: float


class Footing(NamedTuple):
    """Where a walk starts or ends: the watched branches, the loads that may be shed, and a basis."""

    branches: Ints
    drops: Ints
    members: Ints
    """A resource, or the value of row r, written ~r."""
    prices: Floats
    inverse: Floats
    """Empty, or that of the basis in the intact grid."""


NO_INVERSE = np.zeros((0, 0))
NO_FOOTING = Footing(NO_INTS, NO_INTS, NO_INTS, NO_FLOATS, NO_INVERSE)
