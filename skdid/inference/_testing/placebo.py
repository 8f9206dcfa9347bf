"""The size of each covariance's test, on the user's own design."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._data.columns import Numeric
from skdid._data.sample import Sample
from skdid._interface import Specification
from skdid._learning.refits import unfitted
from skdid._learning.wrappers import without_repeats
from skdid._linalg.groups import Groups, weighted
from skdid._utils.messages import check_memory, quiet, warn
from skdid._utils.parallel import run, with_progress
from skdid._utils.params import check_integer, check_jobs, check_number, check_option, draw_seed
from skdid._utils.threads import row_blocks
from skdid._utils.typing import Data, Floats, Ints, Seed
from skdid.exceptions import FailedReplicatesWarning, ParameterError
from skdid.inference import _estimates
from skdid.inference._covariances.adjusted import adjusted_loadings
from skdid.inference._covariances.sandwich import UNCLUSTERED, small_sample_factor
from skdid.inference._covariances.scores import LinearScores
from skdid.inference._engine import GENERIC
from skdid.inference._fit import Fit
from skdid.inference._refit import Refitted

_VECTORISED = (*UNCLUSTERED, "CR0", "CR1", "CR2", "CR3")
_BATCH_FLOATS = 2**18


@without_repeats
def placebo_size(
    estimator: BaseEstimator,
    X: Data,
    y: Data = None,
    term: Any = None,
    cov_types: Sequence[str] | None = None,
    *,
    n_draws: int = 1000,
    resample: str = "auto",
    alpha: float = 0.05,
    critical_value: float | None = None,
    sample_weight: Data = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> pd.DataFrame:
    """Measure how often each covariance rejects a true null, with your own regressors.

    X stays as it is, and y is drawn with replacement from its own values, so that the term has no
    effect (Bertrand, Duflo and Mullainathan, 2004). Trust a covariance whose rate is near `alpha`.
    Least squares and two-stage least squares treat all draws at once; others are refitted.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        The specification. It need not be fitted, and is not changed.
    X : frame or array of shape (n_samples, n_columns)
        The data, as for `fit`.
    y : array-like of shape (n_samples,) or str, default=None
        The outcome, or its column. None means the column that `fit` was told.
    term : str or dict, default=None
        A term, or weights by term. None means the overall effect, or the only coefficient.
    cov_types : list of str, default=None
        The covariances to compare. Unclustered ones ignore the estimator's clusters. None means
        the estimator's own.
    n_draws : int, default=1000
        The number of placebo outcomes.
    resample : {"auto", "cluster", "rows"}, default="auto"
        "cluster" gives each cluster all the outcomes of a random one, in order, repeating them if
        it is the longer; this keeps their dependence. "rows" draws each row alone, which favours
        unclustered variances. "auto" is "cluster" if there are clusters.
    alpha : float, default=0.05
        The nominal size.
    critical_value : float, default=None
        A fixed bound for the absolute t statistic, such as 1.96. None uses each covariance's own
        degrees of freedom.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights, which stay with their rows.
    n_jobs : int, default=None
        The number of joblib workers for refits.
    random_state : int, Generator or RandomState, default=None
        The seed.
    verbose : int, default=0
        If positive, show progress.

    Returns
    -------
    sizes : DataFrame
        For each covariance the `rejection_rate`, its `simulation_error`, and the `n_draws` that
        gave a test.

    Examples
    --------
    >>> from skdid import WithinFE, placebo_size
    >>> from skdid.datasets import make_staggered_panel
    >>> data = make_staggered_panel(50, effect=0, growth=0, autocorrelation=0.8, random_state=0)
    >>> model = WithinFE(absorb=["unit", "time"], covariates="treated", cluster="unit")
    >>> placebo_size(model, data, data["y"], "treated", ["HC1", "CR2"], random_state=0).round(3)
              rejection_rate  simulation_error  n_draws
    cov_type
    HC1                0.193             0.012     1000
    CR2                0.050             0.007     1000
    """
    check_integer("n_draws", n_draws, 1)
    check_memory(8.0 * n_draws, f"{n_draws:,} draws", "Lower n_draws.")
    check_option("resample", resample, ("auto", "cluster", "rows"))
    check_number("alpha", alpha, 0, 1)
    check_jobs(n_jobs, verbose)
    if critical_value is not None:
        check_number("critical_value", critical_value, 0)
    model = Refitted.of(estimator, X, y, sample_weight)
    fit = model.fit
    seed = draw_seed(random_state)
    if resample == "cluster" and fit.blocks is None:
        raise ParameterError("resample='cluster' needs clusters. Name a column in cluster.")
    if fit.sample.kernel is not None:
        raise ParameterError(
            f"Placebo draws lose the correlation that {type(fit.sample.kernel).__name__} allows "
            "for. Set cov_type='auto', and name independent groups in cluster."
        )
    if cov_types is None:
        cov_types = [str(model.estimator.cov_type)]
    kinds = np.atleast_1d(cov_types).tolist()
    offered = ("auto", *model.estimator._covariances.analytic, *(x for x in GENERIC if x != "none"))
    for kind in kinds:
        check_option("cov_types", kind, offered)
        unfitted(model.estimator, {"cov_type": kind})._all_roles()  # It refuses what `fit` would.
    lags = [name for name in fit.outcome_terms if model.weights(term).get(name)]
    if lags and resample != "rows":
        raise ParameterError(f"Whole clusters keep the effect of {lags[0]!r}. Use resample='rows'.")
    outcomes = _Outcomes.of(fit, None if resample == "rows" else fit.blocks, seed)
    refits = _Refits(
        model.estimator, replace(fit.sample, seed=seed), model.weights(term), kinds, outcomes
    )
    # A covariance that gives no test on the real outcome is not judged on the placebos.
    real_statistics, real_df = refits.tests(fit.sample.y, screened=True)

    n_dimensions = len(fit.sample.factors("cluster"))
    if fit.has_analytic_variance:
        default = model.estimator._covariances.default(n_dimensions > 0)
        kinds = [default if kind == "auto" else kind for kind in kinds]
    if fit.linear_in_y and n_dimensions < 2 and set(kinds) <= set(_VECTORISED):
        statistics = _all_at_once(fit, model.contrast(term), kinds, outcomes, n_draws, verbose)
        df = real_df
    else:
        found = np.array(run(refits, range(n_draws), n_jobs, verbose, "Placebo"))
        statistics = found[:, 0]
        df = found[:, 1]
    bound = _estimates.critical_value(df, alpha) if critical_value is None else critical_value
    valid = ~np.isnan(statistics) & ~np.isnan(real_statistics)
    counts = valid.sum(axis=0)
    if (counts < n_draws).any():
        warn("Some placebo draws gave no test. See the column n_draws.", FailedReplicatesWarning)
    rejections = (np.abs(statistics) > bound) & valid
    rates = rejections.sum(axis=0) / np.where(counts, counts, np.nan)
    errors = np.sqrt(rates * (1 - rates) / np.maximum(counts, 1))
    columns = {"rejection_rate": rates, "simulation_error": errors, "n_draws": counts}
    return pd.DataFrame(columns, index=pd.Index(kinds, name="cov_type"))


@dataclass(frozen=True, eq=False)
class _Outcomes:
    """Placebo outcomes. A draw depends only on the seed and its own number."""

    #: The outcomes, block after block.
    pool: Floats
    blocks: Groups | None
    #: Each row's place within its block.
    places: Ints
    seed: int

    @classmethod
    def of(cls, fit: Fit, blocks: Groups | None, seed: int) -> _Outcomes:
        sample = fit.sample
        if blocks is None:
            return cls(sample.y, None, np.empty(0, dtype=int), seed)
        # Sort each block's rows alike, so that an outcome keeps its period and its cell.
        keys = [f.codes for role in ("time", "absorb", "unit") for f in sample.factors(role)[::-1]]
        keys += [column.values for column in sample.numerics(*sample.cell_roles[::-1])]
        order = np.lexsort([*keys, blocks.codes])
        return cls(sample.y[order], blocks, np.argsort(order) - blocks.bounds[blocks.codes], seed)

    def draw(self, index: int) -> Floats:
        rng = np.random.default_rng([self.seed, index])
        blocks = self.blocks
        if blocks is None:
            return self.pool[rng.integers(0, self.pool.size, self.pool.size)]
        donors = rng.integers(0, blocks.size, blocks.size)[blocks.codes]
        return self.pool[blocks.bounds[donors] + self.places % blocks.counts[donors]]


@dataclass(frozen=True, eq=False)
class _Refits:
    estimator: Specification
    sample: Sample
    weights: dict[str, float]
    cov_types: list[str]
    outcomes: _Outcomes

    def __call__(self, index: int) -> Floats:
        try:
            with quiet():
                return self.tests(self.outcomes.draw(index))
        except (ValueError, ArithmeticError):
            return np.full((2, len(self.cov_types)), np.nan)

    def tests(self, y: Floats, screened: bool = False) -> Floats:
        """Return each covariance's t statistic and degrees of freedom."""
        with quiet():
            fit = self.estimator._estimate(self.sample.assign("y", Numeric("y", y)))
            rows = []
            for kind in self.cov_types:
                seen = fit
                if kind in UNCLUSTERED:
                    seen = replace(fit, sample=fit.sample.assign("cluster"))
                estimator = unfitted(self.estimator, {"cov_type": kind, "verbose": 0})
                table = estimator._infer(seen, screened)[0].lincom([self.weights], 0, 0.05)
                rows.append(table[["statistic", "df"]].to_numpy()[0])
        return np.transpose(rows)


