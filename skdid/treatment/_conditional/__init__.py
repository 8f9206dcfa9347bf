"""Conditional effects: learning them, and judging a ranking by them."""
