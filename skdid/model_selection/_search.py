"""Tuning each learner on its own held-out loss."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.model_selection import ParameterGrid
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from skdid._data.frames.containers import collected
from skdid._data.sample import Sample
from skdid._interface import Specification
from skdid._learning.folds import DEFAULT_FOLDS
from skdid._learning.notebook import ShowsResults
from skdid._learning.refits import fit_wrapper, replayed, unfitted
from skdid._learning.wrappers import final_estimator, is_search, layers, own_key
from skdid._utils.messages import counted, quiet, warn
from skdid._utils.parallel import run
from skdid._utils.params import check_jobs
from skdid._utils.typing import Data, Floats, Learner
from skdid.exceptions import FailedReplicatesWarning, ParameterError
from skdid.inference._refit import require_plain_fit, resolved
from skdid.metrics import neg_nuisance_loss


class NuisanceSearchCV(ShowsResults, RegressorMixin, BaseEstimator):
    """Tune each of an estimator's learners on its own held-out loss, and then fit once.

    The learners are tuned apart, so the cost is the sum of their grids, not the product. The search
    never sees the effect or its p-value.

    Parameters
    ----------
    estimator : estimator or Pipeline
        A skdid estimator that takes learners, or a Pipeline that ends in one. It is not changed.
    param_grid : dict or list of dict
        As for `GridSearchCV`. Each key is a learner, such as ``"outcome_model"``, or a parameter of
        one, such as ``"propensity_model__C"``. None among the learners is the built-in model.
    cv : int, splitter or list of splits, default=None
        The folds. A number of folds is stratified, and keeps clusters whole. None takes the
        estimator's `cv` if that gives folds, and else five. The seed is the estimator's.
    n_jobs : int, default=None
        The number of joblib workers. None takes the estimator's. It never changes the result.

    Attributes
    ----------
    best_params_ : dict
        The best candidate of each learner. Of several with the same loss, that is the first.
    best_estimator_ : estimator or Pipeline
        The estimator with those parameters, fitted on all rows.
    cv_results_ : dict
        The columns of a table with a row for each candidate: `learner`, `params` and `param_*`;
        minus its loss, as `split*_test_score`, `mean_test_score` and `std_test_score`; and its
        `rank_test_score` among that learner's candidates. One that failed has NaN scores.
    n_splits_ : int
        The number of folds.

    Notes
    -----
    The losses are those of `skdid.metrics`, on the out-of-fold predictions. The earlier steps of a
    Pipeline are fitted on all rows, as they are in the final fit.

    Examples
    --------
    >>> from sklearn.linear_model import LogisticRegression, Ridge
    >>> from skdid import DoublyRobustATE
    >>> from skdid.datasets import make_confounded
    >>> from skdid.model_selection import NuisanceSearchCV
    >>> learners = {"propensity_model": LogisticRegression(), "outcome_model": Ridge()}
    >>> model = DoublyRobustATE(treatment="treated", covariates=["x0", "x1", "x2"], **learners)
    >>> grid = {"propensity_model__C": [1e-4, 1], "outcome_model__alpha": [1, 1e4]}
    >>> search = NuisanceSearchCV(model, grid).fit(make_confounded(2000, random_state=0), "y")
    >>> search.best_params_
    {'propensity_model__C': 1, 'outcome_model__alpha': 1}
    >>> print(f"{search.best_estimator_.effect_:.1f}")
    1.0
    """

    #: As on scikit-learn's searches, where they are parameters.
    refit = True
    scoring = neg_nuisance_loss
    #: It finds the clusters and their copies itself, so nobody need fix its folds for it.
    _keeps_clusters_whole = True

    __metadata_request__fit: ClassVar = {"sample_weight": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    def __init__(
        self,
        estimator: BaseEstimator,
        param_grid: Any,
        cv: Any = None,
        *,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.param_grid = param_grid
        self.cv = cv
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags = get_tags(self.estimator).input_tags
        tags.regressor_tags.poor_score = True  # The score is not an R².
        return tags

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Tune the learners, and fit the estimator with the best.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            The data, as for the estimator.
        y : array-like of shape (n_samples,), or str
            The outcome, or the name of its column in X.
        sample_weight : array-like of shape (n_samples,) or str, default=None
            The weights, or the name of their column. They reach the learners and their losses.

        Returns
        -------
        self : object
            The fitted search.
        """
        check_jobs(self.n_jobs, 0)
        base = unfitted(self.estimator)
        candidates = _candidates(base, self.param_grid)
        data = resolved(base, collected(X, None), y, sample_weight, also=None)
        final = final_estimator(base)
        with quiet():  # The final fit says the same about these rows.
            scoring = _Scoring(self._rows(base, candidates, data))
        n_jobs = final.n_jobs if self.n_jobs is None else self.n_jobs
        results = run(scoring, candidates, n_jobs)
        scores = _scores(candidates, results)
        self.cv_results_ = _table(candidates, scores)
        self.n_splits_ = scores.shape[1]
        self.best_params_ = _best(self.cv_results_)
        self.best_estimator_ = unfitted(base, self.best_params_)
        fit_wrapper(self.best_estimator_, *data)
        return self

    def predict(self, X: Data) -> Floats:
        """Return the best estimator's fitted outcome.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            The rows.

        Returns
        -------
        y : ndarray of shape (n_samples,)
            As from its `predict`.
        """
        check_is_fitted(self)
        return self.best_estimator_.predict(X)

    def score(self, X: Data, y: Data, sample_weight: Data = None) -> float:
        """Score the best estimator's learners on the given rows, by `neg_nuisance_loss`.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            The rows.
        y : array-like of shape (n_samples,)
            Their outcomes.
        sample_weight : array-like of shape (n_samples,), default=None
            Their weights.

        Returns
        -------
        score : float
            Higher is better.
        """
        check_is_fitted(self)
        return neg_nuisance_loss(self.best_estimator_, X, y, sample_weight)

    @property
    def n_features_in_(self) -> int:
        return self.best_estimator_.n_features_in_

    @property
    def feature_names_in_(self) -> Any:
        return self.best_estimator_.feature_names_in_

    def _rows(
        self, base: BaseEstimator, candidates: list[_Candidate], data: tuple[Data, ...]
    ) -> Sample:
        """Read the rows once, with the folds that all candidates share."""
        final = final_estimator(base)
        if final is not base:
            data = replayed(base, *data)
        # A learner needs the raw columns, which the built-in models alone would not keep.
        learners = {
            candidate.learner: candidate.model
            for candidate in candidates
            if candidate.model is not None
        }
        reader = unfitted(final, learners)
        if hasattr(reader, "n_repeats"):
            reader.set_params(n_repeats=1)
        require_plain_fit(reader, *data)
        cv = self.cv
        if cv is None:
            inherited = getattr(final, "cv", None)
            gives_folds = inherited is not None and not isinstance(inherited, str)
            cv = inherited if gives_folds else DEFAULT_FOLDS
        return reader._read_with_folds(*data, cv)


