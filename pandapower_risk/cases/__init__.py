"""Example studies. Each function returns a net, and the arguments that go with it."""

from .building import Case
from .day import five_bus_backtest, five_bus_day
from .security import thirty_bus, two_bus
from .wind import five_bus_wind, two_bus_wind

__all__ = [
    "Case",
    "five_bus_backtest",
    "five_bus_day",
    "five_bus_wind",
    "thirty_bus",
    "two_bus",
    "two_bus_wind",
]
