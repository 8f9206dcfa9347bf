"""One estimate under many specifications."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.model_selection import ParameterGrid

from skdid._data.frames.table import Table
from skdid._data.resample import as_resamplable, take_rows
from skdid._interface import Fitted
from skdid._learning.parts import is_ours
from skdid._learning.refits import fit_wrapper, unfitted
from skdid._learning.wrappers import fitted_estimator
from skdid._utils.messages import listing, quiet, warn
from skdid._utils.parallel import run
from skdid._utils.params import check_flag, check_jobs, check_number
from skdid._utils.typing import Bools, Data, Ints
from skdid.did._staggered.timing import DATE_EXACTLY
from skdid.exceptions import (
    DataWarning,
    FailedReplicatesWarning,
    IdentificationError,
    ParameterError,
)
from skdid.inference._refit import resolved

STATISTICS = ["estimate", "std_error", "df", "p_value", "ci_low", "ci_high"]
RESULTS = [*STATISTICS, "n_obs", "n_clusters", "error", "notes"]


def specification_curve(
    estimator: BaseEstimator,
    param_grid: Any,
    X: Data,
    y: Data = None,
    term: Any = None,
    *,
    same_sample: bool = False,
    alpha: float = 0.05,
    sample_weight: Data = None,
    groups: Data = None,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> pd.DataFrame:
    """Fit every point of a grid, and report all of them (Simonsohn, Simmons and Nelson, 2020).

    Each interval is valid for its own specification. One picked for its size or significance is
    not.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        The base specification. It is not changed.
    param_grid : dict or list of dict
        As for `GridSearchCV`. The key ``"estimator"`` lists estimators that take the base's place.
    X : frame or array of shape (n_samples, n_columns)
        The data, as for `fit`.
    y : array-like of shape (n_samples,) or str, default=None
        The outcome, or its column. None means the column that `fit` was told.
    term : str or dict, default=None
        A term, or weights by term. None means the overall effect, or the only coefficient.
    same_sample : bool, default=False
        Whether to use only the rows that all successful points can use, so that differences come
        from the specification alone.
    alpha : float, default=0.05
        One minus the level of the intervals.
    sample_weight : array-like of shape (n_samples,) or str, default=None
        The weights, or their column. Required if `fit` was given their values.
    groups : array-like of shape (n_samples,), default=None
        The groups for the splitter of a search.
    n_jobs : int, default=None
        The number of joblib workers.
    verbose : int, default=0
        If positive, show progress.

    Returns
    -------
    curve : DataFrame
        A row for each point: its parameters; `estimate`, `std_error`, `df`, `p_value`, `ci_low`,
        `ci_high`, `n_obs` and `n_clusters`; the `error` if it failed; and its warnings, as `notes`.

    Examples
    --------
    >>> from skdid import TwoStageDiD, specification_curve
    >>> from skdid.datasets import make_staggered_panel
    >>> data = make_staggered_panel(n_covariates=1, random_state=0)
    >>> model = TwoStageDiD(unit="unit", time="time", cohort="cohort")
    >>> curve = specification_curve(model, {"covariates": [[], ["x0"]]}, data, data["y"])
    >>> curve[["covariates", "estimate", "n_obs"]].round(2)
      covariates  estimate  n_obs
    0         []      1.97   1000
    1       [x0]      1.68   1000
    """
    check_flag("same_sample", same_sample)
    check_number("alpha", alpha, 0, 1)
    check_jobs(n_jobs, verbose)
    X, y, sample_weight = resolved(estimator, X, y, sample_weight, also=None)
    try:
        points = list(ParameterGrid(param_grid))
        models = [_model_at(estimator, point) for point in points]
    except (TypeError, ValueError) as error:
        raise ParameterError(f"param_grid is not valid: {error}") from None
    table = Table.of(X)
    fitter = _Fitter(
        X,
        y=as_resamplable(y, "y", table),
        weights=as_resamplable(sample_weight, "sample_weight", table),
        groups=as_resamplable(groups, "groups", table),
        term=term,
        alpha=alpha,
    )
    # On the common rows a point may drop further ones, so this repeats until all points agree.
    while True:
        results = run(fitter, models, n_jobs, verbose, "Specifications")
        common_rows = _common_rows(results) if same_sample else None
        if common_rows is None:
            break
        fitter = replace(fitter, rows=common_rows)
    terms = dict.fromkeys(result.row["term"] for result in results if "term" in result.row)
    if len(terms) > 1:
        raise ParameterError(
            f"The points estimate different coefficients: {listing(terms)}. Name one in term."
        )
    curve = pd.DataFrame([result.row for result in results], columns=RESULTS)
    if n_failed := int((curve["error"] != "").sum()):
        warn(
            f"{n_failed:,} of {len(curve):,} specifications failed. See the column 'error'.",
            FailedReplicatesWarning,
        )
    if fitter.rows is not None and curve["notes"].str.contains(DATE_EXACTLY, regex=False).any():
        warn(
            "Some units lack the period before their first treated row, perhaps because "
            "same_sample dropped it, so their treatment may be misdated. Name a column in cohort.",
            DataWarning,
        )
    names = list(dict.fromkeys(name for point in points for name in point))
    for position, name in enumerate(names):
        # A point that does not set a parameter shows the value that its model has.
        fallback = estimator if name == "estimator" else None
        values = [
            point.get(name, model.get_params().get(name, fallback))
            for point, model in zip(points, models, strict=True)
        ]
        curve.insert(position, name, pd.Series(values, dtype=object))
    return curve


class _Result(NamedTuple):
    """What one point of the grid gave."""

    #: Its row of the curve.
    row: dict[str, Any]
    #: The rows of X that it used. None if it failed.
    used: Bools | None


def _common_rows(results: list[_Result]) -> Ints | None:
    """Return the rows that all successful points used, or None if they used the same already."""
    masks = [result.used for result in results if result.used is not None]
    if not masks or (np.array(masks) == masks[0]).all():
        return None
    common = np.flatnonzero(np.all(masks, axis=0))
    if not common.size:
        raise IdentificationError("No row is usable by every specification. Set same_sample=False.")
    return common


def _model_at(estimator: BaseEstimator, point: dict[str, Any]) -> BaseEstimator:
    """Make the model of one point. A search's own parameter `estimator` keeps its meaning."""
    settings = dict(point)
    if "estimator" not in estimator.get_params(deep=False):
        estimator = settings.pop("estimator", estimator)
    return unfitted(estimator, settings)


