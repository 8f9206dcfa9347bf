"""The random factors by which a wild bootstrap multiplies each cluster's errors."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from skdid._utils.messages import check_memory, warn
from skdid._utils.threads import row_blocks
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import InferenceWarning
from skdid.inference._testing.inversion import as_extreme

_ROOT5 = np.sqrt(5)
#: The values of each kind of weight, and their probabilities.
WEIGHTS = {
    "rademacher": (np.array([-1.0, 1.0]), np.full(2, 1 / 2)),
    "webb": (np.outer([-1, 1], np.sqrt([0.5, 1, 1.5])).ravel(), np.full(6, 1 / 6)),
    "mammen": (np.array([1 - _ROOT5, 1 + _ROOT5]) / 2, np.array([5 + _ROOT5, 5 - _ROOT5]) / 10),
}
_BATCH_FLOATS = 2**20


class Multipliers:
    """Every pattern if there are few, else random ones."""

    def __init__(self, kind: str, n_clusters: int, most: int, rng: np.random.Generator) -> None:
        self.kind = kind
        self.values, self.chances = WEIGHTS[kind]
        self.n_clusters = n_clusters
        self.rng = rng
        self.enumerated = n_clusters < 64 and self.values.size**n_clusters <= most
        self.size = self.values.size**n_clusters if self.enumerated else most
        check_memory(8.0 * self.size, f"{self.size:,} draws", "Lower n_bootstrap.")
        self._mass = np.ones(self.size)

    def batches(self, n_cells: int) -> Iterator[Floats]:
        """Yield arrays with a row for each draw, after a row of ones for the sample itself."""
        n_values = self.values.size
        yield np.ones((1, self.n_clusters))
        for part in row_blocks(self.size, max(_BATCH_FLOATS // max(n_cells, self.n_clusters), 1)):
            numbers = np.arange(self.size)[part, None]
            if self.enumerated:  # A pattern is the digits of its number.
                picks = numbers // n_values ** np.arange(self.n_clusters) % n_values
                self._mass[part] = self.chances[picks].prod(axis=1)
            else:
                uniform = self.rng.random((numbers.size, self.n_clusters))
                picks = np.searchsorted(np.cumsum(self.chances)[:-1], uniform)
            yield self.values[picks]

    def p_value(self, statistics: Floats) -> float:
        """Return the share of the statistics that are as large as the first, the sample's."""
        return self.share(as_extreme(statistics[1:], statistics[0], 1.0))

    def share(self, extreme: Bools) -> float:
        """Return the chance of some draws. Among random ones, the sample counts as one more."""
        if self.enumerated:
            return min(float(self._mass[extreme].sum()), 1.0)
        return float(extreme.sum() + 1) / (self.size + 1)

    def warn_if_too_few(self, alpha: float) -> None:
        """Warn where a test cannot reject at all."""
        # A pattern that gives all clusters the same multiplier repeats the sample's statistic.
        repeats = float(np.sum(self.chances**self.n_clusters))
        least = repeats if self.enumerated else max(repeats, 1 / (self.size + 1))
        if least <= alpha:
            return
        if repeats <= alpha:
            mend = "Raise n_bootstrap."
        elif 6.0 ** (1 - self.n_clusters) <= alpha:  # That chance, under Webb's six values.
            mend = "Use weights='webb'."
        else:
            mend = "No weights help with so few."
        warn(
            f"With {self.kind} weights, {self.n_clusters} clusters and {self.size:,} draws, the "
            f"p-value cannot fall below about {least:.3f}, so the test never rejects at "
            f"{alpha:g}. {mend}",
            InferenceWarning,
        )