class _Candidate(NamedTuple):
    #: The name of the parameter that holds the learner, such as "outcome_model".
    learner: str
    #: As the grid names them.
    params: dict[str, Any]
    #: The final estimator, with those parameters.
    estimator: Specification

    @property
    def model(self) -> Learner:
        return getattr(self.estimator, self.learner)


def _candidates(base: BaseEstimator, param_grid: Any) -> list[_Candidate]:
    """Divide the grid among the learners, and list the points of each part."""
    if any(map(is_search, layers(base))):
        raise ParameterError("estimator is a search already. Give the estimator that it holds.")
    points: dict[str, list[dict[str, Any]]] = {}
    for grid in _grids(param_grid):
        parts: dict[str, dict[str, Any]] = {}
        for key, values in grid.items():
            parts.setdefault(_learner_of(base, key), {})[key] = values
        for learner, part in parts.items():
            points.setdefault(learner, []).extend(ParameterGrid(part))
    if not points:
        raise ParameterError("param_grid is empty. Name a learner or one of its parameters.")
    try:
        return [
            _Candidate(learner, point, final_estimator(unfitted(base, point)))
            for learner, learner_points in points.items()
            for point in learner_points
        ]
    except (ValueError, AttributeError) as error:
        raise ParameterError(
            f"param_grid is not valid: {error} A key such as 'outcome_model__alpha' needs a "
            "learner with that parameter, in the estimator or in the grid."
        ) from None


