"""Risk-sensitive security-constrained economic dispatch, on arrays."""
