"""How the interpreter refuses a file, and how much work a file may ask of it."""

from __future__ import annotations

# Beyond the literal data, these allow a few seconds and 400 MB: far more than any conversion of units needs.
_FREE_STEPS = 200_000
_FREE_NUMBERS = 50_000_000
# A number takes two characters or more, so this lets a file copy all its data several times.
_NUMBERS_A_CHARACTER = 2


class Refusal(Exception):
    """MATLAB code that is wrong or not understood. Without a line, it is that of the running statement."""

    def __init__(self, problem: str, line: int | None = None) -> None:
        super().__init__(problem)
        self.line = line


class UnknownName(Refusal):
    pass


class Budget:
    """Bounds time and memory. Every array is paid for before it is made."""

    def __init__(self, characters: int) -> None:
        self._steps = _FREE_STEPS + characters
        self._numbers: float = _FREE_NUMBERS + _NUMBERS_A_CHARACTER * characters

    def step(self, count: int = 1) -> None:
        self._steps -= count
        if self._steps < 0:
            raise Refusal("this takes more steps than a case file may")

    def spend(self, *shape: float) -> None:
        size = 1.0
        for length in shape:
            # An empty array can still have a side that is too long to index.
            size *= max(length, 1)
        self._numbers -= size
        if not self._numbers >= 0:
            raise Refusal("this makes more numbers than a case file may")
