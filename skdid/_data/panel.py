"""Checks and lags for rows that belong to units."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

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
    unit = sample.factor("unit")
    time = sample.factor("time")
    order = np.argsort(unit.codes * time.size + time.codes, kind="stable")
    same_unit = np.diff(unit.codes[order]) == 0
    gaps = np.diff(period_numbers(sample)[order])
    if (repeated := order[1:][same_unit & (gaps == 0)]).size:
        raise InputError(
            f"{unit.name!r} {listing(unit.levels_of(repeated))} has several rows for one "
            f"{time.name!r}, so differences and lags are undefined. Keep one row for each."
        )
    previous = np.full(sample.n_rows, -1)
    follows = same_unit & (gaps == 1)
    previous[order[1:][follows]] = order[:-1][follows]
    return previous
