"""A progress bar for long solves, and the record of their bounds."""

from __future__ import annotations

import math
import sys
import time

from tqdm import tqdm

_QUIET_SECONDS = 2.0


class Progress:
    """`show=None` draws the bar only for a person at a terminal or notebook, and only once a run is long."""

    def __init__(self, title: str, show: bool | None) -> None:
        self.history: list[tuple[float, float, float]] = []
        self._start = time.monotonic()
        watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        self._bar = None
        if show or (show is None and watched):
            self._bar = tqdm(
                total=100,
                desc=title,
                delay=0 if show else _QUIET_SECONDS,
                leave=bool(show),
                miniters=0,
                bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}",
            )

    def record(self, lower: float, upper: float, gap: float, tol: float) -> None:
        """One round has ended. The bar shows how many of the gap's digits are closed."""
        self.history.append((lower, upper, time.monotonic() - self._start))
        self.show_gap(gap, tol, f"round {len(self.history)}")

    def show_gap(self, gap: float, tol: float, stage: str) -> None:
        self.show(math.log(min(max(gap, tol), 1.0)) / math.log(tol), f"{stage}, gap {gap:.1e}")

    def show(self, done: float, text: str) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(max(int(100 * done) - self._bar.n, 0))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
