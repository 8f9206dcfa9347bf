"""Cross-fitting: each row is predicted by a learner that never saw it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from sklearn.utils.parallel import delayed

from skdid._data.sample import Sample
from skdid._learning.learners import fit_learner, groups_for, predict_mean
from skdid._linalg.groups import weighted
from skdid._utils.parallel import call_all
from skdid._utils.pooling import anywhere
from skdid._utils.typing import Bools, Floats, Ints, Learner
from skdid.exceptions import IdentificationError

#: A selection of rows. None is all of them.
Rows: TypeAlias = Bools | None


@dataclass(frozen=True, eq=False)
class Task:
    """Something to learn: a target, on all rows or on some."""

    name: str
    model: Learner
    features: Any
    target: Floats
    rows: Rows = None
    #: Multiplies the sample's weights.
    emphasis: Floats | None = None


@dataclass(frozen=True, eq=False)
class Learned:
    """A task's fitted learners, and their predictions for all rows: one set for each repetition."""

    models: list[list[Any]]
    predictions: Floats


def cross_fit(sample: Sample, tasks: Sequence[Task], n_jobs: int | None) -> list[Learned]:
    """Fit every task on every training fold, in parallel. Without folds, fit on all rows."""
    if not tasks:
        return []
    splits: list[list[tuple[Rows, Rows]]] = [
        [(fold != k, fold == k) for k in np.unique(fold)]
        for fold in (column.values for column in sample.numerics("folds"))
    ] or [[(None, None)]]
    groups = [groups_for(task.model, sample) for task in tasks]
    jobs = (
        delayed(_fit_fold)(tasks, sample.weights, groups, train, test, sample.seed)
        for repeat in splits
        for train, test in repeat
    )
    results = iter(call_all(jobs, n_jobs if sample.has("folds") else 1))
    learned = [Learned([[] for _ in splits], np.empty((len(splits), sample.n_rows))) for _ in tasks]
    for r, repeat in enumerate(splits):
        for _, test in repeat:
            for found, (model, predicted) in zip(learned, next(results), strict=True):
                found.models[r].append(model)
                found.predictions[r, _index(test)] = predicted
    return learned


def flattened(models: list[list[Any]]) -> list[Any]:
    """List the learners of all repetitions' folds."""
    return [model for repeat in models for model in repeat]


def average_prediction(models: list[list[Any]], features: Any) -> Floats:
    """Predict new rows by the mean over all folds' learners."""
    flat = flattened(models)
    return reduce(np.add, (predict_mean(model, features) for model in flat)) / len(flat)


def _fit_fold(
    tasks: Sequence[Task],
    weights: Floats | None,
    groups: Sequence[Ints | None],
    train: Rows,
    test: Rows,
    seed: int,
) -> list[tuple[Any, Floats]]:
    results = []
    held_out = {id(task.features): task.features for task in tasks}
    held_out = {key: _select(features, test) for key, features in held_out.items()}
    for task, clusters in zip(tasks, groups, strict=True):
        rows = train if task.rows is None else task.rows if train is None else task.rows & train
        if rows is not None and not anywhere(rows, usually=True):
            raise IdentificationError(
                f"A training fold has no rows for {task.name}: they all lie in one fold, as when a "
                "single cluster holds them. More such clusters are needed."
            )
        emphasis = weights if task.emphasis is None else weighted(task.emphasis, weights)
        at = _index(rows)
        w, g = (None if values is None else values[at] for values in (emphasis, clusters))
        X = _select(task.features, rows)
        # pandas hands back a view if every row is selected.
        fresh = rows is not None and not rows.all()
        model = fit_learner(task.name, task.model, X, task.target[at], w, g, seed, own_copy=fresh)
        results.append((model, predict_mean(model, held_out[id(task.features)])))
    return results


def _index(rows: Rows) -> Bools | slice:
    return slice(None) if rows is None else rows


def _select(features: Any, rows: Rows) -> Any:
    """Select some rows. A matrix that is stored by columns stays so."""
    if rows is None:
        return features
    if isinstance(features, pd.DataFrame):
        return features.take(np.flatnonzero(rows))
    return features.T.compress(rows, axis=1).T
