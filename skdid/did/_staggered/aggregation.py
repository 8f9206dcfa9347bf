"""Averages of the effects of cells, each of which is a cohort in a period."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from skdid._core.regression.effects import LinearModel
from skdid._core.regression.linear import least_squares
from skdid._data.columns import Numeric
from skdid._data.designs.encoding import narrow
from skdid._data.sample import Sample
from skdid._linalg.groups import Groups
from skdid._utils.caching import cached_property
from skdid._utils.messages import check_memory, counted, listing, quiet, warn
from skdid._utils.typing import Bools, Floats, Ints
from skdid.did._staggered.terms import (
    UNBOUNDED,
    IndicatorModel,
    Window,
    clusters_in,
    keys_of,
    numbered,
    term_name,
    window_of,
)
from skdid.exceptions import (
    DroppedRowsWarning,
    FewClustersWarning,
    IdentificationError,
)
from skdid.inference._fit import Fit

#: With more than this share of the treated rows' noise left out, intervals cover less than 93%.
_TOLERATED_LOSS = 0.15


@dataclass(frozen=True, eq=False)
class Aggregation:
    """Which cells each term averages. The terms are followed by the overall effect, unless that
    is the only one.
    """

    mode: str
    #: The event times that are binned.
    window: Window
    #: Each cell's key: its cohort, with its period as the imaginary part.
    cells: Any
    #: Each cell's term. The last group holds the cells that have none.
    terms: Groups
    keys: Any

    @classmethod
    def of(
        cls, cells: Any, mode: str, horizon: Any, fixed_cohorts: tuple[float, ...] | None = None
    ) -> Aggregation:
        """With `fixed_cohorts`, the terms take only those cohorts, and nothing is binned."""
        window = window_of(horizon)
        cohorts = cells.real
        events = cells.imag - cells.real
        rows, keys = keys_of(mode, window, events >= 0, cohorts, cells.imag)
        if fixed_cohorts is not None:
            inside = np.isin(cohorts, fixed_cohorts) & (events == np.clip(events, *window))
            keys = keys[inside[rows]]
            rows = rows[inside[rows]]
            window = UNBOUNDED
        terms, keys = numbered(rows, keys, cells.size)
        check_memory(
            4.0 * cells.size * keys.size,
            f"The {keys.size:,} averages of {cells.size:,} cohorts and periods",
            "Use coarser periods, horizon, or TwoStageDiD.",
        )
        return cls(mode, window, cells, terms, keys)

    @property
    def treated(self) -> Bools:
        return self.cells.imag >= self.cells.real

    @cached_property
    def members(self) -> Bools:
        """A row for each parameter, which flags its cells."""
        own = self.terms.codes == np.arange(self.keys.size)[:, None]
        return own if self.mode == "static" else np.vstack([own, self.treated])

    def names(self, sample: Sample) -> tuple[str, ...]:
        own = tuple(term_name(sample, self.mode, self.window, key) for key in self.keys)
        return own if self.mode == "static" else (*own, sample.name("treatment"))

    def shares(self, sizes: Floats) -> Floats:
        """Return each parameter's weights on the cells: NaN if all its cells have the size zero."""
        weights = self.members * sizes
        totals = weights.sum(axis=1, keepdims=True)
        return weights / np.where(totals > 0, totals, np.nan)

    def report_lost(
        self, sample: Sample, reasons: dict[int, str], pooled: Window | None = None
    ) -> None:
        """Name the cells that have no estimate, each with why, and the terms that lack them."""
        lost = np.isin(np.arange(self.cells.size), list(reasons))
        if not (lost & self.members.any(axis=0)).any():
            return
        causes = [
            listing((self.cell_name(sample, c, pooled) for c in reasons if reasons[c] == reason), 4)
            + f" ({reason.rstrip('.')})"
            for reason in list(dict.fromkeys(reasons.values()))[:3]
        ]
        if lost[self.treated].all():
            raise IdentificationError(f"No treated cell can be estimated: {'; '.join(causes)}.")
        lacking = np.array(self.names(sample))[self.members[:, lost].any(axis=1)]
        warn(
            f"{counted(len(reasons), 'cell')} cannot be estimated: {'; '.join(causes)}. The terms "
            f"{listing(lacking)} average their other cells, and are NaN if they have none.",
            DroppedRowsWarning,
        )

    def cell_name(self, sample: Sample, cell: int, pooled: Window | None = None) -> str:
        """Name a cell. If the cohorts are `pooled` in some window, it is an event time."""
        if pooled:
            return term_name(sample, "event_study", pooled, int(self.cells[cell].imag))
        return term_name(sample, "cells", UNBOUNDED, self.cells[cell])


