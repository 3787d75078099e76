"""How far the linear model is from the AC power flow, and how far it may be."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Tolerance:
    balance: float
    """In shares of the demand."""
    nominal: float
    after_outage: float
    """In shares of a branch's limit."""

    def times(self, factor: float) -> Tolerance:
        return Tolerance(self.balance * factor, self.nominal * factor, self.after_outage * factor)


SETTLED = Tolerance(1e-4, 1e-3, 5e-3)
"""What every plan meets that is called settled."""
POLISHED = Tolerance(1e-7, 1e-6, 1e-3)
"""What the differences between the costs of two studies need, if they are to tell a price."""
BACK_OFF = Tolerance(0.0, 1e-4, 1e-3)
"""The model aims this far within the limits, so that a polished plan passes none."""


@dataclass(frozen=True, order=True)
class Deviation:
    share: float = 0.0
    text: str = ""


@dataclass(frozen=True)
class Misfit:
    balance: Deviation = Deviation()
    nominal: Deviation = Deviation()
    after_outage: Deviation = Deviation()

    @classmethod
    def without_power_flow(cls) -> Misfit:
        return cls(Deviation(np.inf, "the AC power flow of the nominal state does not converge"))

    @classmethod
    def worst(cls, misfits: Iterable[Misfit]) -> Misfit:
        return cls(*map(max, zip(*((one.balance, one.nominal, one.after_outage) for one in misfits))))

    def beyond(self, tolerance: Tolerance) -> list[str]:
        """What is not within the tolerance, in words."""
        pairs = (
            (self.balance, tolerance.balance),
            (self.nominal, tolerance.nominal),
            (self.after_outage, tolerance.after_outage),
        )
        return [deviation.text for deviation, most in pairs if not deviation.share <= most]
