"""Products and formulas, as the columns that an estimator or a learner gets."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from skdid._data.columns import Column, Factor, Numeric, Raw, values_or_codes
from skdid._data.designs.encoding import MAX_DUMMIES, Encoding
from skdid._data.designs.formula import Variable, is_formula, parse_formula
from skdid._data.designs.formula_size import requested_width, spline_degree
from skdid._data.frames.table import Table, as_list
from skdid._linalg.precision import rounding_of_product
from skdid._utils.messages import check_memory, listing, quiet
from skdid._utils.pooling import pooled, settled
from skdid._utils.typing import Bools, Ints
from skdid.exceptions import InputError, ParameterError, TooLargeError

#: The columns of each variable of a term: several numeric ones, or one factor.
Parts = Sequence[Sequence[Column]]


@dataclass(frozen=True, eq=False)
class Term:
    """A product of variables. The fit learns the last two fields."""

    variables: tuple[Variable, ...]
    #: Whether a list named just this column, which a learner then gets as it is.
    listed: bool = False
    encodings: tuple[Encoding, ...] | None = None
    #: For each column of the term, which regressor of each variable it multiplies.
    picks: tuple[tuple[int, ...], ...] = ()

    @property
    def name(self) -> str:
        return ":".join(variable.name for variable in self.variables)

    @property
    def names(self) -> tuple[str, ...]:
        names = [encoding.names for encoding in self.encodings or ()]
        return tuple(
            ":".join(of_variable[j] for of_variable, j in zip(names, pick, strict=False))
            for pick in self.picks
        )

    def learn(self, parts: Parts, rows: Ints, reduced: Sequence[bool]) -> Term:
        """Learn the levels from the complete rows. A `reduced` factor loses its base level."""
        parts = [[c.take(rows) if isinstance(c, Factor) else c for c in part] for part in parts]
        for variable, (column, *_) in zip(self.variables, parts, strict=True):
            _require_reference(variable, column)
        encodings = tuple(
            Encoding.learn(part, has_constant=less)
            for part, less in zip(parts, reduced, strict=True)
        )
        if (width := prod(len(encoding.names) for encoding in encodings)) > MAX_DUMMIES:
            raise TooLargeError(f"{self.name!r} would have {width:,} terms. {_ABSORB}")
        check_memory(3.0 * rows.size * width, f"The {width:,} terms of {self.name!r}", _ABSORB)
        picks = list(product(*(range(len(encoding.names)) for encoding in encodings)))
        codes = {
            j: part[0].codes - dummies.first
            for j, (part, encoding) in enumerate(zip(parts, encodings, strict=True))
            if isinstance(part[0], Factor) and (dummies := encoding.dummies[0])
        }
        if len(codes) > 1:  # Keep only the combinations of levels that occur.
            cells = set(pd.DataFrame(codes).drop_duplicates().itertuples(index=False, name=None))
            cells = settled(pooled(cells, set.union))
            picks = [pick for pick in picks if tuple(pick[j] for j in codes) in cells]
        return replace(self, encodings=encodings, picks=tuple(picks))

    def columns(self, parts: Parts) -> Sequence[Column]:
        """A single variable stays as it is, so that a factor is still a factor."""
        return parts[0] if len(parts) == 1 else self.numbers(parts)

    def numbers(self, parts: Parts) -> list[Numeric]:
        absent = lacking([column for part in parts for column in part])
        if absent.size and absent.all():  # A column without values may come in any type.
            return [Numeric(name, np.full(absent.size, np.nan), True, 0.0) for name in self.names]
        pairs = list(zip(self.encodings or (), parts, strict=True))
        regressors = [encoding.expand(part) for encoding, part in pairs]
        is_single_precision = any(any(encoding.roundings(part)) for encoding, part in pairs)
        found = []
        for name, pick in zip(self.names, self.picks, strict=True):
            factors = [columns[j] for columns, j in zip(regressors, pick, strict=True)]
            values = np.where(absent, np.nan, prod(factors))
            rounding = rounding_of_product(values) if is_single_precision else 0.0
            found.append(Numeric(name, values, bool(absent.any()), rounding))
        return found


#: A B-spline's recursion forms all its columns once for each degree.
_MAX_SPLINE_STEPS = 5_000_000_000
#: Forming a column of few rows takes as long as forming one of this many.
_ROWS_OF_A_CALL = 50_000
_ABSORB = "Name it in absorb or absorb_slopes if the estimator has them, or merge levels."


def check_transforms(terms: Iterable[Term], n_rows: int) -> None:
    """Refuse polynomials and splines that are too wide, alone or together, before they are made."""
    codes = {v.name: v.code for term in terms for v in term.variables if v.code}
    mend = "Lower the degree, or the degrees of freedom."
    total = 0.0
    for name, code in codes.items():
        width = requested_width(code)
        if width > MAX_DUMMIES:
            raise TooLargeError(f"{name!r} would have over {MAX_DUMMIES:,} terms. {mend}")
        if max(n_rows, _ROWS_OF_A_CALL) * width * spline_degree(code) > _MAX_SPLINE_STEPS:
            raise TooLargeError(f"{name!r} would take minutes to compute. {mend}")
        total += width
    check_memory(3.0 * n_rows * total, f"The {total:,.0f} columns of the formula", mend)


def check_all_terms(terms: Iterable[Term], n_rows: int) -> None:
    """Refuse products and dummies that fit in memory one by one, but not together."""
    made = [term for term in terms if len(term.variables) > 1 or len(term.picks) > 1]
    width = sum(len(term.picks) for term in made)
    work = f"The {width:,} terms of {listing((term.name for term in made), 3)} together"
    check_memory(3.0 * (n_rows + width) * width, work, _ABSORB)


def resolve_terms(columns: Any, table: Table, role: str, hint: str) -> tuple[Term, ...] | None:
    """Read a formula, or a list with products. None means that there are only plain columns."""

    def label_of(key: Any) -> Hashable:
        by_position = not table.named and isinstance(key, str) and re.fullmatch(r"x\d+", key)
        if by_position:
            key = int(key[1:])
        elif table.named and key not in table:  # A formula can write a number only as text.
            key = next((x for x in table.labels + table.levels if str(x) == key), key)
        return table.resolve(key, role, hint)

    if is_formula(columns, table):
        terms = parse_formula(columns, role)
        found = {v: replace(v, labels=tuple(map(label_of, v.labels))) for t in terms for v in t}
        return tuple(Term(tuple(found[variable] for variable in term)) for term in terms)
    keys = as_list(columns, table)
    is_product = [isinstance(key, tuple) and bool(key) and key not in table for key in keys]
    if not any(is_product):
        return None
    entries = [
        [table.resolve(part, role, hint) for part in (key if many else [key])]
        for key, many in zip(keys, is_product, strict=True)
    ]
    if len({frozenset(Counter(entry).items()) for entry in entries}) < len(entries):
        raise ParameterError(f"{role} names a term twice: {listing(columns, 30)}.")
    variables = {x: Variable(table.name(x), (x,)) for entry in entries for x in entry}
    return tuple(
        Term(tuple(variables[label] for label in entry), listed=len(entry) == 1)
        for entry in entries
    )


def learn_terms(
    terms: Mapping[Term, Parts],
    complete: Bools,
    others: Sequence[Parts],
    absorbed: Collection[Collection[Hashable]],
    has_constant: bool,
) -> tuple[Term, ...]:
    """Code each factor against its base level wherever the model has the term without that factor.

    Otherwise each level gets a term, unless the formula names a reference. `others` are terms of
    the model in other roles, and `absorbed` the columns of each fixed effect.
    """

    def key(parts: Parts) -> frozenset[Any]:
        """Identify a product, in whatever order it is written."""
        return frozenset(Counter((part[0].name, type(part[0])) for part in parts).items())

    present = set(map(key, [*terms.values(), *others]))
    rows = np.flatnonzero(complete)
    learned = []
    for term, parts in terms.items():
        reduced = []
        for j, variable in enumerate(term.variables):
            rest = {x for i, other in enumerate(term.variables) if i != j for x in other.labels}
            is_in_model = not rest or key([*parts[:j], *parts[j + 1 :]]) in present
            is_absorbed = any(rest <= set(effect) for effect in absorbed)
            reduced.append(is_in_model or is_absorbed or variable.reference is not None)
        found = term.learn(parts, rows, reduced)
        if has_constant and not any(reduced) and all(isinstance(p[0], Factor) for p in parts):
            found = replace(found, picks=found.picks[1:])  # The first cell is the base.
        learned.append(found)
    return tuple(learned)


def with_reference(column: Column, variable: Variable) -> Column:
    """Put the base level that a formula chose first."""
    if variable.reference is None or not isinstance(column, Factor):
        return column
    order = np.argsort(column.levels != variable.reference, kind="stable")
    codes = np.append(np.argsort(order), -1)[column.codes]
    return replace(column, codes=codes, levels=column.levels[order])


def for_learners(terms: Mapping[Term, Parts], table: Table, role: str) -> tuple[Raw, ...]:
    """Give a learner the terms as numbers, under names that every library accepts."""
    found = []
    taken = set(table.labels)
    for term, parts in terms.items():
        label, *_ = term.variables[0].labels
        code = term.variables[0].code
        if term.listed:
            found.append(Raw(term.name, label if table.named else None, table.column(label, role)))
            continue
        with quiet():
            numbers = term.numbers(parts)
        for column in numbers:
            name = column.name
            if code is not None or name != label:
                name = "_".join(re.findall(r"[\w.=-]+", name))
                while name in taken:
                    name += "_"
            taken.add(name)
            found.append(Raw(column.name, name if table.named else None, pd.Series(column.values)))
    return tuple(found)


def lacking(columns: Sequence[Column]) -> Bools:
    """Flag the rows with a missing value."""
    absent = np.zeros(values_or_codes(columns[0]).size, bool)
    for column in columns:
        if (rows := column.missing()) is not None:
            absent |= rows
    return absent


def _require_reference(variable: Variable, column: Column) -> None:
    wanted = variable.reference
    if wanted is not None and isinstance(column, Factor) and column.levels[0] != wanted:
        raise InputError(
            f"The reference {wanted!r} is not a level of {column.name!r} in the rows used. Choose "
            f"one of {listing(column.levels)}."
        )
