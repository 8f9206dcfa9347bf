"""Intervals that allow for some violation of parallel trends."""
