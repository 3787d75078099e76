"""A long study as windows that are solved in turn, each from the state in which the last one was left."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..model.horizon import Stores


@dataclass(frozen=True)
class Window:
    """Positions of steps. Those from `kept` up to `stop` only look ahead, and are solved again."""

    start: int
    kept: int
    stop: int


def windows(steps: int, length: int | None, overlap: int) -> list[Window]:
    if length is None or length >= steps:
        return [Window(0, steps, steps)]
    starts = range(0, steps - overlap, length - overlap)
    return [
        Window(start, steps if start == starts[-1] else start + length - overlap, min(start + length, steps))
        for start in starts
    ]


def stores_until(stores: Stores, first_level: Floats, is_free: np.ndarray, share: float) -> Stores:
    """For a window that ends this share of the way through the study.

    It must leave each store on the straight line from its first level to its last, so that it cannot spend what
    later windows need. A free store's first level is NaN until the first window has chosen it.
    """
    chosen = is_free & ~np.isnan(first_level)
    last = np.where(chosen, first_level, stores.least_end)
    least = np.where(
        np.isnan(first_level), last, first_level + share * (np.maximum(last, stores.least) - first_level)
    )
    return replace(stores, least_end=least, most_end=np.where(chosen & (share == 1), first_level, np.inf))
