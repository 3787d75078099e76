"""The mean error over the tail in a direction, remembered where the samples are many."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Floats

_DIGITS = 12
"""Directions that agree this far share a tail. A CVaR is then off by far less than any limit's tolerance."""
_MOST_ENTRIES = 1_000_000
"""Directions times sources. The memory is wiped when it is full."""


class TailMemory:
    """Most units' shares keep their direction from round to round, and many units have the same."""

    def __init__(self) -> None:
        self._known: dict[bytes, Floats] = {}

    def means(self, directions: Floats, compute: Callable[[Floats], Floats]) -> Floats:
        """No direction may be zero."""
        if len(self._known) * directions.shape[1] > _MOST_ENTRIES:
            self._known.clear()
        # Adding zero turns -0.0 into 0.0.
        scaled = np.round(directions / np.abs(directions).max(axis=1, keepdims=True), _DIGITS) + 0.0
        keys = [row.tobytes() for row in scaled]
        new = {key: at for at, key in enumerate(keys) if key not in self._known}
        self._known.update(zip(new, compute(directions[list(new.values())])))
        return np.reshape([self._known[key] for key in keys], directions.shape)
