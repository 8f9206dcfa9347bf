"""Average effects within subgroups."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from skdid._core.adjustment.base import AdjustedFit
from skdid._data.columns import interact
from skdid._data.schema import Role, Schema
from skdid._data.table import Table
from skdid._linalg.groups import Groups
from skdid._utils.messages import listing, warn
from skdid._utils.typing import Bools, Columns, Data
from skdid.exceptions import DroppedRowsWarning, InferenceWarning, ParameterError, TooLargeError
from skdid.inference._covariances.sandwich import covariance
from skdid.inference._engine import check_clusters
from skdid.inference._estimates import inference_table
from skdid.inference._refit import Refitted, resolved

MAX_SUBGROUPS = 200


def subgroup_effects(
    estimator: Any,
    X: Data,
    y: Data,
    by: Columns,
    *,
    alpha: float = 0.05,
    sample_weight: Data = None,
) -> pd.DataFrame:
    """Estimate the effect within each subgroup, from nuisance models fitted on all rows.

    The subgroups should be defined by covariates, or be unrelated to treatment given them. A fitted
    estimator's folds are used again, so the results agree with its `effect_`.

    Parameters
    ----------
    estimator : DoublyRobustATE or DifferenceInDifferences, or a Pipeline or search ending in one
        The specification; not ``method="ols"``. It need not be fitted, and is not changed.
    X : frame or array of shape (n_samples, n_columns)
        The data, as for `fit`.
    y : array-like of shape (n_samples,)
        The outcome.
    by : column or list of columns
        The columns of X whose values define the subgroups. In a panel, the first period counts.
    alpha : float, default=0.05
        One minus the level of the intervals.
    sample_weight : array-like of shape (n_samples,) or str, default=None
        The weights, or their column. Required if `fit` was given their values.

    Returns
    -------
    effects : DataFrame
        A row for each subgroup, in the form of `summary`, with `n_obs`. The covariance is the
        estimator's analytic one, and the degrees of freedom count the subgroup's own clusters.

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
    if not isinstance(fit := model.fit, AdjustedFit):
        raise ParameterError("subgroup_effects needs an estimator with a propensity model.")
    cov_type = model.estimator._analytic_cov_type(fit)
    check_clusters(cov_type, fit.sample.factors("cluster"))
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
    estimate, stderr, df = np.reshape(
        [_within(fit, codes == g, cov_type) for g in present], (-1, 3)
    ).T
    levels = subgroup.levels[present].set_names(
        [factor.name for factor in labels.factors("by")][: subgroup.levels.nlevels]
    )
    if np.isnan(stderr).any():
        warn(
            f"Inference is NaN for the subgroups {listing(levels[np.isnan(stderr)])}: each arm "
            "needs at least two clusters or rows there. Merge small subgroups.",
            InferenceWarning,
        )
    return (
        inference_table(present, estimate, stderr, df, alpha).set_axis(levels).assign(n_obs=counts)
    )


def _within(fit: AdjustedFit, rows: Bools, cov_type: str) -> tuple[float, float, float]:
    """Return a subgroup's effect, standard error and degrees of freedom."""
    cells, clusters = fit.adjustment.comparison.cells, fit.sample.factors("cluster")
    inside = Groups(cells.codes[rows], cells.size)
    if not inside.counts.all():
        return np.nan, np.nan, np.nan
    (effect,), scores = fit.adjustment.estimate(fit.contrasts[:1], rows)
    support, size = inside.counts.min(), rows.sum()
    for cluster in clusters:
        pairs = inside.cross(Groups(cluster.codes[rows], cluster.size))
        support = min(support, np.bincount(pairs.pick(inside.codes)).min())
        size = min(size, np.unique(cluster.codes[rows]).size)
    if support < 2:
        return effect, np.nan, np.nan
    return effect, np.sqrt(covariance(scores, cov_type, clusters).matrix[0, 0]), size - 1
