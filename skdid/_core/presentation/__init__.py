"""How every estimator describes itself, in its docstring and in tables."""
