"""The methods that solve R-SCED."""
