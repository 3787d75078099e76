"""A solved study as one HTML page."""
