"""The bootstrap of an estimator, a Pipeline or a search."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._learning.wrappers import without_repeats
from skdid._linalg.groups import Groups, reciprocal
from skdid._utils.params import as_generator, check_option, draw_seed
from skdid._utils.typing import Data, Floats, Seed
from skdid.exceptions import ParameterError
from skdid.inference._engine import check_clusters, infer, infer_by_bootstrap
from skdid.inference._refit import Refitted, resolved
from skdid.inference._resampling.replicates import Deletions, Draws, Replicator
from skdid.inference._resampling.result import INTERVALS, BootstrapResult, summarise
from skdid.inference._resampling.wrapped import WrapperRefits

_MAX_BCA_DELETIONS = 200


@without_repeats
def bootstrap(
    estimator: BaseEstimator,
    X: Data,
    y: Data = None,
    *,
    n_bootstrap: int | None = None,
    interval: str | Sequence[str] = "percentile",
    resample: str = "auto",
    sample_weight: Data = None,
    groups: Data = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int | None = None,
) -> BootstrapResult:
    """Refit every stage of an estimator on data drawn with replacement.

    A cluster that is drawn twice counts as two, with fresh unit ids, but both copies stay on one
    side of every fold. The replicates depend on the seed, never on `n_jobs` or the backend.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        A skdid estimator, or something that ends in one. It need not be fitted, and is not changed.
        If it is fitted, the estimates are those of its fit.
    X : frame or array of shape (n_samples, n_columns)
        The data, as for `fit`.
    y : array-like of shape (n_samples,) or str, default=None
        The outcome, or its column. None means the column that `fit` was told.
    n_bootstrap : int, default=None
        The number of replicates. None takes the estimator's, as for the last three arguments.
    interval : str or list of str, default="percentile"
        The intervals to prepare: "percentile", "basic", "bca" or "studentized". The first two are
        always available. "bca" adds a jackknife, and "studentized" an analytic standard error for
        each replicate.
    resample : {"auto", "cluster", "pairs"}, default="auto"
        Draw whole clusters, or single rows. "auto" draws the estimator's clusters; without any, the
        units or groups that it needs whole; and else rows.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights. They go where routing requests send them, or else to the final estimator.
    groups : array-like of shape (n_samples,), default=None
        The groups for the splitter of a search.
    n_jobs : int, default=None
        The number of joblib workers.
    random_state : int, Generator or RandomState, default=None
        The seed.
    verbose : int, default=None
        If positive, show progress.

    Returns
    -------
    result : BootstrapResult
        The replicates, with intervals and bands.

    Examples
    --------
    >>> from skdid import TwoStageDiD, bootstrap
    >>> from skdid.datasets import make_staggered_panel
    >>> data = make_staggered_panel(random_state=0)
    >>> model = TwoStageDiD(unit="unit", time="time", cohort="cohort", covariates=[])
    >>> bootstrap(model, data, data["y"], interval="bca", random_state=0).conf_int().round(2)
             ci_low  ci_high
    term
    treated    1.74     2.27
    """
    intervals = [interval] if isinstance(interval, str) else list(interval) or [""]
    for kind in intervals:
        check_option("interval", kind, INTERVALS)
    check_option("resample", resample, ("auto", "cluster", "pairs"))
    given = {
        "n_bootstrap": n_bootstrap,
        "n_jobs": n_jobs,
        "random_state": random_state,
        "verbose": verbose,
    }
    settings = {name: value for name, value in given.items() if value is not None}

    X, y, sample_weight = resolved(estimator, X, y, sample_weight)
    model = Refitted.of(estimator, X, y, sample_weight, groups=groups, settings=settings)
    final = model.estimator
    fit = model.fit
    if fit.sample.kernel is not None:
        raise ParameterError(
            f"The bootstrap would ignore the correlation that {type(fit.sample.kernel).__name__} "
            "allows for. Set cov_type='auto', and name independent groups in cluster."
        )
    if resample == "cluster" and fit.blocks is None:
        raise ParameterError("resample='cluster' needs clusters. Name a column in cluster.")
    if resample == "pairs":
        if fit.sample.whole_units:
            raise ParameterError(f"{type(final).__name__} needs whole units. Use resample='auto'.")
        fit = replace(fit, sample=fit.sample.assign("cluster"))
    check_clusters("bootstrap", fit.sample.factors("cluster"))

    analytic = final._covariances.analytic_for(fit) if "studentized" in intervals else None
    studentize = partial(infer, cov_type=analytic) if analytic else None
    replicator = Replicator(fit, final._estimate, final.n_jobs, final.verbose, studentize)
    seed = fit.sample.seed if model.seed is None else draw_seed(final.random_state)
    draws = Draws(replicator.n_blocks, final.n_bootstrap, seed)
    runner: Any = replicator
    if model.wrapper is not None:
        runner = WrapperRefits.of(model, X, y, sample_weight, groups, replicator, analytic)
    found = runner.run(draws)
    estimates = infer_by_bootstrap(replicator, found)

    names = pd.Index(fit.names, name="term")
    extras = {}
    if studentize:
        scale = np.where(found.stderr > 0, found.stderr, np.nan)
        extras["t_statistics"] = pd.DataFrame((found.params - fit.params) / scale, columns=names)
        extras["analytic_stderr"] = pd.Series(studentize(fit).stderr, names)
    if "bca" in intervals:
        deleted = runner.run(_deletions(draws)).params
        extras["acceleration"] = pd.Series(_acceleration(deleted), names)
    return summarise(estimates, found, interval=intervals[0], **extras)


def _deletions(draws: Draws) -> Deletions:
    """Leave out each block; or, if there are many, each of some random sets of them."""
    if draws.n_blocks <= _MAX_BCA_DELETIONS:
        return Deletions(Groups.of_rows(draws.n_blocks))
    sets = as_generator(draws.seed).permutation(draws.n_blocks) % _MAX_BCA_DELETIONS
    return Deletions(Groups(sets, _MAX_BCA_DELETIONS))


def _acceleration(deleted: Floats) -> Floats:
    """Return a sixth of the skewness that the jackknife shows (Efron, 1987)."""
    gaps = deleted.mean(axis=0) - deleted
    return (gaps**3).sum(axis=0) * reciprocal(6 * (gaps**2).sum(axis=0) ** 1.5)
