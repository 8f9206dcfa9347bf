"""Synthetic difference-in-differences and synthetic control."""