@dataclass(frozen=True, eq=False, kw_only=True)
class CellFit(Fit):
    """A fit whose parameters average the effects of cells."""

    aggregation: Aggregation
    #: The effect of each cell; NaN if it has none.
    effects: Floats
    #: The event times against which the leads are measured.
    references: Ints
    all_of_interest: bool = True

    @cached_property
    def row_cells(self) -> Groups:
        """Each row's cell. The last group holds the rows that have none."""
        cells = self.aggregation.cells
        unit, time = map(self.sample.factor, ("unit", "time"))
        starts, of_unit = np.unique(unit.pick(self.sample.values("cohort")), return_inverse=True)
        table = np.full((starts.size, time.size), cells.size)
        table[starts.searchsorted(cells.real), time.levels.searchsorted(cells.imag)] = range(
            cells.size
        )
        return Groups(table.take((of_unit * time.size)[unit.codes] + time.codes), cells.size + 1)

    @cached_property
    def _row_terms(self) -> Groups:
        terms = self.aggregation.terms
        codes = np.where(np.isnan(self.effects), terms.size - 1, terms.codes)
        return Groups(np.append(codes, terms.size - 1)[self.row_cells.codes], terms.size)

    def lone_terms(self, cluster: Groups | None) -> Bools:
        lone = np.zeros(self.params.size, dtype=bool)
        if self.headline:
            lone[: self.n_coef] = clusters_in(self._row_terms, cluster) == 1
        return lone

    def cell_sizes(self) -> Floats:
        """Return the weights with which the cells are averaged."""
        return self.row_cells.totals(self.sample.weights)[:-1]

    def overall_shares(self) -> Floats | None:
        """Return each term's weight in the overall effect; None if that has other cells too."""
        aggregation = self.aggregation
        counted = aggregation.treated & ~np.isnan(self.effects)
        masses = aggregation.terms.sums(self.cell_sizes() * counted)
        return None if masses[-1] else masses[:-1] / masses.sum()

    def effect_model(self) -> IndicatorModel:
        known = ~np.isnan(self.effects) & (self.aggregation.treated | self.linear_in_y)
        cells = self.aggregation.cells
        return IndicatorModel("cells", UNBOUNDED, cells[known], self.effects[known])

    def untreated_model(self) -> Any:
        """Fit the fixed effects and the covariates to y less the treated cells' effects."""
        sample = self.sample
        effects = np.where(np.isnan(self.effects), self.params[self.headline], self.effects)
        taken = np.append(effects * self.aggregation.treated, 0)[self.row_cells.codes]
        columns = sample.columns("covariates")
        positions = tuple(j for j, column in enumerate(columns) if narrow([column]))
        rows = _with_covariates(sample, positions).assign("y", Numeric("y", sample.y - taken))
        if sample.factor("unit").size == sample.n_rows:  # Each unit is seen once.
            rows = rows.assign("absorb", sample.factor("time"))
        with quiet():
            return TwoWayModel(least_squares(rows).model(), positions)


def _with_covariates(sample: Sample, positions: tuple[int, ...]) -> Sample:
    return sample.assign("covariates", *(sample.columns("covariates")[j] for j in positions))


@dataclass(frozen=True, eq=False)
class TwoWayModel:
    """A linear model in the fixed effects, and in the covariates that need few dummies."""

    linear: LinearModel
    positions: tuple[int, ...]

    def predict(self, sample: Sample) -> Floats:
        factors = sample.factors("absorb")[-len(self.linear.effects) :]
        return self.linear.predict(
            _with_covariates(sample, self.positions).assign("absorb", *factors)
        )


def warn_of_small_cohorts(sample: Sample, cells: Groups, corrected: bool, what: str) -> None:
    """Warn where residuals about the cells' own means hide much of the treated rows' noise.

    They hide the share 1 / n of it in a cell with n clusters. A variance that is `corrected` for
    leverage gets that back, unless n is one.
    """
    treated = sample.values("treatment") * (1 if sample.weights is None else sample.weights)
    masses = cells.sums(treated, treated)
    cluster = sample.blocks
    pairs = cells.cross(cluster or Groups.of_rows(sample.n_rows))
    counts = np.bincount(pairs.pick(cells.codes), minlength=cells.size)
    lost = masses @ (counts == 1 if corrected else 1 / np.maximum(counts, 1)) / masses.sum()
    if lost > _TOLERATED_LOSS:
        warn(
            f"The cohorts have so few clusters that {what} leaves out about {lost:.0%} of the "
            "treated rows' noise, so its intervals are likely too narrow. Use "
            "cov_type='jackknife_df'.",
            FewClustersWarning,
        )
