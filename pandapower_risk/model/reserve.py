"""The reserve part: (3) of PGLib-UC's model."""

from __future__ import annotations

import numpy as np

from ..grid.violations import Violation, violation
from .horizon import Day
from .parts import DayPart, Model, Values
from .rows import add_columns, add_rows, values_of


class Reserve(DayPart):
    """The units hold just what each step needs. Their ranges and ramps limit it, in those parts."""

    def __init__(self, model: Model, day: Day) -> None:
        super().__init__(model)
        needed, most = day.reserve > 0, day.fleet.max_reserve
        self.held = add_columns(self.lp, needed[:, None] & (most > 0) & (day.upper > day.lower), upper=most)
        self.rows = add_rows(self.lp, needed, [(self.held, 1.0)], day.reserve, day.reserve)

        def shortage(mw: float, _: int, at: int) -> Violation:
            text = f"the reserve is {mw:.6g} MW short"
            return violation("reserve", ("reserve", -1), mw, text, step=day.steps[at].label)

        # An operator gives up reserve before anything else.
        model.limit(self.rows, shortage, weight=0.1)

    def values(self) -> Values:
        return {"reserve": np.maximum(values_of(self.held, self.lp.x), 0.0)}

    def prices(self) -> Values:
        return {"reserve": np.maximum(values_of(self.rows, self.lp.duals), 0.0)}