def _grids(param_grid: Any) -> list[Mapping[str, Any]]:
    try:
        return list(ParameterGrid(param_grid).param_grid)
    except (TypeError, ValueError) as error:
        raise ParameterError(f"param_grid is not valid: {error}") from None


def _learner_of(base: BaseEstimator, key: str) -> str:
    """Name the learner that a key of the grid sets, or sets a parameter of."""
    final = final_estimator(base)
    learner = (own_key(base, key) or "").partition("__")[0]
    names = final._learner_names()
    if learner not in names:
        fits = f"fits {' and '.join(names)}" if names else "fits no learner"
        steps = "" if final is base else ", and its keys start with the name of its step"
        raise ParameterError(
            f"{key!r} belongs to no learner: this {type(final).__name__} {fits}{steps}. Held-out "
            "loss cannot choose a specification. To compare them, use skdid.specification_curve."
        )
    return learner


@dataclass(frozen=True, eq=False)
class _Scoring:
    sample: Sample

    def __call__(self, candidate: _Candidate) -> Floats | Exception:
        """Return minus each fold's loss, or the reason why there is none."""
        repeats = [self.sample.assign("folds", folds) for folds in self.sample.columns("folds")]
        estimator = candidate.estimator
        try:
            with quiet():
                estimator._all_roles()  # This checks the learner.
                losses = [
                    estimator._out_of_fold_losses(candidate.learner, rows) for rows in repeats
                ]
        except Exception as error:  # As in GridSearchCV, one bad candidate ends no search.
            return error
        return -np.concatenate(losses)


def _scores(candidates: list[_Candidate], results: list[Floats | Exception]) -> Floats:
    """Give each candidate a row, which is NaN if it failed. Each learner needs one that did not."""
    failed = []
    succeeded = {}
    for row, (candidate, result) in enumerate(zip(candidates, results, strict=True)):
        if isinstance(result, Exception):
            failed.append((candidate, result))
        else:
            succeeded[row] = result
    tuned = {candidates[row].learner for row in succeeded}
    for candidate, error in failed:
        if candidate.learner not in tuned:
            raise error
    if failed:
        candidate, error = failed[0]
        warn(
            f"{counted(len(failed), 'candidate')} failed, of {len(results):,}. The first was "
            f"{candidate.params}: {error}",
            FailedReplicatesWarning,
        )
    n_folds = max(map(len, succeeded.values()))
    scores = np.full((len(results), n_folds), np.nan)
    for row, values in succeeded.items():
        scores[row, : len(values)] = values  # With few controls, a fold may hold none of them.
    return scores


def _table(candidates: list[_Candidate], scores: Floats) -> dict[str, Any]:
    """Make `cv_results_`, in the form that `GridSearchCV` gives it."""
    learners = np.array([candidate.learner for candidate in candidates], dtype=object)
    points = [candidate.params for candidate in candidates]
    table: dict[str, Any] = {"learner": learners, "params": points}
    for key in dict.fromkeys(key for point in points for key in point):
        column = np.ma.masked_all(len(points), dtype=object)
        for row, point in enumerate(points):
            if key in point:
                column[row] = point[key]
        table[f"param_{key}"] = column
    table |= {f"split{fold}_test_score": column for fold, column in enumerate(scores.T)}
    by_candidate = pd.DataFrame(scores.T)
    means = by_candidate.mean()
    ranks = means.groupby(learners).rank(method="min", ascending=False, na_option="bottom")
    table["mean_test_score"] = means.to_numpy()
    table["std_test_score"] = by_candidate.std(ddof=0).to_numpy()
    table["rank_test_score"] = ranks.to_numpy(int)
    return table


def _best(results: dict[str, Any]) -> dict[str, Any]:
    """Join the parameters of each learner's first candidate of rank one."""
    winners: dict[str, dict[str, Any]] = {}
    for row in np.flatnonzero(results["rank_test_score"] == 1):
        winners.setdefault(results["learner"][row], results["params"][row])
    return {key: value for point in winners.values() for key, value in point.items()}
