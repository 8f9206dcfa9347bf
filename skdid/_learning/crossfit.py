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
    splits = _splits(sample)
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


def _splits(sample: Sample) -> list[list[tuple[Rows, Rows]]]:
    """List each repetition's pairs of training and test rows."""
    if not sample.has("folds"):
        return [[(None, None)]]
    repeats = (column.values for column in sample.numerics("folds"))
    return [[(folds != k, folds == k) for k in np.unique(folds)] for folds in repeats]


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
    # Tasks that share their features share the copy of the held-out rows.
    distinct = {id(task.features): task.features for task in tasks}
    held_out = {key: _select(features, test) for key, features in distinct.items()}
    for task, clusters in zip(tasks, groups, strict=True):
        rows = _in_both(task.rows, train)
        if rows is not None and not anywhere(rows, usually=True):
            raise IdentificationError(
                f"A training fold has no rows for {task.name}: they all lie in one fold, as when a "
                "single cluster holds them. More such clusters are needed."
            )
        emphasis = weights if task.emphasis is None else weighted(task.emphasis, weights)
        at = _index(rows)
        model = fit_learner(
            task.name,
            task.model,
            X=_select(task.features, rows),
            y=task.target[at],
            weights=None if emphasis is None else emphasis[at],
            groups=None if clusters is None else clusters[at],
            seed=seed,
            # pandas hands back a view if every row is selected.
            own_copy=rows is not None and not rows.all(),
        )
        results.append((model, predict_mean(model, held_out[id(task.features)])))
    return results


def _in_both(first: Rows, second: Rows) -> Rows:
    if first is None:
        return second
    return first if second is None else first & second


def _index(rows: Rows) -> Bools | slice:
    return slice(None) if rows is None else rows


def _select(features: Any, rows: Rows) -> Any:
    """Select some rows. A matrix that is stored by columns stays so."""
    if rows is None:
        return features
    if isinstance(features, pd.DataFrame):
        return features.take(np.flatnonzero(rows))
    return features.T.compress(rows, axis=1).T
