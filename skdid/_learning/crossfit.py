"""Cross-fitting: each row is predicted by a learner that never saw it or its cluster.

Folds are columns of the sample, assigned once. So the jackknife keeps them, and the bootstrap's
copies of a cluster share one.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from sklearn.utils.parallel import Parallel, delayed

from skdid._data.columns import Numeric
from skdid._data.sample import Sample
from skdid._learning.learners import fit_learner, predict_mean, uses_groups
from skdid._linalg.groups import Groups, partition, weighted
from skdid._utils.params import is_integer
from skdid._utils.typing import Bools, Floats, Ints
from skdid.exceptions import IdentificationError, ParameterError

DEFAULT_FOLDS = 5
#: A selection of rows. None is all of them.
Rows: TypeAlias = Bools | None


def resolve_cv(cv: Any, has_learner: bool) -> Any:
    """Return None, a number of folds, a splitter or a list of splits."""
    if isinstance(cv, str) and cv == "auto":
        return DEFAULT_FOLDS if has_learner else None
    splits = hasattr(cv, "get_n_splits") or isinstance(cv, list | tuple)
    if not (cv is None or splits or (is_integer(cv) and cv >= 2)):
        raise ParameterError(
            "cv must be 'auto', None, at least 2 folds, a splitter or a list of (train, test) "
            f"pairs; got {cv!r}."
        )
    return cv


def assign_folds(
    sample: Sample, cv: Any, n_repeats: int = 1, strata: Floats | None = None
) -> Sample:
    """Add the role "folds", with one column for each repetition. `cv` must be resolved."""
    if n_repeats > 1 and not is_integer(cv):
        raise ParameterError(
            "n_repeats needs a number of folds in cv. With a splitter, use one that repeats, such "
            "as RepeatedStratifiedKFold."
        )
    if cv is None:
        return sample
    blocks = _blocks(sample)
    if sample.has("origin") and not is_integer(cv):  # The user's splits know nothing of copies.
        n_repeats = getattr(cv, "n_repeats", 1)
        cv = (
            len(cv)
            if isinstance(cv, list | tuple)
            else cv.get_n_splits(None, None, blocks and blocks.codes)
        ) // n_repeats
    if is_integer(cv):
        rng, blocks = (
            np.random.default_rng([sample.seed, 0, 1]),
            blocks or rows_by_content(sample, ("covariates", "instruments")),
        )
        if blocks.size < cv:
            raise ParameterError(
                f"cv={cv} needs at least as many clusters or rows; there are only {blocks.size} "
                "of them. Use fewer folds."
            )
        mix = np.zeros(blocks.size) if strata is None else blocks.means(strata)
        folds = [_deal(mix, cv, rng)[blocks.codes] for _ in range(n_repeats)]
    else:
        folds = _partitions(sample, cv, blocks, strata)
    return sample.assign("folds", *(Numeric("fold", fold) for fold in folds))


@dataclass(frozen=True, eq=False)
class Task:
    """Something to learn: a target, on all rows or on some."""

    name: str
    model: Any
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
    splits: list[list[tuple[Rows, Rows]]] = [
        [(fold != k, fold == k) for k in np.unique(fold)]
        for fold in (column.values for column in sample.numerics("folds"))
    ] or [[(None, None)]]
    groups = sample.factor("cluster").codes if sample.has("cluster") else None
    jobs = (
        delayed(_fit_fold)(tasks, sample.weights, groups, train, test, sample.seed)
        for repeat in splits
        for train, test in repeat
    )
    results = iter(Parallel(n_jobs if sample.has("folds") else 1)(jobs))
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
    groups: Ints | None,
    train: Rows,
    test: Rows,
    seed: int,
) -> list[tuple[Any, Floats]]:
    results, held_out = [], {id(task.features): task.features for task in tasks}
    held_out = {key: _select(features, test) for key, features in held_out.items()}
    for task in tasks:
        rows = train if task.rows is None else task.rows if train is None else task.rows & train
        if rows is not None and not rows.any():
            raise IdentificationError(
                f"A training fold has no rows for {task.name}: they all lie in one fold, as when a "
                "single cluster holds them. More such clusters are needed."
            )
        emphasis = weights if task.emphasis is None else weighted(task.emphasis, weights)
        at = _index(rows)
        w, g = (None if values is None else values[at] for values in (emphasis, groups))
        model = fit_learner(task.model, _select(task.features, rows), task.target[at], w, seed, g)
        results.append((model, predict_mean(model, held_out[id(task.features)])))
    return results


def _index(rows: Rows) -> Bools | slice:
    return slice(None) if rows is None else rows


def _select(features: Any, rows: Rows) -> Any:
    """Copy some rows. A matrix that is stored by columns stays so."""
    if isinstance(features, pd.DataFrame):
        return features.copy() if rows is None else features.take(np.flatnonzero(rows))
    if rows is None:
        return np.broadcast_to(features, features.shape)  # A read-only view.
    return features.T.compress(rows, axis=1).T


def _blocks(sample: Sample) -> Groups | None:
    """Return what must stay whole: bootstrap copies of one block, or else clusters."""
    if sample.has("origin"):
        return partition(sample.values("origin"))[0]
    if len(sample.factors("cluster")) > 1:
        raise ParameterError(
            "Folds cannot keep multiway clusters whole. Name one column in cluster."
        )
    return sample.blocks


def content_key(sample: Sample, roles: Sequence[str]) -> Floats:
    """Mix some columns into one number that tells most rows apart."""
    key = np.zeros(sample.n_rows)
    for j, column in enumerate(sample.columns(*roles)):
        key += np.log(j + 2) * (column.values if isinstance(column, Numeric) else column.codes)
    return key


def rows_by_content(sample: Sample, roles: Sequence[str]) -> Groups:
    """Number the rows in an order that does not depend on the one they came in."""
    key = content_key(sample, roles)
    order = np.argsort(key)
    if not np.diff(key[order]).all():
        others = sample.numerics("sample_weight", "endog", "treatment", "group", "post", "y")
        order = np.lexsort([*(column.values for column in others), key])
    ranks = np.empty_like(order)
    ranks[order] = np.arange(order.size)
    return Groups(ranks, ranks.size)


def _deal(mix: Floats, n_folds: int, rng: np.random.Generator) -> Ints:
    """Shuffle the blocks, sort them by their mix of strata, and deal them out like cards."""
    order = rng.permutation(mix.size)
    order = order[np.argsort(mix[order], kind="stable")]
    hands = np.tile(np.arange(n_folds), (-(-mix.size // n_folds), 1))
    if np.count_nonzero(np.diff(mix[order])) > n_folds:  # Ties alone would not randomise.
        hands = rng.permuted(hands, axis=1)
    folds = np.empty_like(order)
    folds[order] = hands.ravel()[: mix.size]
    return folds


def _split(sample: Sample, splitter: Any, blocks: Groups | None, target: Floats) -> list[Any]:
    if getattr(splitter, "random_state", 0) is None:
        splitter = copy(splitter)
        splitter.random_state = sample.seed
    groups = blocks.codes if blocks and uses_groups(splitter) else None
    try:
        return list(splitter.split(np.empty((sample.n_rows, 1)), target, groups))
    except ValueError as error:
        raise ParameterError(
            f"cv could not split the rows: {error} A splitter gets the clusters as groups, and "
            "the arms, if any, as y."
        ) from None


def _partitions(
    sample: Sample, cv: Any, blocks: Groups | None, strata: Floats | None
) -> list[Ints]:
    """Read the user's splits as one or more partitions of the rows."""
    rows: Ints
    splits: Any
    if hasattr(cv, "split"):
        size, rows = sample.n_rows, np.arange(sample.n_rows)
        splits = _split(sample, cv, blocks, sample.y if strata is None else strata)
    else:
        size, rows, splits = sample.n_input, sample.rows, cv
    folds, fold = [], np.full(size, -1)
    for k, split in enumerate(splits):
        if not (isinstance(split, tuple | list) and len(split) == 2):
            break
        train, test = split
        both = np.concatenate([np.asarray(train), np.asarray(test)])
        if not np.array_equal(np.sort(both), np.arange(size)) or (fold[test] >= 0).any():
            break
        fold[test] = k
        if (fold >= 0).all():
            folds.append(fold[rows])
            fold = np.full(size, -1)
    else:
        if folds and (fold < 0).all():
            if blocks and not all(map(blocks.is_constant, folds)):
                raise ParameterError(
                    "cv splits a cluster between folds. Give a number of folds, or a splitter such "
                    "as StratifiedGroupKFold."
                )
            return folds
    raise ParameterError(
        "cv must test each row once and train on all the others, as KFold does. Give a number of "
        "folds, or such a splitter."
    )
