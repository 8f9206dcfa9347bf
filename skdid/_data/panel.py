"""Checks and lags for rows that belong to units."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from skdid._data.columns import Column, Factor, Numeric, values_or_codes
from skdid._data.sample import Sample
from skdid._data.values.time import Calendar
from skdid._linalg.groups import DENSE_CELLS
from skdid._utils.messages import counted, listing, warn
from skdid._utils.pooling import settled
from skdid._utils.typing import Bools, Floats, Ints
from skdid.exceptions import DroppedRowsWarning, InputError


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
    return Lags(sample).earlier(1)


class Lags:
    """Finds a unit's rows in other periods. Without units, all rows are one series."""

    def __init__(self, sample: Sample, usable: Ints | None = None) -> None:
        """`usable` leaves out rows that lack their unit or period."""
        time = sample.factor("time")
        counts = cast(Calendar, sample.calendar).count(time.levels.to_numpy())
        self._counts = pd.Index(np.rint(counts).astype(np.int64))
        self._codes = time.codes
        #: The length of a period in event time.
        self.step = sample.period_step
        #: How many periods the last lies after the first.
        self.last = int(np.ptp(counts)) if counts.size else 0
        self._keys = time.codes.astype(np.int64)
        n_cells = time.size
        if sample.has("unit"):
            self._keys += sample.factor("unit").codes * np.int64(time.size)
            n_cells *= sample.factor("unit").size
        self._n_cells = n_cells
        rows = np.arange(sample.n_rows) if usable is None else usable
        keys = self._keys if usable is None else self._keys[usable]
        # The table ends with a -1, which is read for any period that the data lack.
        self._sorted_keys = None
        if n_cells <= DENSE_CELLS * rows.size:
            self._table = np.full(n_cells + 1, -1)
            self._table[keys] = rows
            repeated = rows[self._table[keys] != rows]
        else:
            order = np.argsort(keys, kind="stable")
            self._sorted_keys = np.append(keys[order], -1)
            self._table = np.append(rows[order], -1)
            repeated = rows[order[1:][np.diff(keys[order]) == 0]]
        if repeated.size:
            raise _repeated_periods(sample, repeated)

    @property
    def periods(self) -> Ints:
        """Each row's period, counted from the first."""
        return np.append(self._counts, -1)[self._codes]

    def in_order(self) -> Ints:
        """List the rows by unit, and within it by period."""
        return self._table[self._table >= 0]

    def earlier(self, lag: int, rows: Ints | None = None) -> Ints:
        """Find each row's unit so many periods earlier; -1 if it has no row then."""
        if rows is not None and not lag:
            return rows
        codes = self._counts.get_indexer(self._counts - np.clip(lag, -self.last - 1, self.last + 1))
        moves = np.where(codes < 0, self._n_cells, codes - np.arange(codes.size))
        selected = slice(None) if rows is None else rows
        wanted = self._keys[selected] + moves[self._codes[selected]]
        if self._sorted_keys is None:
            return self._table.take(wanted, mode="clip")
        positions = self._sorted_keys[:-1].searchsorted(wanted)
        return np.where(self._sorted_keys[positions] == wanted, self._table[positions], -1)


def _repeated_periods(sample: Sample, rows: Ints) -> InputError:
    subject = "X"
    if sample.has("unit"):
        unit = sample.factor("unit")
        subject = f"{unit.name!r} {listing(unit.levels_of(rows))}"
    return InputError(
        f"{subject} has several rows for one {sample.name('time')!r}, so differences and lags are "
        "undefined. Keep one row for each."
    )


def with_outcome_only_rows(sample: Sample, roles: Sequence[str], use: str) -> Sample:
    """Keep the rows that lack only regressors of some `roles`, since their y still has some `use`.

    They get the covariates of some complete row, and the role "complete" tells them apart.
    """
    lacking = sample.lacks(*roles)
    unusable = sample.lacks(*(role for role in sample.roles if role not in roles))
    unit = sample.factor("unit")
    complete = ~lacking & ~unusable
    kept = lacking & ~unusable & np.isin(unit.codes, unit.codes[complete])
    if not kept.any():
        return sample
    names = [c.name for c in sample.columns(*roles) if np.any(c.missing())]
    warn(
        f"{counted(int(kept.sum()), 'row')} with missing values in {listing(names)} enter no "
        f"equation, but their {sample.name('y')!r} still serves {use}.",
        DroppedRowsWarning,
    )
    donors = np.where(kept, np.argmax(complete), np.arange(sample.n_rows))
    for role in roles:
        sample = sample.with_rows_of(role, donors)
    return sample.assign("complete", Numeric("complete", ~kept))


def has_covariates(sample: Sample) -> Bools:
    """Flag the rows that were not kept for their outcome alone."""
    if sample.has("complete"):
        return sample.values("complete").astype(bool)
    return np.ones(sample.n_rows, dtype=bool)
