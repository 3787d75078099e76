"""The report's stochastic primal-dual method, which draws one sample at a time."""
