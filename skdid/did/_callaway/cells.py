"""The comparisons of two groups in two periods, one for each cohort and period."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from skdid._core.adjustment.faults import (
    faults_of_predictions,
    propensity_fault,
    with_better_outcomes,
)
from skdid._core.adjustment.means import Method, adjust, estimate
from skdid._core.adjustment.nuisance import Comparison, NuisanceModels, constant
from skdid._data.columns import Numeric
from skdid._data.sample import Sample
from skdid._learning.judging import Fault, worst
from skdid._linalg.groups import Groups, weighted
from skdid._utils.caching import cached_property
from skdid._utils.messages import check_memory, listing, quiet
from skdid._utils.typing import Bools, Floats, Ints, Learner
from skdid.exceptions import IdentificationError, InputError

#: The arms, by their codes. A panel has only the first two, whose outcomes are changes.
_ARM_NAMES = ("control", "treated", "later control", "later treated")
#: A cell has no estimate if every treated unit's propensity is above this.
_SEPARATED = 0.999
#: What the Python objects of one cell and its estimate take.
_FLOATS_OF_A_CELL = 100.0
_NONE: Any = np.empty(0)


class Cell(NamedTuple):
    """A cohort, and two periods by their numbers. Units that start after `clean` are controls."""

    cohort: float
    period: int
    base: int
    clean: float


class CellData(NamedTuple):
    """What one cell compares. Each has an entry for each unit of a panel, or else for each row."""

    #: The numbers of those units or rows.
    sources: Ints
    #: The rows that give the covariates and weights. In a panel, those of the earlier period.
    rows: Ints
    #: The outcomes. In a panel, their changes.
    y: Floats
    arms: Groups


class Improved(NamedTuple):
    """An effect and its influence, once the outcome learner's predictions are corrected."""

    effect: float
    influence: Floats


class Estimate(NamedTuple):
    """One cell's effect. The arrays have an entry for each unit, or for each row if there is no
    panel, that the cell uses.
    """

    effect: float
    sources: Ints
    #: The error of the effect is the sum of these.
    influence: Floats
    #: The effect's derivative in each outcome or change, over the root of its weight.
    loadings: Floats
    #: The units or rows that make up the cell's size, and what each adds to it.
    members: Ints = _NONE
    masses: Floats = _NONE
    n_controls: int = 0
    n_clipped: int = 0
    omitted: tuple[str, ...] = ()
    #: The sources that were trimmed.
    trimmed: Ints = _NONE
    #: The number of treated ones that have lost the controls like them.
    n_unmatched: int = 0
    propensity_fault: Fault | None = None
    outcome_fault: Fault | None = None
    improved: Improved | None = None
    #: The models of one fold, for the scorers. Those of all folds and cells could fill the memory.
    models: NuisanceModels | None = None


#: From a cell's data and weights to its estimate; or to None, if the general code must find that.
Shortcut = Callable[[CellData, Floats | None], Estimate | None]


def plan(sample: Sample, anticipation: int, universal: bool, not_yet: bool) -> list[Cell]:
    """List the cells in order. Treated periods are compared with the last before anticipation."""
    periods = sample.factor("time").levels.to_numpy()
    cohorts = np.unique(sample.factor("unit").pick(sample.values("cohort")))
    cohorts = cohorts[np.isfinite(cohorts)]
    cells = []
    check_memory(
        _FLOATS_OF_A_CELL * cohorts.size * periods.size,
        f"The cells of {cohorts.size:,} cohorts in {periods.size:,} periods",
        f"Check that {sample.name('time')!r} holds periods. Use coarser ones, or TwoStageDiD.",
    )
    for cohort in cohorts:
        last_before = int(np.searchsorted(periods, cohort - anticipation)) - 1
        for period in range(periods.size):
            is_treated = periods[period] >= cohort
            base = last_before if universal or is_treated else period - 1
            # Only the never treated start after the last cohort.
            clean = periods[max(period, base)] + anticipation if not_yet else cohorts[-1]
            if base >= 0 and base != period:
                cells.append(Cell(cohort, period, base, clean))
    return cells


