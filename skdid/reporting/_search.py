"""A search in words: what it tried, what it judged by, and why its choice may mislead."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from skdid._interface import Specification
from skdid._learning.scorers import Scorer
from skdid._learning.wrappers import final_estimator, own_key
from skdid._utils.messages import counted

#: Scores that differ by less than this share differ only by rounding.
_TIE = 1e-10


def search_facts(search: Any) -> Iterator[str]:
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
            yield f"{key} = {_shown(search.best_params_[key])}{among}"


def search_cautions(search: Any) -> Iterator[str]:
    final = final_estimator(search)
    tried = _candidates(search)
    varied = [key for key in _searched_keys(search) if not tried or _differ(tried, key)]
    if tied := _tied_keys(search):
        yield (
            f"The best candidates tie in {_joined(tied)}, so the search took the first of them. "
            "Its score cannot tell them apart, although their effects may differ."
        )
    parameters = {key: own_key(search.best_estimator_, key) for key in varied}
    owners = {key: own.partition("__")[0] for key, own in parameters.items() if own}
    learners = dict.fromkeys(x for x in owners.values() if x in final._learner_names())
    if unjudged := [name for name in learners if not _can_judge(_scorer_of(search), final, name)]:
        yield (
            f"This score cannot judge {_joined(unjudged)}. Search with NuisanceSearchCV, or with "
            "scoring=skdid.metrics.neg_nuisance_loss."
        )
    roles = {*final._all_roles(), "propensity_covariates", "outcome_covariates"}
    # The earlier steps of a Pipeline make the covariates.
    if by_fit := [key for key in varied if key not in owners or owners[key] in roles]:
        yield (
            f"The search chose the confounders, instruments or other columns by fit, through "
            f"{_joined(by_fit)}. Fit cannot tell a confounder from a mediator, nor a valid "
            "instrument from another, and the intervals omit the choice. Report the alternatives "
            "with skdid.specification_curve."
        )


def _is_by_learner(search: Any) -> bool:
    return "learner" in getattr(search, "cv_results_", {})


def _candidates(search: Any) -> list[dict[str, Any]]:
    return list(getattr(search, "cv_results_", {}).get("params", ()))


def _searched_keys(search: Any) -> list[str]:
    points = [*_candidates(search), search.best_params_]
    return list(dict.fromkeys(key for point in points for key in point))


def _count_values(points: list[dict[str, Any]], key: str) -> int:
    return len({repr(point[key]) for point in points if key in point})


def _scorer_of(search: Any) -> Any:
    """Return what chose the best candidate. None is the estimator's `score`."""
    scoring = getattr(search, "scoring", None)
    if not isinstance(scoring, Mapping | list | tuple | set):
        return scoring
    return scoring.get(search.refit, search.refit) if isinstance(scoring, Mapping) else search.refit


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


def _tied_keys(search: Any) -> list[str]:
    """Name the parameters in which the best candidates differ."""
    results = getattr(search, "cv_results_", {})
    points = _candidates(search)
    column = f"mean_test_{search.refit if isinstance(search.refit, str) else 'score'}"
    scores = np.asarray(results.get(column, results.get("mean_test_score", ())), dtype=float)
    if not points or scores.size != len(points):
        return []
    # Candidates compete within a learner, and in a halving search only in its last round.
    rounds = np.asarray(results.get("iter", np.zeros(scores.size)))
    contests = np.asarray(results.get("learner", np.zeros(scores.size)))
    keys = []
    for contest in dict.fromkeys(contests):
        rows = np.flatnonzero((contests == contest) & (rounds == rounds.max()))
        own = np.nan_to_num(scores[rows], nan=-np.inf, neginf=-np.inf)
        best = [points[row] for row in rows[np.isclose(own, own.max(), _TIE, 0)]]
        keys += [key for key in _searched_keys(search) if _differ(best, key)]
    return keys


def _differ(points: list[dict[str, Any]], key: str) -> bool:
    return len({repr(point.get(key, ...)) for point in points}) > 1


def _shown(value: Any) -> str:
    return " ".join(repr(value.item() if isinstance(value, np.generic) else value).split())


def _joined(names: list[str]) -> str:
    return ", ".join(names)
