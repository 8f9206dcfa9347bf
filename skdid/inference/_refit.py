"""The start of every function of (estimator, X, y): the final estimator's fit on those rows."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from skdid._data.columns import Factor
from skdid._data.frames.containers import collected, own_copy
from skdid._data.frames.table import Table
from skdid._data.frames.vectors import ColumnName, as_vector, require_y
from skdid._data.roles import collected_for, flatten
from skdid._interface import Fitted, Specification
from skdid._learning.refits import (
    fit_wrapper,
    training_data,
    unfitted,
    weights_of_final,
    with_final,
)
from skdid._learning.steps import WRAPPERS, check_wrapper
from skdid._learning.wrappers import (
    final_estimator,
    fitted_estimator,
    fitted_or_none,
    unwrap,
    views,
)
from skdid._utils.caching import cached_property
from skdid._utils.messages import quiet, warn
from skdid._utils.params import draw_seed
from skdid._utils.typing import Data, Floats
from skdid.exceptions import DataWarning, InputError, ParameterError, SkdidError
from skdid.inference._engine import check_clusters, infer
from skdid.inference._fit import Fit

#: A bootstrap of so many replicates shows whether two fits agree.
_TRIAL_REPLICATES = 5


def was_weighted(estimator: BaseEstimator) -> bool:
    fitted = fitted_or_none(estimator)
    return fitted is not None and fitted._training_data.is_weighted


def weights_for(estimator: BaseEstimator, sample_weight: Data) -> Data:
    """Return the given weights, or else the column that a fitted estimator had them from."""
    if sample_weight is not None or not was_weighted(estimator):
        return sample_weight
    if name := fitted_estimator(estimator)._schema.weights_column:
        return name
    raise ParameterError(
        "The estimator was fitted with sample_weight, of which it keeps no copy. Pass the same "
        "sample_weight here, or with other rows their own. For an unweighted result, pass "
        "sklearn.base.clone(estimator)."
    )


def resolved(
    estimator: BaseEstimator, X: Data, y: Data, sample_weight: Data, also: Any = ()
) -> tuple[Data, Data, Data]:
    """Return X in memory, and y and the weights as values, by the names that a fit remembers.

    `also` names the columns that the caller needs besides the estimator's; None means all.
    """
    final = final_estimator(estimator)
    y_name = weights_name = None
    if fitted := fitted_or_none(estimator):
        y_name = fitted._schema.outcome_column
        weights_name = fitted._schema.weights_column
    if y is None:
        y = y_name
    require_y(final, y)
    sample_weight = weights_for(estimator, sample_weight)
    if final is estimator and also is not None:
        X = collected_for(final._all_roles, X, y, sample_weight, *flatten(also))
    else:
        X = collected(X, None)

    def values(given: Data, role: str, name: str | None) -> Data:
        if not (isinstance(given, str) or (name and np.ndim(given))):
            return given
        series = as_vector(given, role, Table.of(X))
        # A column that was the fit's y or weights must not become a covariate now.
        return series if isinstance(given, str) else series.rename(ColumnName(name))

    return X, values(y, "y", y_name), values(sample_weight, "sample_weight", weights_name)


def require_plain_fit(estimator: Specification, X: Data, y: Data, sample_weight: Data) -> None:
    """Refuse a subclass whose own `fit` changes the results, since refits bypass it."""
    if type(estimator).fit.__module__.partition(".")[0] == "skdid":
        return
    # A subclass with a constructor of its own may lack that parameter.
    is_offered = "n_bootstrap" in estimator.get_params(deep=False)
    own = unfitted(estimator, {"n_bootstrap": _TRIAL_REPLICATES} if is_offered else {})
    plain = unfitted(own)
    weights = [] if sample_weight is None else [sample_weight]
    with quiet():
        own.fit(own_copy(X), own_copy(y), *weights)
        fitted = fitted_estimator(own)
        with suppress(SkdidError):
            plain._fit(X, y, sample_weight, fitted._training_data.seed)
            if _have_same_results(fitted, fitted_estimator(plain)):
                return
    raise ParameterError(
        f"{type(estimator).__name__} has a fit of its own that changes the estimates or their "
        "errors, and this function would bypass it. Make that change in the constructor's "
        "arguments, in X and y before the fit, in a Pipeline step, or in a "
        "TransformedTargetRegressor, and use skdid's own class."
    )


def _have_same_results(first: Fitted, second: Fitted) -> bool:
    if first._estimates.names != second._estimates.names or first.n_clusters_ != second.n_clusters_:
        return False
    noise = np.nan_to_num(second._estimates.stderr)
    return (
        _agree(first._estimates.params, second._estimates.params, noise)
        and _agree(first.coef_, second.coef_, noise[: second.coef_.size])  # A subclass may set it.
        and _agree(first.stderr_, second.stderr_, 0)
    )


def _agree(first: Floats, second: Floats, noise: Floats | float, rtol: float = 1e-6) -> bool:
    """An estimate may lie near zero, so the tolerance is on the scale of its `noise` too."""
    return bool(np.allclose(first, second, rtol=rtol, atol=1e-6 * noise, equal_nan=True))


@dataclass(frozen=True, eq=False)
class Refitted:
    """A copy of the final estimator, with the data as that gets it, and its point estimates."""

    estimator: Specification
    X: Data
    y: Data
    sample_weight: Data
    #: The seed of the original fit, so that its folds come back. None draws a new one.
    seed: int | None
    #: The fitted Pipeline or search around the estimator, if there is one.
    wrapper: BaseEstimator | None = None

    @classmethod
    def of(
        cls,
        estimator: BaseEstimator,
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
        fitted = fitted_or_none(estimator)
        settings = settings or {}
        if final is estimator:
            if groups is not None:
                raise ParameterError("groups is for the splitter of a search. Use cluster instead.")
            require_plain_fit(final, X, y, sample_weight)
            seed = fitted._training_data.seed if fitted else None
            return cls(unfitted(final).set_params(**settings), X, y, sample_weight, seed)
        if fitted is None:  # Only a fit shows what the steps hand on, and what a search chooses.
            seed = draw_seed(deepcopy(settings.get("random_state", final.random_state)))
            with quiet():
                estimator = with_final(estimator, seed, **{**settings, "cov_type": "none"})
                fitted = fitted_estimator(fit_wrapper(estimator, X, y, sample_weight, groups))
            _check_steps(estimator, X, y)
        copy = unfitted(fitted).set_params(**settings)
        if copy.cov_type == "none":  # Unless a search chose the covariance, it is the user's.
            copy.set_params(cov_type=final.cov_type)
        if roles_only:
            _, X, y = unwrap(estimator, X, y)
            weights = weights_of_final(estimator, sample_weight)
            return cls(copy, X, y, weights, fitted._training_data.seed)
        return cls._within(estimator, copy, X, y, sample_weight)

    @classmethod
    def _within(
        cls, wrapper: BaseEstimator, copy: Specification, X: Data, y: Data, sample_weight: Data
    ) -> Refitted:
        """Take the first guess at the inner data on which `copy` repeats the wrapper's fit."""
        fitted = fitted_estimator(wrapper)
        seed = fitted._training_data.seed
        has_other_rows = False
        failure = None
        for inner_X, inner_y, weights in training_data(wrapper, X, y, sample_weight):
            found = cls(copy, inner_X, inner_y, weights, seed, wrapper)
            require_plain_fit(fitted, inner_X, inner_y, weights)
            with quiet():
                try:
                    fit = replace(found).fit  # On a copy, so that the warnings come later.
                except SkdidError as error:
                    failure = error
                    continue
            failure = None
            has_other_rows = are_other_rows(fit, fitted)
            if not has_other_rows and _reproduces(fit, fitted):
                return found
        if failure:
            raise failure
        if not has_other_rows:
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

    def seeded(self, seed: int) -> Refitted:
        """Use this seed for every refit, unless the original fit has left its own."""
        return replace(self, seed=seed if self.seed is None else self.seed)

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


def _check_steps(fitted: BaseEstimator, X: Data, y: Data) -> None:
    """Say what the steps of a wrapper did, which its quiet fit has not said."""
    *outer, (final, given, _) = views(fitted, X, y)
    for layer, outer_X, outer_y in outer:
        if isinstance(layer, WRAPPERS):
            check_wrapper(layer, outer_X, outer_y, final._schema, given)


def are_other_rows(fit: Fit, fitted: Fitted) -> bool:
    """Say whether the number of rows, or the mean of y, shows that these are other data."""
    before = fitted._training_data
    if fit.sample.n_input != before.n_rows:
        return True
    if before.mean_y is None:
        return False
    y = fit.sample.y
    return bool(abs(y.mean() - before.mean_y) > 1e-9 * np.abs(y).max())


def _reproduces(fit: Fit, fitted: Fitted) -> bool:
    before = fitted._estimates
    if fit.names != before.names:
        return False
    noise = np.zeros(fit.params.size)
    noise[fit.estimated] = np.sqrt(fit.scores.independent_variances())
    return _agree(fit.params, before.params, noise, rtol=1e-7)
