"""Random numbers that the simulators share."""

from collections.abc import Callable

import numpy as np

from skdid._utils.params import check_integer, check_number
from skdid._utils.typing import Floats, Ints


def clustered_normals(
    rng: np.random.Generator, n_samples: int, n_clusters: int, correlation: float
) -> tuple[Ints, Callable[[], Floats]]:
    """Return equal clusters, and a source of standard normals that are correlated within them."""
    check_integer("n_clusters", n_clusters, 1)
    check_number("cluster_correlation", correlation, 0, 1, "[]")
    cluster = np.arange(n_samples) * n_clusters // n_samples

    def draw() -> Floats:
        shared = np.sqrt(correlation) * rng.normal(size=n_clusters)[cluster]
        return shared + np.sqrt(1 - correlation) * rng.normal(size=n_samples)

    return cluster, draw
