"""The conditional test under bounds on relative magnitudes.

With d the steps between successive periods of the violation of parallel trends, each step after the
reference is at most M times the largest before it. For each position and sign of that largest step,
this is a set of linear inequalities, which the test of Andrews, Roth and Pakes (2023) takes. The
interval is the union over those cases (Rambachan and Roth, 2023, section 3).
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special

from skdid._utils.typing import Floats

#: The first grid of values to test has so many points.
_POINTS = 400
#: Each end is then refined in so many rounds, each of which divides its bracket into so many parts.
_ROUNDS = 6
_PARTS = 32
#: A smaller rate is rounding: the vertex moves with the largest one, and sets it no limit.
_ZERO_RATE = 1e-10


def relative_interval(
    path: Floats, vcov: Floats, reference: int, target: Floats, bound: float, alpha: float
) -> tuple[float, float]:
    """The arrays have an entry for each period; zero for the one at the position `reference`."""
    steps = np.diff(np.eye(path.size), axis=0)
    # The target is the sum of the later steps, each times the weight of the periods after it.
    weights = np.cumsum(target[::-1])[::-1][reference + 1 :]
    tests = [
        _Test.of(path, vcov, steps[reference:], bound * sign * step, weights)
        for step, sign in product(steps[:reference], (1, -1))
    ]
    ends = np.array([test.accepted(alpha, float(target @ path)) for test in tests])
    return float(ends[:, 0].min()), float(ends[:, 1].max())


@dataclass(frozen=True, eq=False)
class _Test:
    """The statistic is the largest of `values + slopes * theta`, over the dual's vertices."""

    values: Floats
    slopes: Floats
    vcov: Floats

    @classmethod
    def of(cls, path: Floats, vcov: Floats, later: Floats, limit: Floats, weights: Floats) -> _Test:
        """The moments are ±(step - its effect) - limit, which must not be positive.

        A vertex is a sum of moments from which all effects cancel, or leave just the target. Here
        there is one for each sign of the target's error, and one for each step's two moments.
        """
        moments = np.vstack([later - limit, -later - limit])
        up = np.maximum(weights, 0)
        down = np.maximum(-weights, 0)
        pairs = np.eye(weights.size)
        # The first two vertices are the target's, and only they move with theta.
        vertices = np.vstack([[*up, *down], [*down, *up], np.hstack([pairs, pairs])])
        variances = np.einsum("ij,ij->i", moments @ vcov, moments).clip(0)
        scales = vertices @ np.sqrt(variances)
        rows = vertices @ moments / scales[:, None]
        slopes = np.append([-1, 1], np.zeros(weights.size)) / scales
        return cls(values=rows @ path, slopes=slopes, vcov=rows @ vcov @ rows.T)

    def p_values(self, thetas: Floats) -> Floats:
        """Given which vertex is the largest, its value is a truncated normal variable."""
        values = self.values + self.slopes * thetas[:, None]
        best = values.argmax(axis=1)
        statistic = values.max(axis=1)
        variance = np.diag(self.vcov)[best]
        # Elsewhere no moment is violated, or none is noisy, and the p-value is one.
        testable = (statistic > 0) & (variance > 0)
        values = values[testable]
        best = best[testable]
        statistic = statistic[testable]
        variance = variance[testable]

        # How fast each other vertex falls behind as the statistic rises.
        rates = 1 - self.vcov[best] / variance[:, None]
        room = (statistic[:, None] - values) / np.where(np.abs(rates) > _ZERO_RATE, rates, np.nan)
        # The same vertex stays the largest while the statistic lies between these two.
        low = statistic - np.where(rates > _ZERO_RATE, room, np.inf).min(axis=1)
        high = statistic - np.where(rates < -_ZERO_RATE, room, -np.inf).max(axis=1)

        # With S the normal upper tail, p = (S(statistic) - S(high)) / (S(low) - S(high)). Both
        # parts are divided by S(low) and found from logs, since far tails would underflow.
        spread = np.sqrt(variance)
        log_statistic = special.log_ndtr(-statistic / spread)
        log_low = special.log_ndtr(-low / spread)
        log_high = special.log_ndtr(-high / spread)
        width = -np.expm1(log_high - log_low)
        tail = np.exp(log_statistic - log_low) * -np.expm1(log_high - log_statistic)
        p_values = np.ones(thetas.size)
        p_values[testable] = np.divide(tail, width, out=np.ones(tail.size), where=width > 0)
        return p_values

    def accepted(self, alpha: float, estimate: float) -> tuple[float, float]:
        """Return the least and the greatest value that the test accepts.

        It also accepts near any value at which two vertices tie, so those are tried too. Beyond the
        last of them the p-value only falls, and the search goes on until it rejects.
        """
        moving = self.values[:2]
        slopes = self.slopes[:2]
        with_the_others = (self.values[2:].max() - moving) / slopes
        with_each_other = (moving[0] - moving[1]) / np.diff(slopes)
        ties = np.append(with_the_others, with_each_other)
        reach = np.abs(ties - estimate).max() + 1 / np.abs(slopes).min()
        while (self.p_values(estimate + reach * np.array([-1, 1])) > alpha).any():
            reach *= 2
        grid = np.sort(np.append(estimate + reach * np.linspace(-1, 1, _POINTS), ties))
        inside = np.flatnonzero(self.p_values(grid) > alpha)
        if not inside.size:
            return np.inf, -np.inf
        inner = grid[inside[[0, -1]]]
        outer = grid[[inside[0] - 1, inside[-1] + 1]]
        return self._refined(inner, outer, alpha)

    def _refined(self, inner: Floats, outer: Floats, alpha: float) -> tuple[float, float]:
        """Narrow both ends at once. The test accepts the `inner` two, and rejects the `outer`."""
        for _ in range(_ROUNDS):
            points = np.linspace(inner, outer, _PARTS + 1)
            accepts = self.p_values(points.ravel()).reshape(points.shape) > alpha
            outermost = _PARTS - accepts[::-1].argmax(axis=0)
            last = np.where(accepts.any(axis=0), np.minimum(outermost, _PARTS - 1), 0)
            inner = points[last, [0, 1]]
            outer = points[last + 1, [0, 1]]
        return inner[0], inner[1]
