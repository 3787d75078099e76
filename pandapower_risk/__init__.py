"""Risk-aware dispatch, reserve policies and prices for pandapower."""
