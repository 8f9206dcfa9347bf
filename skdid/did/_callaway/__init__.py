"""Callaway and Sant'Anna's estimator."""
