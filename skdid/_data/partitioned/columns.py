"""Reading a partition's column so that it means what the whole frame's column would."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skdid._data.columns import Column, Factor
from skdid._data.partitioned.whole import changing
from skdid._data.values import parse
from skdid._utils.messages import quiet, taking_notes, warn
from skdid._utils.pooling import gathered, once, pooled, settled
from skdid.exceptions import DataWarning, InputError


def read_alike(
    read: Callable[[pd.Series], Column], series: pd.Series, distinct: pd.Series | None
) -> Column:
    """Read a partition's column as the whole frame's would be read, given its distinct values."""
    if distinct is None:
        return read(series)
    # Read the distinct values, and then give each row the result of its own value.
    column = read(distinct)
    own, known = (parse.factorize(values, column.name) for values in (series, distinct))
    rows = np.zeros(known.size + 1, dtype=np.intp)  # The last is a row that is missing.
    rows[known.codes] = np.arange(len(distinct))
    found = replace(own, codes=np.arange(own.size)).lookup(known.levels)
    if (found < 0).any():
        raise InputError(changing(f"there are other values in {column.name!r}"))
    rows = rows[np.append(found, -1)]
    if not isinstance(column, Factor):
        return replace(column, values=column.values[rows][own.codes])
    codes = column.codes[rows]
    if np.array_equal(codes[:-1], np.arange(column.size)) and own.missing() is None:
        return Factor.of_groups(column.name, own.same(shared=True), column.levels)
    return replace(column, codes=codes[own.codes], shared=True)


def read_own(series: pd.Series, name: str) -> Factor:
    """Read ids that no other partition has. The driver warns of what any partition finds."""
    factor = parse.factorize(series, name)
    with quiet(), taking_notes() as notes:
        if factor.levels.dtype.kind == "f":
            parse.warn_of_inexact_ids(factor, series)
    spread = pooled(parse.IdSpread.of(factor), parse.IdSpread.merge)
    if settled(spread.looks_scaled, False):
        raise parse.scaled_ids(name, spread)
    for message in pooled(notes, operator.add)[:1]:
        warn(message, DataWarning)

    # Numbers need be compared as text only if another partition has text.
    is_text = factor.levels.dtype == object
    kinds = pooled({is_text} if factor.size else set(), set.union)
    is_mixed = settled(len(kinds) > 1, False)

    def hashes() -> Any:
        texts = parse.folded(factor.levels) if is_text or is_mixed else []
        return pd.util.hash_array(np.array(texts, dtype=object), categorize=False)

    def repeated() -> Any:
        found = np.sort(np.concatenate(gathered(hashes())))
        return found[1:][found[1:] == found[:-1]][:1]

    twice = once(repeated)
    if settled(bool(twice.size), False):
        alike = np.flatnonzero(hashes() == twice)
        parse.warn_of_alike(name, factor.levels_of(np.isin(factor.codes, alike)))
    return factor


def require_declared(column: Factor) -> None:
    if not column.shared:
        raise InputError(
            f"Column {column.name!r} holds text, but the Dask frame declares numbers, as it does "
            "if it is empty in the first file. Give its dtype when you read the files."
        )
