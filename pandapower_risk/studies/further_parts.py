"""What a net says about the parts that it may ask for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ..checks.faults import Faults
from ..grid.model import Grid
from ..grid.ppc import Net
from ..model.further import FurtherPart

READERS: dict[type[FurtherPart], Callable[[Net, Grid, Faults], object]] = {}
"""Each is called for every step. It gives plain arrays for its part, or None if the net does not ask for it."""


def with_further_parts(net: Net, grid: Grid, faults: Faults) -> Grid:
    found = {part: given for part, read in READERS.items() if (given := read(net, grid, faults)) is not None}
    faults.raise_any()
    return replace(grid, further=found) if found else grid
