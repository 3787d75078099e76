"""Pictures of the results. Each function draws on the Axes that it is given, or on a new one, and returns it."""

from .backtests import backtest
from .day import commitment, dispatch_stack, step_prices, step_risk, stored_energy
from .prices import policy, price_map, settlement
from .risk import convergence, cost_distribution, frontier, riskiest_outages

__all__ = [
    "backtest",
    "commitment",
    "convergence",
    "cost_distribution",
    "dispatch_stack",
    "frontier",
    "policy",
    "price_map",
    "riskiest_outages",
    "settlement",
    "step_prices",
    "step_risk",
    "stored_energy",
]
