"""Poisson, logit and probit regressions with absorbed effects, on one solver."""
