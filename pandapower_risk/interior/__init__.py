"""An interior-point estimate of the optimum, around which the cuts are placed."""
