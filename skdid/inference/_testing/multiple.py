"""P-values that allow for testing one term on many outcomes."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import BaseEstimator

from skdid._data.frames.containers import refuse_dask
from skdid._data.frames.table import Table
from skdid._data.sample import Sample
from skdid._interface import Fitted
from skdid._learning.refits import unfitted
from skdid._learning.wrappers import final_estimator, fitted_estimator, without_repeats
from skdid._linalg.groups import Groups
from skdid._utils.messages import check_memory, listing, quiet, warn
from skdid._utils.params import as_generator, check_integer, check_option, draw_seed
from skdid._utils.typing import Bools, Data, Floats, Ints, Seed
from skdid.exceptions import InferenceWarning, ParameterError
from skdid.inference._covariances.sandwich import small_sample_factor
from skdid.inference._covariances.wild import Layout
from skdid.inference._engine import infer, infer_by_bootstrap
from skdid.inference._fit import Fit
from skdid.inference._outcomes import Outcomes
from skdid.inference._refit import Refitted, was_weighted
from skdid.inference._resampling.replicates import Draws, Replicator
from skdid.inference._testing.inversion import as_extreme
from skdid.inference._testing.multipliers import WEIGHTS, Multipliers
from skdid.inference._testing.wild import warn_of_few_carriers, without_variance

_WILD_DRAWS = 9999
_SHOWN = ["n_obs", "estimate", "std_error", "statistic", "p_value"]


@without_repeats
def multiple_test(
    estimator: BaseEstimator,
    X: Data,
    outcomes: Any,
    term: Any = None,
    method: str = "romano_wolf",
    *,
    weights: str = "rademacher",
    n_bootstrap: int | None = None,
    sample_weight: Data = None,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Test one term on many outcomes, and adjust the p-values for their number.

    "romano_wolf" and "holm" bound the chance of any false rejection. The first has more power if
    the outcomes are correlated, because it draws the clusters once for all of them. The draws are
    those of `wild_cluster_test`; without clusters, of rows or of the units that the estimator
    keeps whole. A fit that has no valid scores, such as `SyntheticDiD`, is refitted on resampled
    clusters instead. "bh" bounds the expected share of false ones among the rejections.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        The specification. It need not be fitted, and is not changed.
    X : frame or array of shape (n_samples, n_columns)
        The data, as for `fit`.
    outcomes : list of columns; or a frame or dict of values
        The family of outcomes, as for `fit_outcomes`.
    term : str or dict, default=None
        A term, or weights by term. None means the overall effect, or the only coefficient.
    method : {"romano_wolf", "holm", "bh"}, default="romano_wolf"
        Romano and Wolf's step-down test, Holm's, or Benjamini and Hochberg's.
    weights : {"rademacher", "webb", "mammen"}, default="rademacher"
        The distribution of the wild draws. Prefer "webb" below about ten clusters.
    n_bootstrap : int, default=None
        The number of draws. None is 9,999 wild ones, or the estimator's own number of refits.
    sample_weight : array-like of shape (n_samples,) or str, default=None
        The weights, or their column. Required if `fit` was given their values.
    random_state : int, Generator or RandomState, default=None
        The seed of the draws. None takes the estimator's.

    Returns
    -------
    table : DataFrame
        A row for each outcome, with its fit's `n_obs`, `estimate`, `std_error` and `statistic`,
        and with `p_value` and `p_adjusted`. Under "romano_wolf" both p-values come from the draws.
        An outcome without a test is NaN, and does not count. `make_table` takes this table.

    References
    ----------
    Romano, J. P. and Wolf, M. (2005). Stepwise multiple testing as formalized data snooping.
    Econometrica, 73(4), 1237-1282.

    Holm, S. (1979). A simple sequentially rejective multiple test procedure. Scandinavian Journal
    of Statistics, 6(2), 65-70.

    Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate. Journal of the
    Royal Statistical Society B, 57(1), 289-300.

    Examples
    --------
    >>> from skdid import WithinFE, multiple_test
    >>> from skdid.datasets import make_confounded
    >>> data = make_confounded(500, random_state=0)
    >>> model = WithinFE(covariates="treated")
    >>> table = multiple_test(model, data, ["y", "x2"], method="holm")
    >>> (table["p_adjusted"] < 0.05).to_dict()
    {'y': True, 'x2': False}
    """
    check_option("method", method, ("romano_wolf", *_BY_P_VALUES))
    check_option("weights", weights, WEIGHTS)
    if n_bootstrap is not None:
        check_integer("n_bootstrap", n_bootstrap, 1)
    if method != "romano_wolf" and (n_bootstrap is not None or weights != "rademacher"):
        raise ParameterError(
            f"method={method!r} makes no draws. Leave out n_bootstrap and weights."
        )
    if sample_weight is None and was_weighted(estimator):
        sample_weight = _weights_column(fitted_estimator(estimator))
    study = Outcomes.of(estimator, X, outcomes, sample_weight)
    if method == "romano_wolf":
        refuse_dask(X)
        seed = final_estimator(estimator).random_state if random_state is None else random_state
        table = _romano_wolf(study, term, _Resampling(weights, n_bootstrap, deepcopy(seed)))
    else:
        rows = study.each(lambda y: _row_of(fitted_estimator(study.fit(y)), term))
        table = _table_of(rows)
        known = table["p_value"].dropna()
        table["p_adjusted"] = pd.Series(_BY_P_VALUES[method](known.to_numpy()), known.index)
    table.attrs["method"] = method
    if (untested := table.index[table["p_value"].isna()]).size:
        warn(f"There is no test for {listing(untested)}, so they do not count.", InferenceWarning)
    return table


