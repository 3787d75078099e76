"""The security part: the CVaR over the outages."""
