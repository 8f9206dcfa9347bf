"""Tests and diagnostics that work on any estimator."""
