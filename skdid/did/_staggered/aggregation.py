"""Averages of the effects of cells, each of which is a cohort in a period."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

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
from skdid.did._staggered.cell_keys import CellKeys
from skdid.did._staggered.terms import (
    UNBOUNDED,
    Horizon,
    IndicatorModel,
    Keys,
    Window,
    clusters_in,
    event_time_name,
    is_reported,
    keys_of,
    numbered,
    require_terms,
    term_names,
    window_of,
)
from skdid.exceptions import DroppedRowsWarning, IdentificationError
from skdid.inference._fit import Fit

#: A message about lost cells gives so many reasons, and for each reason so many cells.
_REASONS_SHOWN = 3
_CELLS_SHOWN = 4


class UntreatedModel(Protocol):
    """Predicts the outcome that a row would have without treatment."""

    def predict(self, sample: Sample) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Aggregation:
    """Which cells each term averages. The terms are followed by the overall effect, unless that
    is the only one.
    """

    mode: str
    #: The event times that are binned.
    window: Window
    cells: CellKeys
    #: Each cell's term. The last group holds the cells that have none.
    terms: Groups
    #: Each term's key.
    keys: Keys

    @classmethod
    def of(
        cls,
        cells: CellKeys,
        mode: str,
        horizon: Horizon,
        reported: Window,
        fixed_cohorts: tuple[float, ...] | None = None,
    ) -> Aggregation:
        """With `fixed_cohorts`, the terms take only those cohorts, and nothing is binned."""
        window = window_of(horizon)
        events = cells.event_time
        in_terms, keys = keys_of(mode, window, events >= 0, cells.cohort, cells.period)
        if fixed_cohorts is not None:
            in_window = events == np.clip(events, *window)
            is_kept = (np.isin(cells.cohort, fixed_cohorts) & in_window)[in_terms]
            keys = keys[is_kept]
            in_terms = in_terms[is_kept]
            window = UNBOUNDED
        is_shown = is_reported(keys, reported)
        terms, keys = numbered(in_terms[is_shown], keys[is_shown], cells.size)
        require_terms(keys.size, reported)
        check_memory(
            4.0 * cells.size * keys.size,
            f"The {keys.size:,} averages of {cells.size:,} cohorts and periods",
            "Use coarser periods, horizon, or TwoStageDiD.",
        )
        return cls(mode, window, cells, terms, keys)

    @property
    def treated(self) -> Bools:
        """Flag the cells whose cohort is treated in their period."""
        return self.cells.period >= self.cells.cohort

    @property
    def event_times(self) -> Floats:
        """Each term's event time, if the terms are those of an event study, or are cells."""
        return self.keys.event_time if isinstance(self.keys, CellKeys) else self.keys

    @cached_property
    def members(self) -> Bools:
        """A row for each parameter, which flags its cells."""
        of_terms = self.terms.codes == np.arange(self.keys.size)[:, None]
        return of_terms if self.mode == "static" else np.vstack([of_terms, self.treated])

    def names(self, sample: Sample) -> tuple[str, ...]:
        of_terms = term_names(sample, self.mode, self.window, self.keys)
        return of_terms if self.mode == "static" else (*of_terms, sample.name("treatment"))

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
        causes = []
        for reason in list(dict.fromkeys(reasons.values()))[:_REASONS_SHOWN]:
            cells = [cell for cell in reasons if reasons[cell] == reason]
            shown = listing((self.cell_name(sample, cell, pooled) for cell in cells), _CELLS_SHOWN)
            causes.append(f"{shown} ({reason.rstrip('.')})")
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
            return event_time_name(int(self.cells.event_time[cell]), pooled)
        return term_names(sample, "cells", UNBOUNDED, self.cells[[cell]])[0]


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
        unit = self.sample.factor("unit")
        time = self.sample.factor("time")
        unit_cohorts = unit.pick(self.sample.values("cohort"))
        cohorts, cohort_of_unit = np.unique(unit_cohorts, return_inverse=True)
        # The table has a row for each cohort, a column for each period, and the cells' numbers.
        table = np.full((cohorts.size, time.size), cells.size)
        table_rows = cohorts.searchsorted(cells.cohort)
        table_columns = time.levels.searchsorted(cells.period)
        table[table_rows, table_columns] = range(cells.size)
        places = (cohort_of_unit * time.size)[unit.codes] + time.codes
        return Groups(table.take(places), cells.size + 1)

    @cached_property
    def _row_terms(self) -> Groups:
        """Each row's term. The last group holds also the rows of cells without an estimate."""
        terms = self.aggregation.terms
        no_term = terms.size - 1
        term_of_cell = np.where(np.isnan(self.effects), no_term, terms.codes)
        return Groups(np.append(term_of_cell, no_term)[self.row_cells.codes], terms.size)

    def lone_terms(self, cluster: Groups | None) -> Bools:
        lone = np.zeros(self.params.size, dtype=bool)
        if self.headline:  # There are terms before the overall effect.
            lone[: self.n_coef] = clusters_in(self._row_terms, cluster) == 1
        return lone

    def cell_sizes(self) -> Floats:
        """Return the weights with which the cells are averaged."""
        return self.row_cells.totals(self.sample.weights)[:-1]

    def overall_shares(self) -> Floats | None:
        """Return each term's weight in the overall effect; None if that has other cells too."""
        aggregation = self.aggregation
        in_overall = aggregation.treated & ~np.isnan(self.effects)
        masses = aggregation.terms.sums(self.cell_sizes() * in_overall)
        return None if masses[-1] else masses[:-1] / masses.sum()

    def effect_model(self) -> IndicatorModel:
        """Return the effects that `predict` adds. A regression's fit includes its leads."""
        known = ~np.isnan(self.effects) & (self.aggregation.treated | self.linear_in_y)
        cells = self.aggregation.cells
        return IndicatorModel("cells", UNBOUNDED, cells[known], self.effects[known])

    def untreated_model(self) -> UntreatedModel:
        """Fit the fixed effects and the covariates to y less the treated cells' effects."""
        sample = self.sample
        effects = np.where(np.isnan(self.effects), self.params[self.headline], self.effects)
        row_effects = np.append(effects * self.aggregation.treated, 0)[self.row_cells.codes]
        columns = sample.columns("covariates")
        positions = tuple(j for j, column in enumerate(columns) if narrow([column]))
        rows = _with_covariates(sample, positions).assign("y", Numeric("y", sample.y - row_effects))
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
    #: Which of the covariates it uses.
    positions: tuple[int, ...]

    def predict(self, sample: Sample) -> Floats:
        # The effects are those of units and periods, or those of periods alone.
        factors = sample.factors("absorb")[-len(self.linear.effects) :]
        rows = _with_covariates(sample, self.positions).assign("absorb", *factors)
        return self.linear.predict(rows)
