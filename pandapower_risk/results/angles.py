"""The prices of the branches' nominal limits, told apart as those of ratings and those of angles."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from ..grid.extract import Conversion
from ..grid.model import Grid
from ..grid.ppc import Net
from ..grid.prices import Prices
from .nominal import BranchValues, nominal_tables
from .state import Tables


def priced_tables(
    net: Net,
    conversion: Conversion,
    grid: Grid,
    output: Floats,
    prices: Prices,
    limit_prices: Floats,
    ranked: Sequence[tuple[Floats, BranchValues]] = (),
) -> Tables:
    """`limit_prices` has a row for the branches' upper bounds, and one for their lower bounds."""
    by_angle = grid.branches.set_by_angle
    if grid.branches.angle_flows is not None:
        mu = (limit_prices * by_angle).sum(axis=0) * np.radians(np.abs(grid.network.susceptance))
        ranked = [(mu, {"mu_angle": (mu, 0.0)}), *ranked]
    return nominal_tables(
        net, conversion, grid, output, prices, (limit_prices * ~by_angle).sum(axis=0), ranked
    )
