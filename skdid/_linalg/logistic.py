"""The logistic function and its integral, from one exponential.

numpy vectorises `exp` and `log1p`, so this is many times faster than `expit` and `logaddexp`.
"""

from typing import NamedTuple

import numpy as np

from skdid._utils.typing import Floats


class Logistic(NamedTuple):
    """For an index t: p = 1 / (1 + exp(-t)), q = 1 - p, and -log(q), each to full precision."""

    p: Floats
    q: Floats
    softplus: Floats


def logistic(index: Floats) -> Logistic:
    odds = np.exp(-np.abs(index))  # Those of the less likely outcome, which cannot overflow.
    larger = 1 / (1 + odds)
    softplus = np.maximum(index, 0) + np.log1p(odds)
    smaller = np.multiply(odds, larger, out=odds)
    is_positive = index > 0
    p = np.where(is_positive, larger, smaller)
    q = np.where(is_positive, smaller, larger)
    return Logistic(p, q, softplus)


def probability(index: Floats) -> Floats:
    """Return p alone."""
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-index))
