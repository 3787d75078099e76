"""The search over which units are on."""
