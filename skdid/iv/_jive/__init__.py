"""The jackknife instrumental-variables estimator, and its test for weak instruments."""
