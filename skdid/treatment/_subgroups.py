"""Average effects within subgroups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._core.adjustment.means import estimate
from skdid._core.bases.adjusted import AdjustedFit
from skdid._data.columns import Numeric, interact
from skdid._data.frames.table import Table
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._data.schema import Schema
from skdid._interface import Specification
from skdid._learning.wrappers import without_repeats
from skdid._linalg.groups import Groups
from skdid._utils.messages import about, check_memory, listing, warn
from skdid._utils.typing import Bools, Columns, Data, Floats, Ints
from skdid.exceptions import (
    DroppedRowsWarning,
    IdentificationError,
    InferenceWarning,
    ParameterError,
    TooLargeError,
)
from skdid.inference._covariances.scores import InfluenceScores
from skdid.inference._engine import check_clusters
from skdid.inference._estimates import inference_table
from skdid.inference._fit import Fit
from skdid.inference._refit import Refitted, resolved

MAX_SUBGROUPS = 200
#: An arm needs this many clusters or rows in a subgroup to show any variance.
_MIN_PER_ARM = 2


@without_repeats
def subgroup_effects(
    estimator: BaseEstimator,
    X: Data,
    y: Data,
    by: Columns,
    *,
    alpha: float = 0.05,
    sample_weight: Data = None,
) -> pd.DataFrame:
    """Estimate the effect within each subgroup.

    `DoublyRobustATE` and `DifferenceInDifferences` keep the nuisance models of all rows. The
    subgroups should then be defined by covariates, or be unrelated to treatment given them. A
    fitted estimator's folds are used again, so the results agree with its `effect_`.

    The other estimators are fitted to each subgroup's own rows. So the treated are compared with
    controls of their own subgroup, and trends need be parallel only within it.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        An estimator of a treatment's overall effect. It need not be fitted, and is not changed.
    X : frame or array of shape (n_samples, n_columns)
        The data, as for `fit`.
    y : array-like of shape (n_samples,)
        The outcome.
    by : column or list of columns
        The columns of X whose values define the subgroups. In `DifferenceInDifferences` on a
        panel, the first period counts.
    alpha : float, default=0.05
        One minus the level of the intervals.
    sample_weight : array-like of shape (n_samples,) or str, default=None
        The weights, or their column. Required if `fit` was given their values.

    Returns
    -------
    effects : DataFrame
        A row for each subgroup, in the form of `summary`, with `n_obs`. The covariance is the
        estimator's, and the degrees of freedom count the subgroup's own clusters.

    Examples
    --------
    >>> from skdid import DoublyRobustATE, subgroup_effects
    >>> from skdid.datasets import make_confounded
    >>> data = make_confounded(4000, random_state=0).eval("high = x2 > 0")
    >>> model = DoublyRobustATE(treatment="treated", covariates=["x0", "x1", "x2"])
    >>> subgroup_effects(model, data, data["y"], "high")["estimate"].round(2).to_dict()
    {False: 0.6, True: 1.4}
    """
    X, y, sample_weight = resolved(estimator, X, y, sample_weight, by)
    model = Refitted.of(estimator, X, y, sample_weight)
    fit = model.fit
    if fit.headline is None:
        raise ParameterError(
            "subgroup_effects needs an estimator with an overall effect. In a regression, write a "
            "product of the treatment and the subgroup. With several arms, use effect_projection."
        )
    table = Table.of(X)
    labels = Schema.resolve(table, {"by": Role("ids", by, required=True)}).read(table)
    subgroup = interact(labels.factors("by"))
    codes = subgroup.codes[fit.sample.rows]
    if (codes < 0).any():
        warn(
            f"{(codes < 0).sum():,} rows lack a value in by, and are in no subgroup.",
            DroppedRowsWarning,
        )
    present, counts = np.unique(codes[codes >= 0], return_counts=True)
    if present.size > MAX_SUBGROUPS:
        raise TooLargeError(
            f"by defines {present.size:,} subgroups, above the limit of {MAX_SUBGROUPS}. Bin it, "
            "for example with pandas.qcut."
        )
    by_names = [factor.name for factor in labels.factors("by")]
    levels = subgroup.levels[present].set_names(by_names[: subgroup.levels.nlevels])
    if isinstance(fit, AdjustedFit) and len(fit.adjustments) == 1:
        params, stderr, df = _with_shared_models(model.estimator, fit, codes, present, levels)
    else:
        results = [
            _separately(model.estimator, fit, codes == code, label)
            for code, label in zip(present, levels, strict=True)
        ]
        params, stderr, df, n_obs = np.reshape(results, (-1, len(_Effect._fields))).T
        counts = n_obs.astype(int)
    effects = inference_table(present, params, stderr, df, alpha)
    return effects.set_axis(levels).assign(n_obs=counts)


def _with_shared_models(
    estimator: Specification, fit: AdjustedFit, codes: Ints, present: Ints, levels: pd.Index
) -> tuple[Floats, Floats, Floats]:
    """Return the effects, standard errors and degrees of freedom, from the models of all rows.

    `codes` holds each row's subgroup. `present` lists those that occur, and `levels` their labels.
    """
    cov_type = estimator._covariances.for_tests_of(fit)
    check_clusters(cov_type, fit.sample.factors("cluster"))
    refit = _Subgroups(estimator, present, tuple(map(str, levels)))
    effects = refit.of(fit, fit.sample.assign("subgroup", Numeric("subgroup", codes)))
    cluster_counts = [_clusters_of(fit, codes == code) for code in present]
    in_smallest_arm, n_clusters = np.reshape(cluster_counts, (-1, 2)).T
    too_small = in_smallest_arm < _MIN_PER_ARM
    stderr, df = np.full((2, present.size), np.nan)
    if not too_small.all():
        testable = refit.of(fit, effects.sample, skipped=too_small) if too_small.any() else effects
        estimates, _ = estimator._covariances.infer(testable, refit, cov_type, screened=True)
        stderr = estimates.stderr
        df = np.minimum(estimates.df, n_clusters - 1)
    if np.isnan(stderr).any():
        warn(
            f"Inference is NaN for the subgroups {listing(levels[np.isnan(stderr)])}: each arm "
            "needs at least two clusters or rows there. Merge small subgroups.",
            InferenceWarning,
        )
    return effects.params, stderr, df


class _Effect(NamedTuple):
    estimate: float
    std_error: float
    df: float
    n_obs: int


def _separately(estimator: Specification, fit: Fit, rows: Bools, label: Any) -> _Effect:
    """Fit the estimator to the rows of one subgroup."""
    try:
        with about(f"In the subgroup {listing([label])}"):
            # This is a fit of its own, and no refit: it may need other controls than the whole.
            subgroup_fit = estimator._estimate(replace(fit.sample.drop(~rows), choices=None))
            estimates, _ = estimator._infer(subgroup_fit)
            row = estimates.lincom(None, 0, 0.05).iloc[0]
    except IdentificationError as error:
        warn(f"The subgroup {listing([label])} has no estimate. {error}", InferenceWarning)
        return _Effect(np.nan, np.nan, np.nan, n_obs=0)
    n_obs = int(np.count_nonzero(subgroup_fit.sample.mask))
    return _Effect(row["estimate"], row["std_error"], row["df"], n_obs)


@dataclass(frozen=True, eq=False)
class _Subgroups:
    """Estimates the effects of the subgroups with some codes, also on resampled rows."""

    estimator: Specification
    codes: Ints
    names: tuple[str, ...]

    def __call__(self, sample: Sample) -> Fit:
        return self.of(cast(AdjustedFit, self.estimator._estimate(sample)), sample)

    def of(self, fit: AdjustedFit, sample: Sample, skipped: Bools | None = None) -> Fit:
        """Average the scores in each subgroup. One that is skipped or lacks an arm gets NaN."""
        comparison = fit.adjustments[0].comparison
        cells = comparison.cells
        params = np.full(self.codes.size, np.nan)
        check_memory(2.0 * sample.n_rows * params.size, "The subgroups' scores", "Use fewer.")
        values, loadings = np.zeros((2, params.size, sample.n_rows))
        extra = np.zeros(params.size)
        for j, code in enumerate(self.codes):
            if skipped is not None and skipped[j]:
                continue
            rows = (sample.values("subgroup") == code) & comparison.counted()
            has_every_arm = Groups(cells.codes[rows], cells.size).counts.all()
            if has_every_arm:
                (params[j],), subgroup_scores = estimate(fit.adjustments, fit.contrasts[:1], rows)
                values[j] = subgroup_scores.values[:, 0]
                loadings[j] = cast(Floats, subgroup_scores.loadings)[:, 0]
                extra[j] = np.sum(subgroup_scores.extra)
        estimated = ~np.isnan(params)
        scores = InfluenceScores(
            values=values[estimated].T,
            loadings=loadings[estimated].T,
            n_fitted=1,
            extra=np.diag(extra[estimated]),
            errors=fit.adjustments[0].errors,
            weights=sample.weights,
        )
        return Fit(
            all_of_interest=True,
            is_derived=True,
            sample=sample,
            names=self.names,
            n_coef=params.size,
            params=params,
            scores=scores,
            has_analytic_variance=fit.has_analytic_variance,
        )


def _clusters_of(fit: AdjustedFit, rows: Bools) -> tuple[int, int]:
    """Count a subgroup's clusters, or else its rows: in the arm that has fewest, and in all."""
    cells = fit.adjustments[0].comparison.cells
    rows = rows & fit.adjustments[0].comparison.counted()
    arms = Groups(cells.codes[rows], cells.size)
    in_smallest_arm = arms.counts.min()
    in_all = rows.sum()
    for cluster in fit.sample.factors("cluster"):
        pairs = arms.cross(Groups(cluster.codes[rows], cluster.size))
        clusters_by_arm = np.bincount(pairs.pick(arms.codes))
        in_smallest_arm = min(in_smallest_arm, clusters_by_arm.min())
        in_all = min(in_all, np.unique(cluster.codes[rows]).size)
    return in_smallest_arm, in_all
