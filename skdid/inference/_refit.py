"""The start of every function of (estimator, X, y): the final estimator's fit on those rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from skdid._data.columns import Factor
from skdid._learning.learners import fit_weighted
from skdid._learning.wrappers import is_search, layers, unwrap, with_final
from skdid._utils.messages import quiet
from skdid._utils.typing import Data, Floats
from skdid.exceptions import ParameterError
from skdid.inference._engine import check_clusters, infer
from skdid.inference._fit import Fit


def was_weighted(estimator: Any) -> bool:
    return getattr(unwrap(estimator)[0], "_weighted", False)


def require_weights(estimator: Any, sample_weight: Data) -> None:
    """Refuse to follow a weighted fit with an unweighted result."""
    if sample_weight is None and was_weighted(estimator):
        raise ParameterError(
            "The estimator was fitted with sample_weight, of which it keeps no copy. Pass the same "
            "sample_weight here; or, for an unweighted result, pass sklearn.base.clone(estimator)."
        )


def fit_wrapper(
    estimator: Any, X: Data, y: Data, sample_weight: Data, groups: Data = None, **settings: Any
) -> Any:
    """Fit a copy of a Pipeline or search, without inference. A bare estimator stays as it is."""
    require_weights(estimator, sample_weight)
    steps = [step for step, _ in layers(estimator)]
    if groups is not None and not is_search(estimator):
        raise ParameterError("groups is for the splitter of a search. Name clusters in cluster.")
    if len(steps) == 1:
        return estimator
    params = {} if groups is None else {"groups": groups}
    with quiet():
        copy = with_final(estimator, cov_type="none", **settings)
        return fit_weighted(copy, X, y, sample_weight, **params)


def specification(estimator: Any, X: Data, y: Data, sample_weight: Data) -> tuple[Any, Data]:
    """Return a copy of the final estimator and the X that it sees. Fit the steps if need be."""
    require_weights(estimator, sample_weight)
    final, _ = unwrap(estimator)
    cov_type = final.cov_type
    if not hasattr(final, "coef_"):
        estimator = fit_wrapper(estimator, X, y, sample_weight)
    final, X = unwrap(estimator, X)
    return clone(final).set_params(cov_type=cov_type), X


@dataclass(frozen=True, eq=False)
class Refitted:
    """An estimator's specification, with its point estimates on some rows."""

    estimator: Any
    fit: Fit

    @classmethod
    def of(
        cls,
        estimator: Any,
        X: Data,
        y: Data,
        sample_weight: Data,
        changes: Mapping[str, Any] | None = None,
    ) -> Refitted:
        """Fit the final estimator, with those of `changes` that it has parameters for."""
        final, X = specification(estimator, X, y, sample_weight)
        final.set_params(**{k: v for k, v in (changes or {}).items() if hasattr(final, k)})
        seed = getattr(unwrap(estimator)[0], "_seed", None)  # A fitted estimator keeps its folds.
        return cls(final, final._estimate(final._read(X, y, sample_weight, seed=seed)[1]))

    def contrast(self, term: Any) -> Floats:
        """Read a term, or weights by term, as weights on the estimated parameters."""
        return infer(self.fit, "none").contrast(term)[self.fit.estimated]

    def weights(self, term: Any) -> dict[str, float]:
        """Read a term as weights by name."""
        names = np.array(self.fit.names, dtype=object)[self.fit.estimated]
        return dict(zip(names, self.contrast(term), strict=True))

    def cluster(self, purpose: str) -> Factor:
        clusters = self.fit.sample.factors("cluster")
        if len(clusters) != 1:
            raise ParameterError(
                f"{purpose} needs an estimator with exactly one column in cluster."
            )
        check_clusters("CR0", clusters)
        return clusters[0]
