"""Dispatch and reserve policies against sampled forecast errors, on arrays."""
