"""Confidence sets from tests whose verdict changes only at known roots."""

from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np
from scipy import linalg

from skdid._utils.typing import Floats

Interval = tuple[float, float]


def accepted_intervals(roots: Floats, accepts: Callable[[float], bool]) -> list[Interval]:
    """Try one point between each pair of sorted roots, and join accepted intervals that touch."""
    intervals: list[Interval] = []
    for low, high in pairwise([-np.inf, *roots, np.inf]):
        # The middle is taken on the scale of the arctangent, where infinite ends are finite.
        inside = np.tan((np.arctan(low) + np.arctan(high)) / 2)
        if not accepts(inside):
            continue
        if intervals and intervals[-1][1] == low:
            intervals[-1] = (intervals[-1][0], high)
        else:
            intervals.append((low, high))
    return intervals


def rescaled(intervals: Iterable[Interval], centre: float, unit: float) -> tuple[Interval, ...]:
    """Turn intervals of t into intervals of ``centre + unit * t``, for a positive unit."""
    return tuple(
        (float(centre + unit * low), float(centre + unit * high)) for low, high in intervals
    )


def where_definite(*terms: Floats) -> list[Interval]:
    """Return the intervals of t in which c0 + t c1 + t² c2 is positive semi-definite."""
    c0, c1, c2 = np.divide(terms, np.abs(terms).max())

    def is_definite(t: float) -> bool:
        return np.linalg.eigvalsh(c0 + t * c1 + t**2 * c2)[0] >= 0

    return accepted_intervals(_real_roots(c0, c1, c2), is_definite)


def _real_roots(c0: Floats, c1: Floats, c2: Floats) -> Floats:
    """Solve det(c0 + t c1 + t² c2) = 0, as a generalised eigenvalue problem of twice the size."""
    zero = np.zeros_like(c0)
    identity = np.eye(len(c0))
    companion = np.block([[zero, identity], [-c0, -c1]])
    leading = np.block([[identity, zero], [zero, c2]])
    roots = linalg.eigvals(companion, leading)
    is_real = np.isfinite(roots) & (roots.imag == 0)
    return np.sort(roots.real[is_real])
