"""Checks and lags for rows that belong to units."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import cast

import numpy as np
import pandas as pd

from skdid._data.columns import Column, Factor, values_or_codes
from skdid._data.sample import Sample
from skdid._data.values.time import Calendar
from skdid._utils.messages import listing
from skdid._utils.pooling import settled
from skdid._utils.typing import Floats, Ints
from skdid.exceptions import InputError


def require_constant_within(unit: Factor, column: Column, mend: str = "") -> None:
    values = values_or_codes(column)
    if column is not unit and not unit.is_constant(values):
        varying = unit.levels_of(settled(unit.pick(values))[unit.codes] != values)
        raise InputError(
            f"Column {column.name!r} varies within {unit.name!r} {listing(varying)}. "
            + (mend or f"Give all rows of one {unit.name!r} the same value.")
        )


def require_nested(unit: Factor, clusters: Sequence[Factor]) -> None:
    """Require that every clustering keeps each unit whole."""
    for cluster in clusters:
        require_constant_within(unit, cluster, f"Each {unit.name!r} must lie in one cluster.")


def period_numbers(sample: Sample) -> Floats:
    return cast(Calendar, sample.calendar).count(sample.times())


def previous_rows(sample: Sample) -> Ints:
    """Find each row's unit one period earlier; -1 at a unit's start and after a gap."""
    return next(rows_at_lags(sample, [1]))


def rows_at_lags(sample: Sample, lags: Iterable[int]) -> Iterator[Ints]:
    """Find each row's unit so many periods earlier; -1 if it has no row then.

    Without units, all rows are one series.
    """
    time = sample.factor("time")
    units = sample.factor("unit").codes if sample.has("unit") else 0
    keys = units * time.size + time.codes
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    if (repeated := order[1:][np.diff(keys) == 0]).size:
        subject = "X"
        if sample.has("unit"):
            unit = sample.factor("unit")
            subject = f"{unit.name!r} {listing(unit.levels_of(repeated))}"
        raise InputError(
            f"{subject} has several rows for one {time.name!r}, so differences and lags are "
            "undefined. Keep one row for each."
        )
    periods = pd.Index(cast(Calendar, sample.calendar).count(time.levels.to_numpy()))
    codes = time.codes[order]
    for lag in lags:
        earlier = periods.get_indexer(periods - lag)[codes]
        wanted = keys - codes + earlier
        positions = np.searchsorted(keys, wanted).clip(max=keys.size - 1)
        found = np.empty(keys.size, dtype=np.intp)
        found[order] = np.where((earlier >= 0) & (keys[positions] == wanted), order[positions], -1)
        yield found
