"""The angles of the phase shifters."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..grid.model import SHIFTER, Grid
from ..grid.ppc import Net
from ..grid.shifters import Shifters
from ..grid.taps import ideal_taps
from .state import Tables


def shifter_angles(net: Net, grid: Grid, shifters: Shifters, output: Floats) -> pd.DataFrame:
    """For each shifter, its `shift_degree` and the nearest `tap_pos` of its ideal tap changer."""
    degree = shifters.degree + output[grid.units.et == SHIFTER] / shifters.mw_per_degree
    first, second = (
        taps.nearest(degree - shifters.neutral_degree) for taps in ideal_taps(net.trafo.loc[shifters.element])
    )
    return pd.DataFrame({"shift_degree": degree, "tap_pos": np.fmax(first, second)}, shifters.element)


def with_turns(recourse: pd.DataFrame, shifters: Shifters) -> pd.DataFrame:
    """A table of recourse, with the moves of the shifters' units as degrees of their trafos."""
    turned, scale = (recourse.et == SHIFTER).to_numpy(), _mw_per_degree(recourse, shifters)
    return recourse.assign(
        et=recourse.et.mask(turned, "trafo"),
        delta_p_mw=recourse.delta_p_mw.mask(turned, 0.0),
        delta_shift_degree=np.where(turned, recourse.delta_p_mw / scale, 0.0),
    )


def without_turns(recourse: pd.DataFrame, shifters: Shifters) -> pd.DataFrame:
    """The reverse of `with_turns`."""
    turned, moves = recourse.et == "trafo", recourse.delta_shift_degree * _mw_per_degree(recourse, shifters)
    return recourse.assign(
        et=recourse.et.mask(turned, SHIFTER), delta_p_mw=recourse.delta_p_mw.mask(turned, moves)
    )


def _mw_per_degree(recourse: pd.DataFrame, shifters: Shifters) -> Floats:
    scale: Floats = pd.Series(shifters.mw_per_degree, shifters.element).reindex(recourse.element).to_numpy()
    return scale


def add_shifters(tables: Tables, net: Net, grid: Grid, shifters: Shifters, output: Floats) -> None:
    if len(shifters):
        tables["res_trafo"] = tables["res_trafo"].join(shifter_angles(net, grid, shifters, output))
        if "res_recourse" in tables:
            tables["res_recourse"] = with_turns(tables["res_recourse"], shifters)
