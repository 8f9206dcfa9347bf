"""A panel of two periods, as one row for each unit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skdid._core.regression.effects import LinearModel
from skdid._core.regression.linear import least_squares
from skdid._data.columns import Numeric
from skdid._data.designs.encoding import narrow
from skdid._data.panel import require_constant_within
from skdid._data.sample import Sample
from skdid._utils.messages import counted, listing, quiet, warn
from skdid._utils.typing import Floats
from skdid.exceptions import DataWarning, DroppedRowsWarning, IdentificationError, InputError

LAGGED = "first-period y"


def with_first_period_covariates(sample: Sample) -> Sample:
    """Give each later row the covariates of its unit's first row, where there is one."""
    unit = sample.factor("unit")
    before = sample.values("post") == 0
    # Each unit's row in the first period, or -1. The last entry is for rows without a unit.
    first_of_unit = np.full(unit.size + 1, -1)
    first_of_unit[unit.codes[before]] = np.flatnonzero(before)
    first_of_unit[-1] = -1
    first = first_of_unit[unit.codes]
    rows = np.where(before | (first < 0), np.arange(sample.n_rows), first)
    return sample.with_rows_of("covariates", rows)


def as_changes(sample: Sample) -> Sample:
    """Keep each unit's first row, with its change as "y" and its first outcome as "baseline"."""
    unit = sample.factor("unit")
    post = sample.values("post").astype(np.intp)
    # The number of each unit's rows before, and after.
    counts = np.bincount(2 * unit.codes + post, minlength=2 * unit.size).reshape(-1, 2)
    repeated = counts.max(axis=1) > 1
    if repeated.any():
        raise InputError(
            f"{unit.name!r} {listing(unit.levels[repeated])} has several rows before or after, so "
            "its change is undefined. Average them; or for cross-sections, leave unit=None and "
            "name the column in cluster."
        )
    for column in sample.columns("group", "cluster"):
        require_constant_within(unit, column)
    seen_twice = counts.all(axis=1)
    if not seen_twice.any():
        raise IdentificationError(
            f"No {unit.name!r} is seen in both periods. For repeated cross-sections, leave "
            "unit=None."
        )
    if not seen_twice.all():
        warn(
            f"Dropped {counted(int((~seen_twice).sum()), 'unit')} seen in one period only: "
            f"{unit.name!r} {listing(unit.levels[~seen_twice])}.",
            DroppedRowsWarning,
        )
    pairs = np.zeros((unit.size, 2), dtype=np.intp)
    pairs[unit.codes, post] = np.arange(sample.n_rows)
    first, second = pairs[seen_twice].T
    weights = sample.weights
    if weights is not None and not np.allclose(weights[first], weights[second]):
        warn("sample_weight varies within units. Those of the first period are used.", DataWarning)
    units = sample.take(first)
    units = units.assign("baseline", Numeric(LAGGED, units.y)).keeping_whole("unit")
    units = units.with_partners(sample.rows[second])
    return units.assign("y", Numeric(sample.name("y"), sample.y[second] - sample.y[first]))


def with_lagged_outcome(sample: Sample, baseline: Floats) -> Sample:
    """Add the first-period outcome as the last covariate."""
    sample = sample.assign("covariates", *sample.columns("covariates"), Numeric(LAGGED, baseline))
    return sample.with_raw("covariates", LAGGED, baseline)


@dataclass(frozen=True, eq=False)
class Baseline:
    """A linear fit of the first-period outcome on the group and some of the covariates."""

    model: LinearModel
    #: Which of the covariates it uses: those that need few dummies.
    positions: tuple[int, ...]
    #: Whether that outcome is itself the last covariate of the other models.
    is_covariate: bool

    @classmethod
    def fit(cls, units: Sample, is_covariate: bool) -> Baseline:
        columns = units.columns("covariates")
        if is_covariate:
            columns = columns[:-1]
        positions = tuple(j for j, column in enumerate(columns) if narrow([column]))
        rows = _regressors(units, positions).assign("y", *units.columns("baseline"))
        with quiet():
            return cls(least_squares(rows).model(), positions, is_covariate)

    def predict(self, sample: Sample) -> Floats:
        with quiet():  # The model of the change reports unseen categories.
            return self.model.predict(_regressors(sample, self.positions))


def _regressors(sample: Sample, positions: tuple[int, ...]) -> Sample:
    columns = sample.columns("covariates")
    return sample.assign("covariates", *sample.columns("group"), *(columns[j] for j in positions))
