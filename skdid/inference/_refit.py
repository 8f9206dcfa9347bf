"""The start of every function of (estimator, X, y): the final estimator's fit on those rows."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skdid._data.columns import Factor
from skdid._data.containers import collected, own_copy
from skdid._data.roles import flatten
from skdid._data.table import ColumnName, Table, as_vector
from skdid._learning.refits import (
    fit_wrapper,
    training_data,
    unfitted,
    weights_of_final,
    with_final,
)
from skdid._learning.steps import WRAPPERS, check_wrapper
from skdid._learning.wrappers import final_estimator, unwrap, views
from skdid._utils.caching import cached_property
from skdid._utils.messages import quiet, warn
from skdid._utils.params import draw_seed
from skdid._utils.typing import Data, Floats
from skdid.exceptions import DataWarning, InputError, ParameterError, SkdidError
from skdid.inference._engine import check_clusters, infer
from skdid.inference._fit import Fit

#: A bootstrap of so many replicates shows whether two fits agree.
_TRIAL_REPLICATES = 5


def was_weighted(estimator: Any) -> bool:
    return getattr(final_estimator(estimator), "_weighted", False)


def resolved(
    estimator: Any, X: Data, y: Data, sample_weight: Data, also: Any = ()
) -> tuple[Data, Data, Data]:
    """Return X in memory, and y and the weights as values, by the names that a fit remembers.

    `also` names the columns that the caller needs besides the estimator's; None means all.
    """
    final = final_estimator(estimator)
    schema = getattr(final, "_schema", None)
    names = (schema.outcome_column, schema.weights_column) if schema else (None, None)
    y, sample_weight = (
        n if v is None else v for v, n in zip((y, sample_weight), names, strict=True)
    )
    final._require_y(y)
    if sample_weight is None and was_weighted(estimator):
        raise ParameterError(
            "The estimator was fitted with sample_weight, of which it keeps no copy. Pass the same "
            "sample_weight here; or, for an unweighted result, pass sklearn.base.clone(estimator)."
        )
    bare = final is estimator and also is not None
    X = final._collected(X, y, sample_weight, *flatten(also)) if bare else collected(X, None)

    def values(given: Data, role: str, name: str | None) -> Data:
        if not (isinstance(given, str) or (name and np.ndim(given))):
            return given
        series = as_vector(given, role, Table.of(X))
        # A column that was the fit's y or weights must not become a covariate now.
        return series if isinstance(given, str) else series.rename(ColumnName(name))

    return X, values(y, "y", names[0]), values(sample_weight, "sample_weight", names[1])


def require_plain_fit(estimator: Any, X: Data, y: Data, sample_weight: Data) -> None:
    """Refuse a subclass whose own `fit` changes the results, since refits bypass it."""
    if type(estimator).fit.__module__.partition(".")[0] == "skdid":
        return
    # A subclass with a constructor of its own may lack that parameter.
    is_offered = "n_bootstrap" in estimator.get_params(deep=False)
    own = unfitted(estimator, {"n_bootstrap": _TRIAL_REPLICATES} if is_offered else {})
    plain = unfitted(own)
    with quiet():
        own.fit(own_copy(X), own_copy(y), *([] if sample_weight is None else [sample_weight]))
        with suppress(SkdidError):
            plain._fit(X, y, sample_weight, own._seed)
            if _have_same_results(own, plain):
                return
    raise ParameterError(
        f"{type(estimator).__name__} has a fit of its own that changes the estimates or their "
        "errors, and this function would bypass it. Make that change in the constructor's "
        "arguments, in X and y before the fit, in a Pipeline step, or in a "
        "TransformedTargetRegressor, and use skdid's own class."
    )


def _have_same_results(first: Any, second: Any) -> bool:
    if first._estimates.names != second._estimates.names or first.n_clusters_ != second.n_clusters_:
        return False
    # An estimate may lie near zero, so its tolerance is on the scale of the standard error too.
    floors = 1e-6 * np.nan_to_num(second._estimates.stderr)
    comparisons = (
        (first._estimates.params, second._estimates.params, floors),
        (first.coef_, second.coef_, floors[: second.coef_.size]),
        (first.stderr_, second.stderr_, 0),
    )
    return all(np.allclose(a, b, 1e-6, floor, equal_nan=True) for a, b, floor in comparisons)


@dataclass(frozen=True, eq=False)
class Refitted:
    """A copy of the final estimator, with the data as that gets it, and its point estimates."""

    estimator: Any
    X: Data
    y: Data
    sample_weight: Data
    #: The seed of the original fit, so that its folds come back. None draws a new one.
    seed: int | None
    #: The fitted Pipeline or search around the estimator, if there is one.
    wrapper: Any = None

    @classmethod
    def of(
        cls,
        estimator: Any,
        X: Data,
        y: Data,
        sample_weight: Data,
        *,
        groups: Data = None,
        settings: Mapping[str, Any] | None = None,
        roles_only: bool = False,
    ) -> Refitted:
        """Find the data that the final estimator was fitted on, or would be.

        `settings` are parameters for it. With `roles_only`, the covariates may come out otherwise.
        """
        X, y, sample_weight = resolved(estimator, X, y, sample_weight)
        final = final_estimator(estimator)
        settings = settings or {}
        is_fitted = hasattr(final, "coef_")
        cov_type = final.cov_type
        if final is estimator:
            if groups is not None:
                raise ParameterError("groups is for the splitter of a search. Use cluster instead.")
            require_plain_fit(final, X, y, sample_weight)
            copy = unfitted(final).set_params(**settings)
            return cls(copy, X, y, sample_weight, getattr(final, "_seed", None))
        if not is_fitted:
            seed = draw_seed(deepcopy(settings.get("random_state", final.random_state)))
            with quiet():
                estimator = with_final(estimator, seed, **{**settings, "cov_type": "none"})
                final = final_estimator(fit_wrapper(estimator, X, y, sample_weight, groups))
            _check_steps(estimator, X, y)
        copy = unfitted(final).set_params(**settings)
        if copy.cov_type == "none":  # Unless a search chose the covariance, it is the user's.
            copy.set_params(cov_type=cov_type)
        if roles_only:
            _, X, y = unwrap(estimator, X, y)
            return cls(copy, X, y, weights_of_final(estimator, sample_weight), final._seed)
        other_rows = False
        for data in training_data(estimator, X, y, sample_weight):
            found = cls(copy, *data, final._seed, estimator)  # type: ignore[call-arg, arg-type]
            require_plain_fit(final, *data)
            with quiet():
                try:
                    fit = replace(found).fit  # On a copy, so that the warnings come later.
                except SkdidError as error:
                    failure: SkdidError | None = error
                    continue
            failure = None
            other_rows = _has_other_rows(fit, final)
            if not other_rows and _reproduces(fit, final):
                return found
        if failure:
            raise failure
        if not other_rows:
            raise InputError(
                "These X, y and sample_weight do not give the estimates of the fitted Pipeline or "
                "search. Pass exactly those of its fit. If a step is random in fit_transform, as "
                "TargetEncoder is, give it or its splitter a random_state and fit again. To start "
                "from a new fit, pass sklearn.base.clone(estimator)."
            )
        warn(
            "These are not the rows and outcomes that the Pipeline or search was fitted on, so the "
            "result is not about that fit. Its steps, with any parameters that a search chose, "
            "were fitted anew. Pass sklearn.base.clone(estimator) if that is what you want.",
            DataWarning,
        )
        return found

    @cached_property
    def fit(self) -> Fit:
        _, sample = self.estimator._read(self.X, self.y, self.sample_weight, seed=self.seed)
        return self.estimator._estimate(sample)

    def changed(self, **params: Any) -> Refitted:
        """Set those of `params` that the estimator has."""
        known = {name: value for name, value in params.items() if hasattr(self.estimator, name)}
        return replace(self, estimator=unfitted(self.estimator, known))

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


def _check_steps(fitted: Any, X: Data, y: Data) -> None:
    """Say what the steps of a wrapper did, which its quiet fit has not said."""
    *outer, (final, given, _) = views(fitted, X, y)
    for layer, outer_X, outer_y in outer:
        if isinstance(layer, WRAPPERS):
            check_wrapper(layer, outer_X, outer_y, final._schema, given)


def _has_other_rows(fit: Fit, fitted: Any) -> bool:
    """Say whether the number of rows, or the mean of y, shows that these are other data."""
    mean = getattr(fitted, "_mean_y", None)
    return fit.sample.n_input != fitted._n_input or not (
        mean is None or abs(fit.sample.y.mean() - mean) <= 1e-9 * np.abs(fit.sample.y).max()
    )


def _reproduces(fit: Fit, fitted: Any) -> bool:
    before = fitted._estimates
    if fit.names != before.names:
        return False
    noise = np.zeros(fit.params.size)
    noise[fit.estimated] = np.sqrt(fit.scores.independent_variances())
    return bool(np.isclose(fit.params, before.params, 1e-7, 1e-6 * noise, equal_nan=True).all())