def _weights_column(fitted: Fitted) -> str:
    if fitted._schema.weights_column is None:
        raise ParameterError(
            "The estimator was fitted with sample_weight, of which it keeps no copy. Pass the same "
            "sample_weight here. For an unweighted result, pass sklearn.base.clone(estimator)."
        )
    return fitted._schema.weights_column


def _contrast(model: Fitted, term: Any) -> Floats | None:
    """Read the term as weights on the parameters. None if this outcome's fit omitted it."""
    estimates = model._estimates
    if term is None and estimates.headline is None and hasattr(model, "effect_"):
        term = estimates.names[0]  # It is the one endogenous regressor.
    contrast = replace(estimates, params=np.zeros(estimates.params.size)).contrast(term)
    return None if np.isnan(estimates.params[contrast != 0]).any() else contrast


def _row_of(model: Fitted, term: Any) -> pd.Series:
    contrast = _contrast(model, term)
    if contrast is None:
        return pd.Series({"n_obs": model.n_obs_}).reindex(_SHOWN)
    weights = dict(zip(model._estimates.names, contrast, strict=True))
    return model._estimates.lincom(weights, 0, 0.05).assign(n_obs=model.n_obs_).iloc[0][_SHOWN]


def _table_of(rows: dict[Any, pd.Series]) -> pd.DataFrame:
    index = pd.Index(list(rows), name="outcome", tupleize_cols=False)
    table = pd.DataFrame([row.to_numpy() for row in rows.values()], index, _SHOWN)
    table["n_obs"] = table["n_obs"].astype(int)
    table.attrs["terms"] = list(dict.fromkeys(row.name for row in rows.values() if row.name))
    return table


def _holm(p_values: Floats) -> Floats:
    order = np.argsort(p_values)
    adjusted = np.empty(p_values.size)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(p_values.size, 0, -1))
    return np.minimum(adjusted, 1)


_BY_P_VALUES: dict[str, Callable[[Floats], Floats]] = {
    "holm": _holm,
    "bh": stats.false_discovery_control,
}


class _Drawn(NamedTuple):
    row: pd.Series
    #: The sample's absolute t statistic, and then each draw's. None if there is no test.
    statistics: Floats | None


def _romano_wolf(study: Outcomes, term: Any, resampling: _Resampling) -> pd.DataFrame:
    def draw(y: Data) -> _Drawn:
        model, fit, X = _fitted(study, y)
        contrast = _contrast(model, term)
        if contrast is None or fit.why_not_converged:
            return _Drawn(_row_of(model, term), None)
        statistics = resampling.statistics(model, fit, Table.of(X), contrast)
        if statistics is not None:
            check_memory(3.0 * statistics.size * len(study.ys), "The draws", "Lower n_bootstrap.")
        return _Drawn(_row_of(model, term), statistics)

    found = study.each(draw)
    table = _table_of({name: drawn.row for name, drawn in found.items()})
    tested = [drawn.statistics is not None for drawn in found.values()]
    p_values = np.full((len(table), 2), np.nan)
    if any(tested):
        statistics = np.array([s for _, s in found.values() if s is not None])
        p_values[tested] = _step_down(statistics, resampling.share)
    table[["p_value", "p_adjusted"]] = p_values
    return table


def _fitted(study: Outcomes, y: Data) -> tuple[Fitted, Fit, Data]:
    """Return an outcome's fitted final estimator, its fit, and the X that this got."""
    if isinstance(study.X, Table):
        model = unfitted(study.estimator)
        return model, model._fit(study.X, y, study.sample_weight), study.X
    wrapper = study.fit(y)
    refitted = Refitted.of(wrapper, study.X, y, study.sample_weight)
    with quiet():
        return fitted_estimator(wrapper), refitted.fit, refitted.X


def _step_down(statistics: Floats, share: Callable[[Bools], float]) -> Floats:
    """Return each outcome's own p-value and its adjusted one.

    An outcome's statistic is compared with the largest draw among it and all weaker outcomes.
    """
    observed = statistics[:, 0]
    p_values = np.empty((observed.size, 2))
    largest = np.zeros(statistics.shape[1] - 1)
    order = np.argsort(observed)
    for j in order:
        largest = np.maximum(largest, statistics[j, 1:])
        p_values[j, 0] = share(as_extreme(statistics[j, 1:], observed[j], 1.0))
        p_values[j, 1] = share(as_extreme(largest, observed[j], 1.0))
    strongest_first = order[::-1]
    p_values[strongest_first, 1] = np.maximum.accumulate(p_values[strongest_first, 1])
    return p_values


