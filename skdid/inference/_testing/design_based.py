"""Clustering as a matter of sampling and assignment (Abadie, Athey, Imbens and Wooldridge)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._data.columns import values_or_codes
from skdid._data.frames.vectors import as_vectors
from skdid._data.sample import Sample
from skdid._data.values import parse
from skdid._learning.wrappers import without_repeats
from skdid._linalg.groups import Groups, reciprocal
from skdid._utils.messages import check_memory, warn
from skdid._utils.params import as_generator, check_integer, check_number
from skdid._utils.typing import Bools, Data, Floats, Seed
from skdid.exceptions import InferenceWarning, ParameterError
from skdid.inference._covariances.screening import screen
from skdid.inference._estimates import inference_table
from skdid.inference._refit import Refitted, was_weighted


@dataclass(frozen=True)
class DesignVariance:
    """The variance of an estimate under a design, beside the two usual ones.

    Attributes
    ----------
    estimate : float
        The estimate; for a population, its average effect.
    variance : float
        The design-based variance of the estimate.
    robust_variance, cluster_variance : float
        The robust and the clustered variance, without factors; for a population, their limits.
    """

    estimate: float
    variance: float
    robust_variance: float
    cluster_variance: float

    @property
    def std_error(self) -> float:
        """The root of `variance`."""
        return float(np.sqrt(self.variance))

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate normal inference under each of the three variances.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the level of the intervals.

        Returns
        -------
        table : DataFrame
            The rows "design", "robust" and "cluster".
        """
        stderr = np.sqrt([self.variance, self.robust_variance, self.cluster_variance])
        names = ["design", "robust", "cluster"]
        estimate = np.full(3, self.estimate)
        return inference_table(names, estimate, stderr, np.full(3, np.inf), alpha).rename_axis(
            "variance"
        )


def design_variance(
    y0: Data,
    y1: Data,
    cluster: Data,
    *,
    cluster_share: float,
    unit_share: float,
    assignment_variance: float = 0.0,
) -> DesignVariance:
    """Return the variance of a difference in means, from a population's potential outcomes.

    This is Proposition 1 of Abadie, Athey, Imbens and Wooldridge (2017): the exact variance of the
    estimator's linear approximation. Clusters are sampled, then units within them. Each cluster
    draws a probability of treatment with mean one half, and its units are assigned independently.

    Parameters
    ----------
    y0, y1 : array-like of shape (n_units,)
        Every unit's outcome without and with treatment.
    cluster : array-like of shape (n_units,)
        Its cluster.
    cluster_share : float
        The chance that a cluster is sampled.
    unit_share : float
        The chance that a unit of a sampled cluster is sampled.
    assignment_variance : float, default=0.0
        The variance of the clusters' probabilities of treatment: from 0, for assignment that
        ignores clusters, to 0.25, for assignment of whole clusters.

    Returns
    -------
    variances : DesignVariance
        Those of the estimate. Multiply by the expected sample size for the paper's scale.

    Examples
    --------
    >>> import numpy as np
    >>> from skdid import design_variance
    >>> cluster = np.arange(100_000) % 100
    >>> y0 = np.random.default_rng(0).normal(size=cluster.size)
    >>> y1 = y0 + np.where(cluster < 50, 1, -1)
    >>> found = design_variance(y0, y1, cluster, cluster_share=1, unit_share=0.1)
    >>> found.summary()["std_error"].round(3)
    variance
    design     0.024
    robust     0.025
    cluster    0.103
    Name: std_error, dtype: float64
    """
    _check_shares(cluster_share, unit_share)
    check_number("assignment_variance", assignment_variance, 0, 0.25, "[]")
    given = as_vectors(y0=y0, y1=y1, cluster=cluster)
    readers: dict[str, Any] = {
        "y0": parse.read_numbers,
        "y1": parse.read_numbers,
        "cluster": parse.read_ids,
    }
    n = len(given["y0"])
    roles = {name: (read(given[name], name),) for name, read in readers.items()}
    population = Sample(roles, n, n).complete("raise")
    untreated = population.values("y0")
    treated = population.values("y1")
    effects = treated - untreated
    levels = treated + untreated
    # Sampling clusters matters through the effects, and assigning them through the levels.
    rows = np.column_stack([effects - effects.mean(), levels - levels.mean()])
    alone = np.square(rows).sum(axis=0)
    together = np.square(population.factor("cluster").sums(rows)).sum(axis=0)
    robust = alone.sum()
    clustered = robust + unit_share * (together - alone) @ [1, 4 * assignment_variance]
    exact = clustered - cluster_share * unit_share * together[0]
    variances = np.array([exact, robust, clustered]) / (n**2 * cluster_share * unit_share)
    return DesignVariance(float(effects.mean()), *map(float, variances))


