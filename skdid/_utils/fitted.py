"""scikit-learn's conventions for the attributes that a fit stores."""

from collections.abc import Hashable, Sequence

import numpy as np
from sklearn.base import BaseEstimator


def forget_fit(estimator: BaseEstimator) -> None:
    """Remove an earlier fit's attributes, since the next may not set them all."""
    for stale in [name for name in vars(estimator) if name.endswith("_")]:
        delattr(estimator, stale)


def store_columns(estimator: BaseEstimator, labels: Sequence[Hashable]) -> None:
    """Store how many columns X has, and their names if all are text."""
    estimator.n_features_in_ = len(labels)
    if all(isinstance(label, str) for label in labels):
        estimator.feature_names_in_ = np.array(labels, dtype=object)
