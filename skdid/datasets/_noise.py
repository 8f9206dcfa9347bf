"""What the simulators share."""

from collections.abc import Callable

import numpy as np

from skdid._utils.messages import check_memory
from skdid._utils.params import check_integer, check_number
from skdid._utils.typing import Floats, Ints


def check_shape(n_rows: int, n_columns: int) -> None:
    """Refuse a frame that would not fit in memory."""
    work = f"{n_rows:,} rows of {n_columns:,} columns"
    check_memory(float(n_rows) * n_columns, work, "Simulate fewer, or one part at a time.")


def clustered_normals(
    rng: np.random.Generator, n_samples: int, n_clusters: int, correlation: float
) -> tuple[Ints, Callable[[], Floats]]:
    """Return equal clusters, and a source of standard normals that are correlated within them."""
    check_integer("n_clusters", n_clusters, 1)
    check_number("cluster_correlation", correlation, 0, 1, "[]")
    check_memory(n_clusters, f"{n_clusters:,} clusters", "Simulate fewer.")
    cluster = np.arange(n_samples) * n_clusters // n_samples

    def draw() -> Floats:
        shared = np.sqrt(correlation) * rng.normal(size=n_clusters)[cluster]
        return shared + np.sqrt(1 - correlation) * rng.normal(size=n_samples)

    return cluster, draw
