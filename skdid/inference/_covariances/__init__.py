"""The analytic covariances, from the scores that an estimator gives."""
