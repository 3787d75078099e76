"""Parts beyond those that every study has. A net asks for one, and no search needs to know of it."""

from __future__ import annotations

from typing import Any

from ..arrays import Ints
from ..errors import InputError, listing
from ..grid.model import Grid
from .horizon import Horizon
from .parts import HorizonPart, Model, Values


class FurtherPart(HorizonPart):
    """`output` has the columns of the units' outputs, by step and unit of the fleet, or -1 where one is absent."""

    step_by_step = False
    """Whether each of its rows holds within one step. Any other part would start afresh in each rolling window."""

    def __init__(self, model: Model, horizon: Horizon, output: Ints) -> None:
        super().__init__(model)
        self.given: list[Any] = [step.grid.further.get(type(self)) for step in horizon.steps]
        """What its reader found in each step's net. None where that asks for nothing."""

    @staticmethod
    def rows(given: Any, values: Values, prices: Values) -> dict[str, dict[str, Any]]:
        """One step's results, as arrays by table and column. `values` and `prices` are those of that step."""
        return {}


def require_step_by_step(horizon: Horizon) -> None:
    """For one of several windows."""
    if parts := [part.__name__ for part in horizon.further if not part.step_by_step]:
        raise InputError(
            f"A rolling horizon cannot take {listing(parts)}, which spans all steps. Leave window out."
        )


def require_no_further_parts(grid: Grid, what: str, remedy: str) -> None:
    """For a method that knows only the dispatch and its risk."""
    if grid.further:
        raise InputError(f"{what} cannot take {listing(part.__name__ for part in grid.further)}. {remedy}")
    if len(sellers := grid.units.sells_reserve.any(axis=0).nonzero()[0]):
        raise InputError(
            f"{what} cannot buy reserve, and up_reserve_eur_per_mw or down_reserve_eur_per_mw is set on "
            f"{listing(map(grid.units.label, sellers))}. {remedy}"
        )
