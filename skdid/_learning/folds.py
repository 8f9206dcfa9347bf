"""Assigning the folds of cross-fitting.

Folds are columns of the sample, assigned once. So the jackknife keeps them, and the bootstrap's
copies of a cluster share one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from skdid._data.columns import Numeric, content_key
from skdid._data.sample import Sample
from skdid._data.schema import OWN_COVARIATES
from skdid._learning.nested import Nesting, warn_of_unseen_levels
from skdid._learning.parts import seeded, uses_groups
from skdid._linalg.groups import Groups, partition
from skdid._utils.messages import check_memory
from skdid._utils.params import is_integer
from skdid._utils.typing import Floats, Ints
from skdid.exceptions import ParameterError

DEFAULT_FOLDS = 5
_FEATURES = ("covariates", "instruments", *OWN_COVARIATES)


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
    sample: Sample,
    cv: Any,
    n_repeats: int = 1,
    strata: Floats | None = None,
    nesting: Nesting | None = None,
) -> Sample:
    """Add the role "folds", with one column for each repetition. `cv` must be resolved.

    Clusters stay whole, but for those that `nesting` marks as split.
    """
    if n_repeats > 1 and not is_integer(cv):
        raise ParameterError(
            "n_repeats needs a number of folds in cv. With a splitter, use one that repeats, such "
            "as RepeatedStratifiedKFold."
        )
    if cv is None:
        return sample
    # Each repetition keeps its folds, and the predictions of a few models.
    work = f"{n_repeats:,} repetitions on {sample.n_rows:,} rows"
    check_memory(4.0 * (n_repeats - 1) * sample.n_rows, work, "Lower n_repeats.")
    blocks = _blocks(sample)
    if sample.origins is not None and not is_integer(cv):
        # The user's splits know nothing of a bootstrap's copies, so take only their number.
        n_repeats = getattr(cv, "n_repeats", 1)
        cv = _count_splits(cv, blocks) // n_repeats
    if is_integer(cv):
        folds = _random_folds(sample, cv, n_repeats, blocks, strata, nesting)
    else:
        folds = _partitions(sample, cv, blocks, strata)
        _check_clusters_in_folds(folds, blocks, nesting)
    if nesting:
        warn_of_unseen_levels(nesting, folds[0])
    return sample.assign("folds", *(Numeric("fold", fold) for fold in folds))


def _count_splits(cv: Any, blocks: Groups | None) -> int:
    if isinstance(cv, list | tuple):
        return len(cv)
    return cv.get_n_splits(None, None, None if blocks is None else blocks.codes)


def _random_folds(
    sample: Sample,
    n_folds: int,
    n_repeats: int,
    blocks: Groups | None,
    strata: Floats | None,
    nesting: Nesting | None,
) -> list[Ints]:
    rng = np.random.default_rng([sample.seed, 0, 1])  # A stream that no replicate has.
    blocks = blocks or rows_by_content(sample, _FEATURES)
    if blocks.size < n_folds and not (nesting and nesting.split.all()):
        raise ParameterError(
            f"cv={n_folds} needs at least as many clusters or rows; there are only {blocks.size} "
            "of them. Use fewer folds."
        )
    mix = np.zeros(blocks.size) if strata is None else blocks.means(strata)
    folds = [_deal(mix, n_folds, rng)[blocks.codes] for _ in range(n_repeats)]
    if nesting is None or not nesting.split.any():
        return folds
    return [
        np.where(nesting.split, _deal_within(sample, blocks, nesting, strata, n_folds, rng), whole)
        for whole in folds
    ]


def _check_clusters_in_folds(
    folds: list[Ints], blocks: Groups | None, nesting: Nesting | None
) -> None:
    """A user's folds must keep the clusters whole, unless some of those must be divided."""
    are_whole = blocks is None or all(map(blocks.is_constant, folds))
    if nesting is not None and nesting.split.any():
        if are_whole:
            raise ParameterError(
                f"{nesting.problem} Give cv a number of folds, which then divide those clusters."
            )
    elif not are_whole:
        raise ParameterError(
            "cv splits a cluster between folds. Give a number of folds, or a splitter such as "
            "StratifiedGroupKFold."
        )


def _deal_within(
    sample: Sample,
    blocks: Groups,
    nesting: Nesting,
    strata: Floats | None,
    n_folds: int,
    rng: np.random.Generator,
) -> Ints:
    """Spread the rows of each cluster, level and stratum evenly. Copies of a row share a fold."""
    cluster = sample.factor("cluster")
    order = np.lexsort([rows_by_content(sample, _FEATURES).codes, cluster.codes])
    # A row's place within its cluster is the same in every copy of that cluster.
    places = np.argsort(order) - cluster.bounds[cluster.codes]
    rows = partition(blocks.codes * (places.max() + 1) + places)[0]
    keys = [nesting.levels, blocks.codes]
    if strata is not None:
        keys.insert(0, strata)
    order = np.lexsort([rng.permutation(rows.size), *map(rows.pick, keys)])
    return (np.argsort(order) % n_folds)[rows.codes]


def _blocks(sample: Sample) -> Groups | None:
    """Return what must stay whole: bootstrap copies of one block, or else clusters."""
    if sample.origins is not None:
        return partition(sample.origins)[0]
    if len(sample.factors("cluster")) > 1:
        raise ParameterError(
            "Folds cannot keep multiway clusters whole. Name one column in cluster."
        )
    return sample.blocks


def rows_by_content(sample: Sample, roles: Sequence[str]) -> Groups:
    """Number the rows in an order that does not depend on the one they came in."""
    key = content_key(sample.columns(*roles), sample.n_rows)
    order = np.argsort(key)
    if not np.diff(key[order]).all():  # Break the ties by the other columns.
        others = sample.numerics("sample_weight", "endog", "treatment", *sample.cell_roles, "y")
        order = np.lexsort([*(column.values for column in others), key])
    ranks = np.empty_like(order)
    ranks[order] = np.arange(order.size)
    return Groups(ranks, ranks.size)


def _deal(mix: Floats, n_folds: int, rng: np.random.Generator) -> Ints:
    """Shuffle the blocks, sort them by their mix of strata, and deal them out like cards."""
    order = rng.permutation(mix.size)
    order = order[np.argsort(mix[order], kind="stable")]
    n_rounds = math.ceil(mix.size / n_folds)
    hands = np.tile(np.arange(n_folds), (n_rounds, 1))
    if np.count_nonzero(np.diff(mix[order])) > n_folds:  # Ties alone would not randomise.
        hands = rng.permuted(hands, axis=1)
    folds = np.empty_like(order)
    folds[order] = hands.ravel()[: mix.size]
    return folds


def _split(sample: Sample, splitter: Any, blocks: Groups | None, target: Floats) -> list[Any]:
    splitter = seeded(splitter, sample.seed)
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
        size = sample.n_rows
        rows = np.arange(sample.n_rows)
        splits = _split(sample, cv, blocks, sample.y if strata is None else strata)
    else:
        size = sample.n_input
        rows = sample.rows
        splits = cv
    folds = []
    fold = np.full(size, -1)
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
            return folds
    raise ParameterError(
        "cv must test each row once and train on all the others, as KFold does. Give a number of "
        "folds, or such a splitter."
    )
