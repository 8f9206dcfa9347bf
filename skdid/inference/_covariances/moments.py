"""The second and third moments of errors, and of estimates that are weighted sums of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skdid._linalg.absorb import Absorber
from skdid._linalg.tall import dot, sum_of_cubes, sum_of_squares
from skdid._utils.pooling import pooled
from skdid._utils.typing import Floats


class Moments(NamedTuple):
    """Central moments, over all partitions. They are zero where they are not known."""

    second: float = 0.0
    third: float = 0.0

    @classmethod
    def of_residuals(cls, residuals: Floats, absorber: Absorber, n_rows: int) -> Moments:
        """Describe the errors, times the roots of their weights.

        Taking out the mean of m rows leaves (1 - 1/m) (1 - 2/m) of a third moment.
        """
        weights = absorber.weights
        n_rows = max(n_rows, 1)
        sums = pooled((sum_of_squares(residuals, weights), sum_of_cubes(residuals, weights)))
        taken = min(max((f.n_groups for f in absorber.factors), default=0) / n_rows, 1 / 3)
        second, third = np.divide(sums, n_rows * (1 - taken))
        return cls(second, third / (1 - 2 * taken))

    @classmethod
    def about_mean(cls, values: Floats) -> Moments:
        mean = values.sum() / (values.size or 1)
        centred = values - mean
        own = values.size, mean, dot(centred, centred), sum_of_cubes(centred, None)
        counts, means, squares, cubes = np.array(pooled([own], list.__add__)).T
        n = counts.sum() or 1
        shifts = means - counts @ means / n
        second = (squares + counts * shifts**2).sum() / n
        third = (cubes + 3 * shifts * squares + counts * shifts**3).sum() / n
        return cls(second, third)

    @classmethod
    def cautiously(cls, changes: Floats) -> Moments:
        """Take the third moment one standard error nearer to zero.

        One unit's odd period makes a change look very skewed, and the next just the opposite.
        """
        second, third = cls.about_mean(changes)
        if not second:
            return cls()
        centred = changes - changes.mean()
        influence = centred * (centred * centred - 3 * second)
        stderr = influence.std() / np.sqrt(changes.size)
        return cls(second, np.sign(third) * max(abs(third) - stderr, 0))

    @property
    def skewness(self) -> float:
        return float(self.third / self.second**1.5) if self.second > 0 else 0.0

    def of_sum(self, loadings: Floats, weights: Floats | None) -> Moments:
        """Add up such errors, independent of each other, times loadings and roots of weights."""
        squares, cubes = pooled(
            (sum_of_squares(loadings, weights), sum_of_cubes(loadings, weights))
        )
        return Moments(self.second * squares, self.third * cubes)
