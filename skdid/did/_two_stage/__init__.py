"""Gardner's two-stage estimator."""
