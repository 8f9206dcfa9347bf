"""A search in words: what it tried, what it judged by, and why its choice may mislead."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from skdid._interface import Specification
from skdid._learning.scorers import Scorer
from skdid._learning.wrappers import final_estimator, own_key
from skdid._utils.messages import counted

#: Scores that differ by less than this share differ only by rounding.
_TIE = 1e-10


#: Any fitted search with `best_params_`. Other packages' searches may lack the other attributes.
Search: TypeAlias = Any


def search_facts(search: Search) -> Iterator[str]:
    """Yield a title, and then a line for each parameter that was chosen."""
    tried = _candidates(search)
    if _is_by_learner(search):
        criterion = "each learner's own held-out loss"
    else:
        criterion = _name_of(_scorer_of(search))
    size = f" of {counted(len(tried), 'candidate')}" if tried else ""
    folds = f", on {counted(search.n_splits_, 'fold')}" if hasattr(search, "n_splits_") else ""
    yield f"{type(search).__name__}{size}{folds}, by {criterion}"
    for key in _searched_keys(search):
        if key in search.best_params_:
            n_values = _count_values(tried, key)
            among = f", of {counted(n_values, 'value')}" if n_values else ""
            yield f"{key} = {_on_one_line(search.best_params_[key])}{among}"


def search_cautions(search: Search) -> Iterator[str]:
    final = final_estimator(search)
    tried = _candidates(search)
    varied = [key for key in _searched_keys(search) if not tried or _differ(tried, key)]
    if tied := _tied_keys(search):
        yield (
            f"The best candidates tie in {_joined(tied)}, so the search took the first of them. "
            "Its score cannot tell them apart, although their effects may differ."
        )
    # For each key that reaches the final estimator, the parameter that it sets or reaches into.
    parameter_of = {}
    for key in varied:
        if final_key := own_key(search.best_estimator_, key):
            parameter_of[key] = final_key.partition("__")[0]
    parameters = dict.fromkeys(parameter_of.values())
    learners = [name for name in parameters if name in final._learner_names()]
    unjudged = [name for name in learners if not _can_judge(_scorer_of(search), final, name)]
    if unjudged:
        yield (
            f"This score cannot judge {_joined(unjudged)}. Search with NuisanceSearchCV, or with "
            "scoring=skdid.metrics.neg_nuisance_loss."
        )
    roles = {*final._all_roles(), "propensity_covariates", "outcome_covariates"}
    # Any other key belongs to an earlier step of a Pipeline, and those make the covariates.
    column_keys = [key for key in varied if key not in parameter_of or parameter_of[key] in roles]
    if column_keys:
        yield (
            f"The search chose the confounders, instruments or other columns by fit, through "
            f"{_joined(column_keys)}. Fit cannot tell a confounder from a mediator, nor a valid "
            "instrument from another, and the intervals omit the choice. Report the alternatives "
            "with skdid.specification_curve."
        )


def _is_by_learner(search: Search) -> bool:
    return "learner" in getattr(search, "cv_results_", {})


def _candidates(search: Search) -> list[dict[str, Any]]:
    return list(getattr(search, "cv_results_", {}).get("params", ()))


def _searched_keys(search: Search) -> list[str]:
    points = [*_candidates(search), search.best_params_]
    return list(dict.fromkeys(key for point in points for key in point))


def _count_values(points: list[dict[str, Any]], key: str) -> int:
    return len({repr(point[key]) for point in points if key in point})


def _scorer_of(search: Search) -> Any:
    """Return what chose the best candidate. None is the estimator's `score`."""
    scoring = getattr(search, "scoring", None)
    # Of several scorers, `refit` names the one that chose.
    if isinstance(scoring, Mapping):
        return scoring.get(search.refit, search.refit)
    if isinstance(scoring, list | tuple | set):
        return search.refit
    return scoring


def _name_of(scorer: Any) -> str:
    if scorer is None:
        return "the estimator's score"
    return scorer if isinstance(scorer, str) else getattr(scorer, "__name__", repr(scorer))


def _can_judge(scorer: Any, final: Specification, learner: str) -> bool:
    if isinstance(scorer, Scorer):
        return scorer.can_judge(learner)
    # scikit-learn's scorers see only `predict`, as `score` does. A user's function may see more.
    sees_predictions = scorer is None or isinstance(scorer, str) or not hasattr(scorer, "__name__")
    return learner in final._scored_learners or not sees_predictions


def _tied_keys(search: Search) -> list[str]:
    """Name the parameters in which the best candidates differ."""
    results = getattr(search, "cv_results_", {})
    points = _candidates(search)
    scorer_name = search.refit if isinstance(search.refit, str) else "score"
    means = results.get(f"mean_test_{scorer_name}", results.get("mean_test_score", ()))
    scores = np.asarray(means, dtype=float)
    if not points or scores.size != len(points):
        return []
    # Candidates compete within a learner, and in a halving search only in its last round.
    rounds = np.asarray(results.get("iter", np.zeros(scores.size)))
    contests = np.asarray(results.get("learner", np.zeros(scores.size)))
    keys = []
    for contest in dict.fromkeys(contests):
        rows = np.flatnonzero((contests == contest) & (rounds == rounds.max()))
        contenders = np.nan_to_num(scores[rows], nan=-np.inf, neginf=-np.inf)
        is_best = np.isclose(contenders, contenders.max(), rtol=_TIE, atol=0)
        best = [points[row] for row in rows[is_best]]
        keys += [key for key in _searched_keys(search) if _differ(best, key)]
    return keys


def _differ(points: list[dict[str, Any]], key: str) -> bool:
    """Tell whether the points differ in a parameter. Not setting it differs from any value."""
    return len({repr(point.get(key, ...)) for point in points}) > 1


def _on_one_line(value: Any) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    return " ".join(repr(value).split())


def _joined(names: list[str]) -> str:
    return ", ".join(names)
