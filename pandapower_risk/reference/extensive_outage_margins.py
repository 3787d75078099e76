"""Margins after outages with a row for each sample, for the joint study as one LP."""

from __future__ import annotations

import numpy as np

from ..arrays import Ints
from ..errors import InputError
from ..model.margins.after_outages import OutageMargins
from ..wind.margin_sums import Margin
from .extensive_margins import MOST_ROWS


class ExtensiveOutageMargins(OutageMargins):
    def _add(self, margins: list[Margin]) -> Ints:
        columns = super()._add(margins)
        for column, margin in zip(columns.tolist(), margins):
            self._hold_above_cvar(column, margin)
        return columns

    def _hold_above_cvar(self, column: int, margin: Margin) -> None:
        lp, wind, level = self.lp, self.wind, self.wind.levels[margin.limits[0]]
        if len(lp.row_lower) + len(wind.weights) > 2 * MOST_ROWS:
            raise InputError(
                f"method='extensive' has grown past its limit of {2 * MOST_ROWS:,} rows. "
                "Use method='cre', which reaches the same optimum."
            )
        if level > 0:
            # The limit's deviation for one standard deviation of each source's error.
            spread = np.maximum(np.sqrt(np.diag(wind.covariance)), wind.tolerance_mw)
            swings = lp.add_columns(len(spread), -np.inf)
            self.bound_by(
                swings, [self.deviation(margin, error[None]) for error in np.diag(spread)], exactly=True
            )
            threshold, beyond = lp.add_columns(1, -np.inf), lp.add_columns(len(wind.weights))
            lp.add_rows(
                len(beyond), [(beyond[:, None], 1.0), (threshold, 1.0), (swings, -wind.errors / spread)], 0.0
            )
            lp.add_rows(1, [(column, 1.0), (threshold, -1.0), (beyond, -wind.weights / (1 - level))], 0.0)
