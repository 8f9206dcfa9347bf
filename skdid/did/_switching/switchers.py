"""Switchers against the units that have the same baseline dose and have not switched yet.

The formulas are those of de Chaisemartin and D'Haultfoeuille (2024). A cell is a baseline in a
period. Event time e compares a row of period t with period t - e - 1, the last before the switch.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skdid._data.panel import Lags
from skdid._data.sample import Sample
from skdid._linalg.groups import Groups, encode, partition, weighted
from skdid._utils.typing import Floats, Ints
from skdid.did._switching.contrasts import Change, Contrast
from skdid.did._switching.histories import NOT_YET


class Comparison(NamedTuple):
    """The switchers of one direction at one event time. All are sums over them, with weights."""

    contrast: Contrast
    weight: float
    #: Their doses' distance from the baseline: in that period, and summed since the switch.
    excess: float
    exposure: float


class _Side(NamedTuple):
    """The switchers or the controls of a comparison."""

    rows: Ints
    cells: Groups
    changes: Floats
    weights: Floats | None


class Switchers:
    """Finds the comparisons of any event time."""

    def __init__(self, sample: Sample, lags: Lags) -> None:
        self._sample = sample
        self._lags = lags
        time = sample.factor("time")
        baseline = sample.values("baseline")
        self._cells, _ = partition(baseline.astype(np.int64) * time.size + time.codes)
        self._rises = sample.values("first_dose") > baseline
        self._stayers = np.flatnonzero(sample.values("since") == NOT_YET)
        self._stayers_cells = self._cells.codes[self._stayers]

    def compare(self, event_time: int) -> Iterator[Comparison]:
        """A placebo takes the rows of the effect that lies as far from the reference."""
        distance = abs(event_time + 1)
        rows = np.flatnonzero(self._sample.values("since") == distance - 1)
        change = Change([0 if event_time >= 0 else -2 * distance], -distance)
        for sign, own in ((1, rows[self._rises[rows]]), (-1, rows[~self._rises[rows]])):
            if not own.size:
                continue
            switchers = self._side(own, change)
            has_switcher = switchers.cells.counts > 0
            controls = self._side(self._stayers[has_switcher[self._stayers_cells]], change)
            is_matched = controls.cells.counts[switchers.cells.codes] > 0
            if not is_matched.all():
                switchers = self._side(switchers.rows[is_matched], change)
            if switchers.rows.size:
                yield self._comparison(switchers, controls, change, sign)

    def _side(self, rows: Ints, change: Change) -> _Side:
        changes = change.of(self._sample.y, self._lags, rows)
        if (is_missing := np.isnan(changes)).any():
            rows = rows[~is_missing]
            changes = changes[~is_missing]
        weights = self._sample.weights
        cells = Groups(self._cells.codes[rows], self._cells.size)
        return _Side(rows, cells, changes, None if weights is None else weights[rows])

    def _comparison(
        self, switchers: _Side, controls: _Side, change: Change, sign: int
    ) -> Comparison:
        sample = self._sample
        own = weighted(np.ones(switchers.rows.size), switchers.weights)
        # A cell's controls together weigh as much as its switchers.
        ratios = switchers.cells.totals(switchers.weights)
        np.divide(ratios, controls.cells.totals(controls.weights), out=ratios, where=ratios > 0)
        theirs = weighted(ratios[controls.cells.codes], controls.weights)
        loadings = sign * np.concatenate([own, -theirs])
        both = self._pooled(switchers, controls)
        contrast = Contrast.of(
            sample,
            change,
            both.rows,
            n_switchers=own.size,
            loadings=loadings,
            value=loadings @ both.changes,
            residuals=self._residuals(switchers, controls, both),
        )
        excess = float(own @ sample.values("excess")[switchers.rows])
        exposure = float(own @ sample.values("exposure")[switchers.rows])
        return Comparison(contrast, own.sum(), excess, exposure)

    def _pooled(self, switchers: _Side, controls: _Side) -> _Side:
        rows = np.concatenate([switchers.rows, controls.rows])
        codes = np.concatenate([switchers.cells.codes, controls.cells.codes])
        changes = np.concatenate([switchers.changes, controls.changes])
        weights = self._sample.weights
        cells = Groups(codes, self._cells.size)
        return _Side(rows, cells, changes, None if weights is None else weights[rows])

    def _residuals(self, switchers: _Side, controls: _Side, both: _Side) -> Floats:
        """Centre a change among its like; if they lie in one cluster, in its whole cell."""
        doses, _ = encode(self._sample.values("first_dose")[switchers.rows])
        alike = switchers.cells.cross(Groups(doses, doses.max() + 1))
        sides = [switchers._replace(cells=alike), controls]
        residuals = np.concatenate([self._centred(side) for side in sides])
        if (is_alone := np.isnan(residuals)).any():
            in_cell = self._centred(both)
            residuals[is_alone] = np.where(np.isnan(in_cell), both.changes, in_cell)[is_alone]
        return residuals

    def _centred(self, side: _Side) -> Floats:
        """Take out each cell's mean, and make up for that. NaN marks a cell of one cluster."""
        cells = side.cells
        n_clusters = cells.counts
        cluster = self._sample.factor("cluster")
        if cluster.size < self._sample.factor("unit").size:
            pairs = cells.cross(Groups(cluster.codes[side.rows], cluster.size))
            n_clusters = np.bincount(pairs.pick(cells.codes), minlength=cells.size)
        factors = np.sqrt(n_clusters / np.where(n_clusters > 1, n_clusters - 1, np.nan))
        means = cells.means(side.changes, side.weights)
        return (side.changes - means[cells.codes]) * factors[cells.codes]
