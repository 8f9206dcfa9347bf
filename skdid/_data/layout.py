"""Arranging a partitioned frame for a fit: which ids the partitions share, and which they own."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from contextlib import ExitStack
from dataclasses import dataclass

import pandas as pd

from skdid._data.parse import factorize
from skdid._data.partitions import Partitions
from skdid._data.schema import Schema
from skdid._data.survey import Seen, Survey, is_whole
from skdid._data.table import Whole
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
    absorbed: list[Hashable]
    #: The ids of which each must lie in one partition, however few they are.
    groups: list[Hashable]

    @classmethod
    def of(cls, schema: Schema, meta: pd.DataFrame, classifies: bool) -> Needs:
        kinds = {role: kind for role, (kind, _) in schema.roles.items()}
        held: list[tuple[Hashable, str]] = [
            (x, kind) for role, kind in kinds.items() for x in schema.labels_of(role)
        ]
        held.append((schema.outcome_column, "classes" if classifies else "number"))
        ids = [label for label, kind in held if kind in ("id", "ids")]
        coded = [
            label
            for label, kind in held
            if kind in ("time", "cohort", "classes")
            or (kind not in ("id", "ids") and meta[label].dtype.kind not in "biuf")
        ]
        variables = (v for _, terms in schema.terms for term in terms for v in term.variables)
        coded += [variable.labels[0] for variable in variables if variable.categorical]
        used = {schema.weights_column, *(label for label, _ in held)}
        ids, coded, absorbed = (
            list(dict.fromkeys(x)) for x in (ids, coded, schema.labels_of("absorb"))
        )
        columns = [label for label in meta if label in used]
        return cls(columns, schema.weights_column, ids, coded, absorbed, schema.labels_of("group"))


def arrange(parts: Partitions, needs: Needs, cleanup: ExitStack) -> tuple[Partitions, Whole]:
    """Survey the frame, and move rows if the units of the largest effect are not whole."""

    def looking_at(labels: Collection[Hashable]) -> Partitions:
        wanted = [x for x in needs.columns if x in labels or x == needs.weights]
        return parts.select(wanted or needs.columns[:1])

    most = dict.fromkeys(needs.ids, max(FEW_IDS, MAX_SHARED_LEVELS))
    most |= dict.fromkeys(needs.coded, MAX_CATEGORIES)
    survey = Survey.of(looking_at(most), most, needs.weights)
    seen = dict(survey.columns)
    _check(survey, needs)
    key = _key(seen, needs)
    # The other large ids are clusters or units. They are shared only if they must be.
    others = [x for x in needs.ids if x != key and seen[x].distinct is None]
    whole = [x for x in [key, *others] if x in seen and _is_whole(looking_at([x]), x, seen[x])]
    arranged = parts
    if key is not None and key not in whole:
        arranged = _brought_together(parts, key, survey, needs, cleanup)
        whole = [key, *(x for x in others if is_whole(arranged, x))]
    if spread := {x: MAX_SHARED_IDS for x in others if x not in whole}:
        seen |= Survey.of(looking_at(spread), spread, needs.weights).columns
    for label in spread:
        if seen[label].distinct is None:
            raise TooLargeError(
                f"{label!r} has over {MAX_SHARED_IDS:,} values, and they straddle the partitions. "
                f"Pass frame.shuffle({label!r}) if the absorbed units nest in it, or cluster at a "
                "coarser level."
            )
    distinct = {label: x.distinct for label, x in seen.items() if x.distinct is not None}
    total, n_positive = survey.weights
    return arranged, Whole(survey.n_rows, total / (n_positive or 1), distinct, frozenset(whole))


def _check(survey: Survey, needs: Needs) -> None:
    if survey.n_rows < 2:
        raise InputError(f"X has {survey.n_rows} of the two rows that a fit needs at least.")
    for label in needs.coded:
        if survey.columns[label].distinct is None:
            raise TooLargeError(
                f"Column {label!r} is read as categories or periods, of which it has over "
                f"{MAX_CATEGORIES:,}. If it holds quantities, give it a numeric type."
            )


def _key(seen: dict[Hashable, Seen], needs: Needs) -> Hashable:
    """Choose the column whose units must be whole, if there is one."""
    if needs.groups:
        return needs.groups[0]

    def size(label: Hashable) -> float:
        return float("inf") if (distinct := seen[label].distinct) is None else len(distinct)

    ranked = sorted(needs.absorbed, key=size, reverse=True)
    if len(ranked) > 1 and size(ranked[1]) > MAX_SHARED_LEVELS:
        refuse_large_effects(f"both {ranked[0]!r} and {ranked[1]!r} have more")
    return ranked[0] if ranked and size(ranked[0]) > FEW_IDS else None


def _is_whole(parts: Partitions, label: Hashable, seen: Seen) -> bool:
    if seen.is_apart or seen.is_sorted:
        return seen.is_apart
    if seen.distinct is not None:
        return seen.n_values == factorize(seen.distinct, "").size
    return is_whole(parts, label)


def _brought_together(
    parts: Partitions, key: Hashable, survey: Survey, needs: Needs, cleanup: ExitStack
) -> Partitions:
    if survey.columns[key].is_sorted:
        return parts.joined_at_ends(key, survey.columns[key].ends)
    return parts.shuffled(key, needs.columns, survey.n_rows, cleanup)
