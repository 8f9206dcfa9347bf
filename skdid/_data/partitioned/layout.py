"""Arranging a partitioned frame for a fit: which ids the partitions share, and which they own."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from contextlib import ExitStack
from dataclasses import dataclass

import pandas as pd

from skdid._data.partitioned.first_look import FirstLook, Seen, in_one_order
from skdid._data.partitioned.partitions import Partitions
from skdid._data.partitioned.proof import is_whole
from skdid._data.partitioned.whole import Whole
from skdid._data.schema import Schema
from skdid._data.values.parse import factorize
from skdid._linalg.partitioned import MAX_SHARED_LEVELS, refuse_large_effects
from skdid.exceptions import InputError, TooLargeError

#: An id with no more values than this is shared by the partitions, so that no row has to move.
FEW_IDS = 1000
MAX_SHARED_IDS = 1_000_000
MAX_CATEGORIES = 100_000


@dataclass(frozen=True, eq=False)
class Needs:
    """What a fit reads, and how."""

    columns: list[Hashable]
    weights: Hashable
    ids: list[Hashable]
    #: Categories, periods and labels, which all partitions must code alike.
    coded: list[Hashable]
    #: Those of them that are coded only because their type does not say that they hold numbers.
    untyped: list[Hashable]
    absorbed: list[Hashable]
    #: The ids of which each must lie in one partition, however few they are.
    groups: list[Hashable]

    @classmethod
    def of(cls, schema: Schema, meta: pd.DataFrame, classifies: bool) -> Needs:
        columns: list[tuple[Hashable, str]] = [
            (label, kind)
            for role, (kind, _) in schema.roles.items()
            for label in schema.labels_of(role)
        ]
        columns.append((schema.outcome_column, "classes" if classifies else "number"))
        ids = [label for label, kind in columns if kind in ("id", "ids")]
        variables = (v for _, terms in schema.terms for term in terms for v in term.variables)
        labelled = [label for label, kind in columns if kind in ("time", "cohort", "classes")]
        labelled += [variable.labels[0] for variable in variables if variable.categorical]
        untyped = [
            label
            for label, kind in columns
            if kind not in ("id", "ids") and meta[label].dtype.kind not in "biuf"
        ]
        used = {schema.weights_column, *(label for label, _ in columns)}
        return cls(
            columns=[label for label in meta if label in used],
            weights=schema.weights_column,
            ids=list(dict.fromkeys(ids)),
            coded=list(dict.fromkeys([*labelled, *untyped])),
            untyped=[label for label in untyped if label not in labelled],
            absorbed=list(dict.fromkeys(schema.labels_of("absorb"))),
            groups=schema.labels_of(schema.whole_role) if schema.whole_role else [],
        )


def arrange(
    parts: Partitions, needs: Needs, cleanup: ExitStack, *, trusting: bool
) -> tuple[Partitions, Whole]:
    """Look at the frame, and move rows if the units of the largest effect are not whole.

    Without `trusting`, nothing is inferred from where the rows seem to lie.
    """
    most = dict.fromkeys(needs.ids, max(FEW_IDS, MAX_SHARED_LEVELS))
    most |= dict.fromkeys(needs.coded, MAX_CATEGORIES)
    look = FirstLook.of(_reading(parts, needs, most), most, needs.weights)
    seen = dict(look.columns)
    _check(look, needs)
    key = _key(seen, needs)
    # The other large ids are clusters or units. They are shared only if they must be.
    others = [x for x in needs.ids if x != key and seen[x].distinct is None]
    large = others if key is None else [key, *others]
    own = [x for x in large if trusting and _seems_whole(parts, needs, look, x)]
    arranged = parts
    if not trusting or (key is not None and key not in own):
        arranged = _moved(parts, needs, look, key, cleanup, trusting)
        own = [x for x in large if x == key or is_whole(arranged, x)]
    spread = {label: MAX_SHARED_IDS for label in others if label not in own}
    if spread:  # All partitions must code these alike, so their values are needed after all.
        seen |= FirstLook.of(_reading(parts, needs, spread), spread, needs.weights).columns
    for label in spread:
        if seen[label].distinct is None:
            raise TooLargeError(
                f"{label!r} has over {MAX_SHARED_IDS:,} values, and they straddle the partitions. "
                f"Pass frame.shuffle({label!r}) if the absorbed units nest in it, or cluster at a "
                "coarser level."
            )
    return arranged, _whole(look, seen, needs, own)


def _reading(parts: Partitions, needs: Needs, labels: Collection[Hashable]) -> Partitions:
    wanted = [x for x in needs.columns if x in labels or x == needs.weights]
    return parts.select(wanted or needs.columns[:1])


def _check(look: FirstLook, needs: Needs) -> None:
    if look.n_rows < 2:
        raise InputError(f"X has {look.n_rows} of the two rows that a fit needs at least.")
    for label in needs.coded:
        seen = look.columns[label]
        if seen.distinct is None and not (seen.is_numeric and label in needs.untyped):
            raise TooLargeError(
                f"Column {label!r} is read as categories or periods, of which it has over "
                f"{MAX_CATEGORIES:,}. If it holds quantities, give it a numeric type."
            )


def _key(seen: dict[Hashable, Seen], needs: Needs) -> Hashable:
    """Choose the column whose units must be whole, if there is one."""
    if needs.groups:
        return needs.groups[0]

    def size(label: Hashable) -> float:
        distinct = seen[label].distinct
        return float("inf") if distinct is None else distinct.counts.size

    ranked = sorted(needs.absorbed, key=size, reverse=True)
    if len(ranked) > 1 and size(ranked[1]) > MAX_SHARED_LEVELS:
        refuse_large_effects(f"both {ranked[0]!r} and {ranked[1]!r} have more")
    return ranked[0] if ranked and size(ranked[0]) > FEW_IDS else None


def _seems_whole(parts: Partitions, needs: Needs, look: FirstLook, label: Hashable) -> bool:
    seen = look.columns[label]
    if look.n_partitions != len(parts.parts):  # Dask cut the few columns otherwise.
        return is_whole(parts, label)
    if seen.is_apart or seen.is_sorted:
        return seen.is_apart
    if seen.distinct is not None:
        return seen.n_values == factorize(seen.distinct.values, "").size
    return is_whole(_reading(parts, needs, [label]), label)


def _moved(
    parts: Partitions,
    needs: Needs,
    look: FirstLook,
    key: Hashable,
    cleanup: ExitStack,
    trusting: bool,
) -> Partitions:
    """Bring each unit's rows together, in the cheapest way that will do."""
    if key is None:
        return parts.kept(needs.columns, cleanup, "Keep the partitions")
    seen = look.columns[key]
    if trusting and seen.is_sorted and look.n_partitions == len(parts.parts):
        return parts.joined_at_ends(key, seen.ends)
    return parts.shuffled(key, needs.columns, look.n_rows, cleanup)


def _whole(look: FirstLook, seen: dict[Hashable, Seen], needs: Needs, own: list[Hashable]) -> Whole:
    distinct = {label: x.distinct for label, x in seen.items() if x.distinct is not None}
    values = {label: found.values for label, found in distinct.items()}
    for label in needs.coded:  # The order of ids means nothing.
        if label in values and seen[label].orders:
            values[label] = in_one_order(values[label], seen[label].orders, str(label))
    total, n_positive = look.weights
    return Whole(
        n_rows=look.n_rows,
        mean_weight=total / (n_positive or 1),
        distinct=values,
        counts={label: found.counts for label, found in distinct.items()},
        own=frozenset(own),
    )
