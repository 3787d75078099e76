"""Forecast errors: the margins that a policy calls for, and what its shares are worth."""