class _Resampling:
    """The same draws for every outcome, of all the clusters of X, whichever of them a fit keeps."""

    def __init__(self, weights: str, n_bootstrap: int | None, random_state: Seed) -> None:
        self.weights = weights
        self.n_bootstrap = n_bootstrap
        self.rng = as_generator(random_state)
        self.multipliers: Multipliers | None = None
        self._all_blocks: tuple[int, Groups] | None = None

    def share(self, extreme: Bools) -> float:
        if self.multipliers is not None:
            return self.multipliers.share(extreme)
        return float(extreme.sum() + 1) / (extreme.size + 1)

    def statistics(self, model: Fitted, fit: Fit, table: Table, contrast: Floats) -> Floats | None:
        if fit.sample.kernel is not None:
            raise ParameterError(
                f"The draws would ignore the correlation that {type(fit.sample.kernel).__name__} "
                "allows for. Use method='holm'."
            )
        if self._all_blocks is None:
            self._all_blocks = _blocks_of(model, fit.sample, table)
        dimension, blocks = self._all_blocks
        own = fit.sample.factors("cluster") or [fit.blocks or Groups.of_rows(fit.sample.n_rows)]
        drawn = own[dimension]
        positions = drawn.pick(blocks.codes[fit.sample.rows])
        if not fit.has_analytic_variance:
            return self._by_refits(model, fit, contrast, blocks.size, positions)
        layout = Layout.of(own, drawn)
        return self._wild(model, fit, contrast, layout, blocks.size, positions)

    def _wild(
        self,
        model: Fitted,
        fit: Fit,
        contrast: Floats,
        layout: Layout,
        n_blocks: int,
        positions: Ints,
    ) -> Floats | None:
        clusters = fit.sample.factors("cluster")
        cov_type = "CR1" if clusters else "HC1"
        with quiet():
            lost = without_variance(fit, infer(fit, cov_type), model._estimate)
        if lost[contrast != 0].any():
            return None
        most = self.n_bootstrap or _WILD_DRAWS
        self.multipliers = Multipliers(self.weights, n_blocks, most, deepcopy(self.rng))
        self.multipliers.warn_if_too_few(0.05)
        on_estimated = contrast[fit.estimated]
        warn_of_few_carriers(fit, on_estimated[:, None], layout.drawn)
        draws = (batch[:, positions] for batch in self.multipliers.batches(layout.cells.size))
        gap = float(on_estimated @ fit.params[fit.estimated])
        statistics = fit.wild_statistics(layout, on_estimated, draws)(gap)
        return np.abs(statistics) / np.sqrt(small_sample_factor(fit.scores, cov_type, clusters))

    def _by_refits(
        self, model: Fitted, fit: Fit, contrast: Floats, n_blocks: int, positions: Ints
    ) -> Floats | None:
        """Centre the replicates on the estimate, and divide all by their standard deviation."""
        if len(fit.sample.factors("cluster")) > 1:
            raise ParameterError("These refits can draw only one way. Use method='holm'.")
        size = self.n_bootstrap or model.n_bootstrap
        plan = _DrawsOfAll(positions.size, size, draw_seed(deepcopy(self.rng)), n_blocks, positions)
        replicator = Replicator(fit, unfitted(model)._estimate, model.n_jobs, model.verbose)
        replicates = replicator.run(plan)
        estimates = infer_by_bootstrap(replicator, replicates)
        (estimate,), (stderr,), _ = estimates.of_rows(contrast[None])
        if not stderr > 0:
            return None
        used = contrast != 0
        errors = replicates.params[:, used] @ contrast[used] - estimate
        # A replicate that failed counts against rejection.
        return np.nan_to_num(np.abs([estimate, *errors]) / stderr, nan=np.inf)


@dataclass(frozen=True, eq=False)
class _DrawsOfAll(Draws):
    """Draws from all the blocks of X, as they fall on those that one fit has."""

    n_all: int
    positions: Ints

    def counts(self, index: int) -> Ints:
        return Draws(self.n_all, self.size, self.seed).counts(index)[self.positions]


def _blocks_of(model: Fitted, sample: Sample, table: Table) -> tuple[int, Groups]:
    """Return which dimension of the clusters is drawn, and its blocks in all rows of X."""
    role = "cluster" if sample.has("cluster") else sample.whole_role
    if role is None or not sample.has(role):
        return 0, Groups.of_rows(table.n_rows)
    with quiet():
        ids = model._schema.read(table, only=[role]).factors(role)
    dimension = int(np.argmin([factor.size for factor in ids]))
    return dimension, ids[dimension]
