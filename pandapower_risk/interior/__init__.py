"""An interior-point estimate of a study with forecast errors. `Estimator` is the way in; see docs/estimate.md."""
