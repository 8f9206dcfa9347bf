"""Confidence sets, from the values that a test does not reject."""

from collections.abc import Callable

import numpy as np

from skdid._utils.typing import Bools, Floats

_DISTANCES = np.concatenate([np.arange(0, 8, 0.25), 8 * 2 ** np.arange(0, 14, 0.5)])
#: Where a set is sought if the test is cheap: at so many standard errors from the estimate.
FINE_GRID = np.concatenate([-_DISTANCES[:0:-1], _DISTANCES])


def accepted(
    accepts: Callable[[float], bool], grid: Floats, n_halvings: int = 30
) -> tuple[tuple[float, float], ...]:
    """Return the accepted intervals. One that reaches an end of the grid is unbounded."""
    inside = np.array([accepts(value) for value in grid])
    ends = [-np.inf] if inside[0] else []
    for i in np.flatnonzero(np.diff(inside)):
        low, high = grid[i : i + 2]
        for _ in range(n_halvings):
            middle = (low + high) / 2
            if accepts(middle) == inside[i]:
                low = middle
            else:
                high = middle
        ends.append(float(low if inside[i] else high))
    if inside[-1]:
        ends.append(np.inf)
    return tuple(zip(ends[::2], ends[1::2], strict=True))


def as_extreme(statistics: Floats, observed: float, scale: float) -> Bools:
    """Flag the statistics that are as far from zero as the observed one, but for rounding.

    `scale` is their standard error. It sets the tolerance where the observed one is near zero.
    """
    return np.abs(statistics) >= abs(observed) - 1e-9 * (abs(observed) + scale)
