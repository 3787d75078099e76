"""Solutions as result tables."""
