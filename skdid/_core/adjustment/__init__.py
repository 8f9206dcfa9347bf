"""Adjusting for covariates by propensities and outcome models, for any estimator that does."""