@without_repeats
def causal_cluster_variance(
    estimator: BaseEstimator,
    X: Data,
    y: Data = None,
    *,
    cluster_share: float,
    unit_share: float,
    n_splits: int = 20,
    random_state: Seed = None,
) -> DesignVariance:
    """Estimate the causal cluster variance (Abadie, Athey, Imbens and Wooldridge, 2023).

    The clustered variance counts differences between the clusters' effects as noise, which they
    are not when most clusters are in the sample. This removes that part. It needs large clusters
    that hold both treated and untreated units. Without fixed effects it errs upwards, by about
    twice the robust variance, because the clusters' effects are estimated.

    Parameters
    ----------
    estimator : WithinFE, or a Pipeline or search that ends in one
        A regression on one binary covariate, with one column in `cluster`. It absorbs nothing, or
        the clusters' effects.
    X : frame or array of shape (n_samples, n_columns)
        The data, as for `fit`.
    y : array-like of shape (n_samples,) or str, default=None
        The outcome, or its column. None means the column that `fit` was told.
    cluster_share : float
        The share of the population's clusters that were sampled.
    unit_share : float
        The share of those clusters' units that were sampled. The paper's formula for fixed
        effects is a mixture of the robust and clustered variances that is the same for any share.
    n_splits : int, default=20
        Without fixed effects, the clusters' effects come from a random half of the rows and the
        residuals from the other half. The result is the mean over this many splits.
    random_state : int, Generator or RandomState, default=None
        The seed of the splits.

    Returns
    -------
    variances : DesignVariance
        The estimate, with this and the two usual variances.
    """
    _check_shares(cluster_share, unit_share)
    check_integer("n_splits", n_splits, 1)
    check_memory(5.0 * n_splits, f"{n_splits:,} splits", "Lower n_splits.")
    if was_weighted(estimator):
        raise ParameterError(
            "The causal cluster variance has no weighted form. Fit without weights."
        )
    model = Refitted.of(estimator, X, y, None)
    fit = model.fit
    cluster = model.cluster("causal_cluster_variance")
    sample = fit.sample
    treated = _sole_treatment(model, cluster)
    robust, clustered = (np.square(fit.scores.totals(g)[:, 0]).sum() for g in (None, cluster))
    if screen(fit, cluster, model.estimator._estimate).lost[0]:
        return DesignVariance(float(fit.params[0]), np.nan, float(robust), np.nan)
    if sample.has("absorb"):
        shares = cluster.means(treated.astype(float))
        spread = shares * (1 - shares)
        mixture = spread.mean() ** 2 / np.square(spread).mean()
        all_sampled = mixture * robust + (1 - mixture) * clustered
    else:
        rng = as_generator(random_state)
        n = sample.n_rows
        halves = (
            _split_variance(sample.y, treated, cluster, rng.random(n) < 0.5)
            for _ in range(n_splits)
        )
        gaps = _effect_gaps(sample.y, treated, cluster, np.ones(n, dtype=bool))
        all_sampled = np.mean(list(halves)) + (1 - unit_share) * (cluster.counts @ gaps**2) / n**2
    variance = cluster_share * all_sampled + (1 - cluster_share) * clustered
    if not variance > 0:
        warn(
            "The causal cluster variance is not positive, so it is NaN. The clusters are too small "
            "for it: use the clustered variance.",
            InferenceWarning,
        )
        variance = np.nan
    return DesignVariance(*map(float, (fit.params[0], variance, robust, clustered)))


def _check_shares(cluster_share: float, unit_share: float) -> None:
    check_number("cluster_share", cluster_share, 0, 1, "(]")
    check_number("unit_share", unit_share, 0, 1, "(]")


def _sole_treatment(model: Refitted, cluster: Groups) -> Bools:
    sample = model.fit.sample
    columns = sample.columns("covariates")
    effects = sample.factors("absorb")
    roles = {role for role in sample.roles if sample.has(role)}
    plain = roles <= {"y", "cluster", "covariates", "absorb"}
    plain &= all(effect.nests_in(cluster) and effect.size == cluster.size for effect in effects)
    plain &= getattr(model.estimator, "fit_intercept", False) and model.fit.n_coef == 1
    if plain and model.fit.estimated[0]:
        values = values_or_codes(columns[0])
        if np.isin(values, (0, 1)).all():
            return values == 1
    raise ParameterError(
        "The causal cluster variance is for WithinFE with a constant and one binary covariate, the "
        "treatment, and with no effects absorbed but those of the clusters."
    )


def _effect_gaps(y: Floats, treated: Bools, cluster: Groups, rows: Bools) -> Floats:
    """Return each cluster's effect less the overall one; zero if the cluster lacks an arm."""
    counts = np.array([cluster.sums(1.0 * (rows & arm)) for arm in (treated, ~treated)])
    sums = np.array([cluster.sums(y * (rows & arm)) for arm in (treated, ~treated)])
    means = sums * reciprocal(counts) - (sums.sum(axis=1) * reciprocal(counts.sum(axis=1)))[:, None]
    return np.where(counts.all(axis=0), means[0] - means[1], 0)


def _split_variance(y: Floats, treated: Bools, cluster: Groups, first: Bools) -> float:
    """Cluster the second half's scores, less the part that the first half's effects explain."""
    arms = Groups(treated.astype(np.intp), 2)
    share = treated.mean()
    residuals = y - arms.means(y, 1.0 * first)[arms.codes]
    gaps = _effect_gaps(y, treated, cluster, first)[cluster.codes]
    scores = ((treated - share) * residuals / (share * (1 - share)) - gaps) * ~first
    return float(4 * np.square(cluster.sums(scores)).sum() - 2 * scores @ scores) / y.size**2