def _all_at_once(
    fit: Fit,
    contrast: Floats,
    cov_types: list[str],
    outcomes: _Outcomes,
    n_draws: int,
    verbose: int,
) -> Floats:
    """Return the t statistics where estimate and residuals are linear in y."""
    variances_of = [_variance_of_residuals(fit, contrast, cov_type) for cov_type in cov_types]

    def statistics(part: slice) -> Floats:
        drawn = np.array([outcomes.draw(index) for index in range(n_draws)[part]])
        estimates, residuals = fit.respond(drawn.T)
        variances = np.array([variance_of(residuals) for variance_of in variances_of])
        stderr = np.sqrt(np.where(variances > 0, variances, np.nan))
        return np.transpose(contrast @ estimates / stderr)

    batch_size = max(_BATCH_FLOATS // fit.scores.n_obs, 1)
    batches: Iterable[Floats] = map(statistics, row_blocks(n_draws, batch_size))
    if verbose:
        batches = with_progress(batches, n_draws, "Placebo")
    return np.vstack(list(batches))


def _variance_of_residuals(fit: Fit, contrast: Floats, cov_type: str) -> Callable[[Floats], Floats]:
    """Return the contrast's variance as a function of columns of residuals e.

    Each of these covariances sums (a_g'e_g)² over clusters or rows g, for some fixed loadings a.
    """
    scores = cast(LinearScores, fit.scores)
    clusters = () if cov_type in UNCLUSTERED else fit.sample.factors("cluster")
    if cov_type == "iid":
        n = scores.n_obs
        scale = contrast @ scores.unit_covariance @ contrast / (n - scores.n_parameters())
        loadings = np.sqrt(weighted(np.full(n, scale), scores.weights))
    else:
        loadings = adjusted_loadings(scores, cov_type, clusters[0] if clusters else None, contrast)
        loadings *= np.sqrt(small_sample_factor(scores, cov_type, clusters))
    if clusters:
        by_cluster = clusters[0].matrix(loadings)
        return lambda residuals: np.square(by_cluster @ residuals).sum(axis=0)
    squares = np.square(loadings)
    return lambda residuals: squares @ np.square(residuals)