@dataclass(frozen=True, eq=False)
class Comparer:
    """Estimates one cell after another, with the code of `DifferenceInDifferences`."""

    sample: Sample
    panel: bool
    propensity_model: Learner
    outcome_model: Learner
    method: Method
    clip: float
    trim: float | None

    @property
    def modelled_arms(self) -> list[int]:
        """The arms with an outcome model. In a panel, the predictions for the treated cancel."""
        if self.method.kind == "ipw":
            return []
        if self.panel:
            return [0]
        return [0, 1, 2, 3] if self.method.kind == "aipw" else [0, 2]

    @cached_property
    def _cohorts(self) -> Floats:
        """The cohort of each unit in a panel, and else of each row."""
        cohorts = self.sample.values("cohort")
        return self.sample.factor("unit").pick(cohorts) if self.panel else cohorts

    @cached_property
    def _rows(self) -> Any:
        """For each period, its rows. In a panel, that is each unit's row, or -1."""
        sample = self.sample
        unit = sample.factor("unit")
        time = sample.factor("time")
        if not self.panel:
            return np.split(np.argsort(time.codes, kind="stable"), time.bounds[1:-1])
        work = f"A table of {unit.size:,} units and {time.size:,} periods"
        check_memory(2.0 * unit.size * time.size, work, "Set panel=False, or use TwoStageDiD.")
        rows = np.full((time.size, unit.size), -1)
        rows.ravel()[time.codes * unit.size + unit.codes] = np.arange(sample.n_rows)
        if np.count_nonzero(rows >= 0) < sample.n_rows:
            repeated = unit.levels_of(rows[time.codes, unit.codes] != np.arange(sample.n_rows))
            raise InputError(
                f"{unit.name!r} {listing(repeated)} has several rows for one {time.name!r}, so its "
                "change is undefined. Keep one row for each; or for repeated cross-sections, set "
                "panel=False."
            )
        return rows

    @cached_property
    def _outcomes(self) -> Floats:
        """A panel's outcomes, in the layout of its rows."""
        return self.sample.y[self._rows]

    def prepared(self) -> Comparer:
        """Do the work that the cells share, before they go to several workers."""
        # Reading a cached property computes it.
        _ = self._rows
        _ = self._cohorts
        _ = self._outcomes if self.panel else self._cohort_rows
        return self

    @property
    def has_closed_form(self) -> bool:
        """Whether a panel's cells are adjusted by the built-in models alone, on all their units."""
        is_built_in = self.propensity_model is None and self.outcome_model is None
        uses_all = self.trim is None and not self.sample.has("folds")
        return self.panel and self.sample.has("covariates") and is_built_in and uses_all

    def __call__(self, cell: Cell, shortcut: Shortcut | None = None) -> Estimate | str:
        """Return the estimate, or why there is none."""
        data = self.data_of(cell)
        sources, rows, y, arms = data
        # The effect is the sum of the arms' means with these signs.
        signs = [-1, 1] if self.panel else [1, -1, -1, 1]
        control_counts = arms.counts[::2]
        treated_counts = arms.counts[1::2]
        if not arms.counts.all():
            arm = "control" if treated_counts.all() else "treated"
            return f"no {arm} {'unit is' if self.panel else 'rows are'} seen in both periods"
        weights = None if self.sample.weights is None else self.sample.weights[rows]
        if shortcut and (found := shortcut(data, weights)):
            result = found
        elif self.sample.has("covariates"):
            comparison = self._comparison(arms)
            try:
                with quiet():
                    result = self._adjusted(sources, self.part(rows, y), comparison, signs)
            except IdentificationError as error:
                return str(error)
        else:
            result = _difference_of_means(sources, y, arms, np.array(signs), weights)
        if not self.panel:
            members, masses = self._cohort_rows[cell.cohort]
        else:
            treated = np.flatnonzero(arms.codes)
            members = sources[treated]
            masses = np.broadcast_to(1.0, treated.size) if weights is None else weights[treated]
        return result._replace(members=members, masses=masses, n_controls=control_counts.sum())

    @cached_property
    def _cohort_rows(self) -> dict[float, tuple[Ints, Floats]]:
        """Without a panel, a unit counts with its mean weight in the periods that have it."""
        unit = self.sample.factor("unit")
        weights = self.sample.weights
        cohorts = self._cohorts
        unit_periods = unit.cross(self.sample.factor("time"))
        n_periods = np.bincount(unit_periods.pick(unit.codes))
        masses = weighted(1 / n_periods[unit.codes], weights)
        by_cohort: dict[float, tuple[Ints, Floats]] = {}
        for cohort in np.unique(unit.pick(cohorts)):
            rows = np.flatnonzero(cohorts == cohort)
            by_cohort[cohort] = (rows, masses[rows])
        return by_cohort

    def data_of(self, cell: Cell) -> CellData:
        return self._changes(cell) if self.panel else self._sections(cell)

    def _changes(self, cell: Cell) -> CellData:
        """Take the change of each treated unit and control that is seen in both periods."""
        treated = self._cohorts == cell.cohort
        now = self._rows[cell.period]
        base = self._rows[cell.base]
        is_control = self._cohorts > cell.clean
        units = np.flatnonzero((treated | is_control) & (now >= 0) & (base >= 0))
        changes = (self._outcomes[cell.period] - self._outcomes[cell.base])[units]
        earlier = now if cell.period < cell.base else base
        arms = Groups(treated[units].astype(np.intp), 2)
        return CellData(sources=units, rows=earlier[units], y=changes, arms=arms)

    def _sections(self, cell: Cell) -> CellData:
        """Take all rows of the treated and the controls in the two periods."""
        rows = np.concatenate([self._rows[cell.base], self._rows[cell.period]])
        later = np.arange(rows.size) >= self._rows[cell.base].size
        cohorts = self._cohorts[rows]
        treated = cohorts == cell.cohort
        used = treated | (cohorts > cell.clean)
        rows = rows[used]
        arms = Groups((2 * later + treated)[used], 4)
        return CellData(sources=rows, rows=rows, y=self.sample.y[rows], arms=arms)

    def part_of(self, cell: Cell) -> tuple[Sample, Comparison]:
        """Return what a cell's models learn from."""
        data = self.data_of(cell)
        return self.part(data.rows, data.y), self._comparison(data.arms)

    def _comparison(self, arms: Groups) -> Comparison:
        return Comparison(arms, _ARM_NAMES[: arms.size], True, self.clip)

    def part(self, rows: Ints, y: Floats) -> Sample:
        """Take these rows of the columns that the models need, with `y` as their outcome."""
        sample = self.sample
        roles = ["covariates", "sample_weight", "folds"]
        if sample.raw:  # A learner may have a splitter of its own, which keeps these whole.
            roles += sample.grouping_roles
        columns = {role: tuple(sample.columns(role)) for role in roles}
        part = replace(sample, roles=columns, source_rows=None)
        return part.take(rows).assign("y", Numeric(sample.name("y"), y))

    def _adjusted(
        self, sources: Ints, part: Sample, comparison: Comparison, signs: list[int]
    ) -> Estimate:
        """Estimate a cell that has covariates."""
        scale = 1.0 if part.weights is None else part.weights.mean()
        part = with_mean_weight_one(part)
        # A constant takes the place of each model that the method does without.
        skipped = constant(part)
        propensity_model = skipped if self.method.kind == "regression" else self.propensity_model
        outcome_models = [
            self.outcome_model if arm in self.modelled_arms else skipped
            for arm in range(len(signs))
        ]
        adjustment = adjust(
            part, comparison, self.method, propensity_model, outcome_models, self.trim, n_jobs=1
        )
        nuisance = adjustment.nuisance
        propensity = nuisance.propensity.predictions[0]
        if is_separated(propensity, comparison.treated):
            raise IdentificationError("the covariates tell all its treated units from the controls")
        contrast = np.array([signs], dtype=float)
        (effect,), scores = estimate([adjustment], contrast)
        improved = None
        if better := with_better_outcomes(adjustment):
            (better_effect,), better_scores = estimate([better], contrast)
            improved = Improved(better_effect, better_scores.values[:, 0])
        kept = adjustment.comparison.kept
        is_clipped = adjustment.comparison.counted() & (propensity > 1 - self.clip)
        omitted_by_model = nuisance.omitted({0: "control"})
        return Estimate(
            effect=effect,
            sources=sources,
            influence=scores.values[:, 0],
            loadings=cast(Floats, scores.loadings)[:, 0] / np.sqrt(scale),
            n_clipped=int(np.sum(is_clipped)),
            omitted=tuple(name for names in omitted_by_model.values() for name in names),
            trimmed=_NONE if kept is None else sources[~kept],
            n_unmatched=adjustment.comparison.count_unmatched(nuisance.propensity),
            propensity_fault=propensity_fault(adjustment),
            outcome_fault=worst(faults_of_predictions(adjustment)),
            improved=improved,
            models=nuisance.models(comparison).of_first_fold(),
        )


def with_mean_weight_one(part: Sample) -> Sample:
    """A penalised learner depends on the scale of the weights."""
    if part.weights is None:
        return part
    return part.assign("sample_weight", Numeric("weight", part.weights / part.weights.mean()))


def _difference_of_means(
    sources: Ints, y: Floats, arms: Groups, signs: Floats, weights: Floats | None
) -> Estimate:
    """Estimate a cell that has no covariates."""
    totals = arms.totals(weights)
    means = arms.sums(y, weights) / totals
    scales = (signs / totals)[arms.codes]
    influence = weighted(scales * (y - means[arms.codes]), weights)
    loadings = scales if weights is None else scales * np.sqrt(weights)
    return Estimate(float(signs @ means), sources, influence, loadings)


def is_separated(propensity: Floats, treated: Bools) -> bool:
    """Say whether the covariates tell all of a cell's treated units from its controls."""
    return bool(propensity[treated].min() > _SEPARATED)
