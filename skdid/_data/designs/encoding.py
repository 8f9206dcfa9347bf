"""Covariates as regressors: numbers as they are, categories as dummies."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._data.columns import Column, Factor, Numeric
from skdid._utils.messages import check_memory, counted, listing, warn
from skdid._utils.pooling import alone
from skdid._utils.typing import Floats
from skdid.exceptions import InputError, TooLargeError, UnseenLevelWarning

MAX_DUMMIES = 2000
_ABSORB = "Name such columns in absorb if the estimator has it, or leave them out of covariates."


@dataclass(frozen=True, eq=False)
class Dummies:
    """The dummies of one categorical column. With `first=1`, the first level is the base."""

    levels: pd.Index
    shares: Floats
    first: int


@dataclass(frozen=True, eq=False)
class Encoding:
    """How some columns became regressors, so that new data can follow."""

    names: tuple[str, ...]
    #: One for each column: None if it is numeric.
    dummies: tuple[Dummies | None, ...]

    @classmethod
    def learn(cls, columns: Sequence[Column], *, has_constant: bool = True) -> Encoding:
        """Without a constant in the model, the first categorical column keeps all its levels."""
        check_size(columns)
        names: list[str] = []
        dummies: list[Dummies | None] = []
        for column in columns:
            if isinstance(column, Numeric):
                names.append(column.name)
                dummies.append(None)
                continue
            # A column with one level keeps its dummy, to be reported as collinear.
            first = int(has_constant and column.size > 1)
            names += [f"{column.name}={level}" for level in column.levels[first:]]
            counts = column.pool(column.counts)
            dummies.append(Dummies(column.levels, counts / counts.sum(), first))
            has_constant = True
        return cls(tuple(names), tuple(dummies))

    def __add__(self, other: Encoding) -> Encoding:
        return Encoding(self.names + other.names, self.dummies + other.dummies)

    def bases(self) -> list[tuple[Hashable, ...]]:
        """For each regressor, the base category against which it is measured; or nothing."""
        bases: list[tuple[Hashable, ...]] = []
        for dummies in self.dummies:
            if dummies is None:
                bases.append(())
            else:
                base = (dummies.levels[0],) if dummies.first else ()
                bases += [base] * (len(dummies.levels) - dummies.first)
        return bases

    def expand(self, columns: Sequence[Column]) -> list[Floats]:
        """Return the regressors. An unseen category gets the mean of each dummy."""
        regressors: list[Floats] = []
        for column, dummies in zip(columns, self.dummies, strict=True):
            if dummies is None and isinstance(column, Numeric):
                regressors.append(column.values)
            elif dummies is not None and isinstance(column, Factor):
                codes = known_codes(column, dummies.levels)
                regressors += [
                    np.where(codes < 0, dummies.shares[level], codes == level)
                    for level in range(dummies.first, len(dummies.levels))
                ]
            else:
                was = "numeric" if dummies is None else "categorical"
                raise InputError(f"Column {column.name!r} was {was} in fit. Give it that type.")
        return regressors

    def roundings(self, columns: Sequence[Column]) -> list[float]:
        """Return the rounding error of each regressor."""
        found: list[float] = []
        for column, dummies in zip(columns, self.dummies, strict=True):
            width = len(dummies.levels) - dummies.first if dummies else 1
            found += [column.rounding if isinstance(column, Numeric) else 0.0] * width
        return found

    def combine(self, columns: Sequence[Column], coef: Floats, n_rows: int) -> Floats:
        """Return x'b for each row. An omitted coefficient counts as zero."""
        total = np.zeros(n_rows)
        for regressor, slope in zip(self.expand(columns), np.nan_to_num(coef), strict=True):
            total += slope * regressor
        return total


def narrow(columns: Sequence[Column]) -> list[Column]:
    """Leave out the categorical columns that would need many dummies."""
    return [column for column in columns if isinstance(column, Numeric) or column.size <= 50]


def known_codes(factor: Factor, known: pd.Index) -> np.ndarray:
    """Look up each row among the levels of the fit, and warn of those that are not there."""
    codes = factor.lookup(known)
    if (unseen := (codes < 0) & (factor.codes >= 0)).any():
        with alone():
            levels = factor.levels_of(unseen)
        warn(
            f"{factor.name!r} has levels that the fit did not estimate: "
            f"{listing(levels)}. Predictions use the mean effect for "
            f"{counted(int(unseen.sum()), 'row')}.",
            UnseenLevelWarning,
        )
    return codes


def check_instruments(columns: Sequence[Column]) -> None:
    """Absorbing an instrument would remove it, so too many of its dummies need other advice."""
    mend = "For an instrument with so many levels, such as a judge, use skdid.JIVE."
    check_size(columns, mend)


def check_size(columns: Sequence[Column], mend: str = _ABSORB) -> None:
    """Refuse a design whose dummies, all together, would not fit in memory."""
    factors = sorted((c for c in columns if isinstance(c, Factor)), key=lambda c: -c.size)
    if not factors:
        return
    widest = factors[0]
    n_rows = factors[0].codes.size
    if widest.size > MAX_DUMMIES:
        # The driver of a fit on Dask has no rows from which to tell the size.
        size = f" ({24 * widest.size * n_rows / 2**30:,.1f} GiB)" if n_rows else ""
        raise TooLargeError(
            f"Dummies for the {widest.size:,} levels of {widest.name!r} exceed the limit of "
            f"{MAX_DUMMIES:,}{size}. {mend}"
        )
    n_levels = sum(factor.size for factor in factors)
    work = f"Dummies for the {n_levels:,} levels of {listing(f.name for f in factors)}"
    check_memory(3.0 * (n_rows + n_levels) * n_levels, work, mend)
