"""Poisson pseudo-maximum likelihood with absorbed effects."""