@dataclass(frozen=True, eq=False)
class _Fitter:
    """Fits the model of one point, perhaps in another process."""

    X: Data
    y: Data
    weights: Data
    groups: Data
    term: Any
    alpha: float
    #: The rows that all points can use, once they are known.
    rows: Ints | None = None

    def _data_for(self, model: BaseEstimator) -> tuple[list[Data], Ints | None]:
        """Return X, y, the weights and the groups; and which rows those are, if not all."""
        data = [self.X, self.y, self.weights, self.groups]
        if self.rows is None:
            return data, None
        if is_ours(model) and model._uses_incomplete_rows and model.missing == "drop":
            # The other rows still tell when treatment starts, so they lose only their outcome.
            masked = pd.Series(self.y).where(np.isin(np.arange(len(self.y)), self.rows))
            y = masked if isinstance(self.y, pd.Series) else masked.array
            return [self.X, y, self.weights, self.groups], None
        return [None if part is None else take_rows(part, self.rows) for part in data], self.rows

    def _statistics(self, fitted: Fitted) -> dict[str, Any]:
        estimates = fitted._estimates
        contrast = dict(zip(estimates.names, estimates.contrast(self.term), strict=True))
        row = estimates.lincom([contrast], 0, self.alpha).iloc[0][STATISTICS].to_dict()
        if self.term is None and estimates.headline is None:
            # The only coefficient was taken, and all points must agree on which that is.
            row["term"] = next(name for name, weight in contrast.items() if weight)
        return row

    def __call__(self, model: BaseEstimator) -> _Result:
        data, rows = self._data_for(model)
        try:
            with quiet():
                final = fitted_estimator(fit_wrapper(unfitted(model), *data))
                row = self._statistics(final)
        except Exception as error:  # Whatever a user's step raises, the point is reported.
            return _Result({"error": f"{type(error).__name__}: {error}", "notes": ""}, used=None)
        counts = {"n_obs": final.n_obs_, "n_clusters": final.n_clusters_ or np.nan}
        # A row of which only y served, as a lag, does not count as used. Otherwise a point with
        # fewer covariates would have more rows.
        used = final._training_data.whole_rows
        if rows is not None:
            used = np.isin(np.arange(len(self.y)), rows[used])
        return _Result(row | counts | {"error": "", "notes": " ".join(final.notes_)}, used)
