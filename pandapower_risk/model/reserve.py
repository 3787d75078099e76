"""The reserve part: (3) of PGLib-UC's model."""

from __future__ import annotations

import numpy as np

from ..grid.violations import Violation, violation
from .horizon import Horizon
from .parts import HorizonPart, Model, Values
from .rows import add_columns, add_rows, values_of


class Reserve(HorizonPart):
    """The units hold just what each step needs. Their ranges and ramps limit it, in those parts."""

    def __init__(self, model: Model, horizon: Horizon) -> None:
        super().__init__(model)
        needed, most = horizon.reserve > 0, horizon.fleet.max_reserve
        self.held = add_columns(
            self.lp, needed[:, None] & (most > 0) & (horizon.upper > horizon.lower), upper=most
        )
        self.rows = add_rows(self.lp, needed, [(self.held, 1.0)], horizon.reserve, horizon.reserve)

        def shortage(mw: float, _: int, at: int) -> Violation:
            text = f"the reserve is {mw:.6g} MW short"
            return violation("reserve", ("reserve", -1), mw, text, step=horizon.steps[at].label)

        # An operator gives up reserve before anything else.
        model.limit(self.rows, shortage, weight=0.1)

    def values(self) -> Values:
        return {"reserve": np.maximum(values_of(self.held, self.lp.x), 0.0)}

    def prices(self) -> Values:
        return {"reserve": np.maximum(values_of(self.rows, self.lp.duals), 0.0)}
