"""The comparisons of two groups in two periods, one for each cohort and period."""

from __future__ import annotations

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
from skdid._utils.typing import Floats, Ints
from skdid.exceptions import IdentificationError, InputError

_NAMES = ("control", "treated", "later control", "later treated")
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
    #: The effect and its influence once the outcome learner's predictions are corrected.
    improved: tuple[float, Floats] | None = None
    #: The models of one fold, for the scorers. Those of all folds and cells could fill the memory.
    models: NuisanceModels | None = None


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
        last = int(np.searchsorted(periods, cohort - anticipation)) - 1
        for period in range(periods.size):
            base = last if universal or periods[period] >= cohort else period - 1
            clean = periods[max(period, base)] + anticipation if not_yet else cohorts[-1]
            if base >= 0 and base != period:
                cells.append(Cell(cohort, period, base, clean))
    return cells


@dataclass(frozen=True, eq=False)
class Comparer:
    """Estimates one cell after another, with the code of `DifferenceInDifferences`."""

    sample: Sample
    panel: bool
    models: tuple[Any, Any]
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
        _ = self._rows, self._cohorts, self._outcomes if self.panel else self._cohort_rows
        return self

    def __call__(self, cell: Cell) -> Estimate | str:
        """Return the estimate, or why there is none."""
        sources, rows, y, codes = (self._changes if self.panel else self._sections)(cell)
        arms = Groups(codes, 2 if self.panel else 4)
        signs = [-1, 1] if self.panel else [1, -1, -1, 1]
        if not arms.counts.all():
            arm = "treated" if not arms.counts[1::2].all() else "control"
            return f"no {arm} {'unit is' if self.panel else 'rows are'} seen in both periods"
        weights = None if self.sample.weights is None else self.sample.weights[rows]
        if self.sample.has("covariates"):
            comparison = self._comparison(codes)
            try:
                with quiet():
                    found = self._adjusted(sources, self._part(rows, y), comparison, signs)
            except IdentificationError as error:
                return str(error)
        else:
            found = _difference_of_means(sources, y, arms, np.array(signs), weights)
        if not self.panel:
            members, masses = self._cohort_rows[cell.cohort]
        else:
            members = sources[treated := np.flatnonzero(codes)]
            masses = np.broadcast_to(1.0, treated.size) if weights is None else weights[treated]
        return found._replace(members=members, masses=masses, n_controls=arms.counts[::2].sum())

    @cached_property
    def _cohort_rows(self) -> dict[float, tuple[Ints, Floats]]:
        """Without a panel, a unit counts with its mean weight in the periods that have it."""
        unit = self.sample.factor("unit")
        weights = self.sample.weights
        cohorts = self._cohorts
        spells = unit.cross(self.sample.factor("time"))
        masses = weighted(1 / np.bincount(spells.pick(unit.codes))[unit.codes], weights)
        rows = {c: np.flatnonzero(cohorts == c) for c in np.unique(unit.pick(cohorts))}
        return {cohort: (own, masses[own]) for cohort, own in rows.items()}

    def _changes(self, cell: Cell) -> tuple[Ints, Ints, Floats, Ints]:
        """Return the units, their rows in the earlier period, their changes, and their arms."""
        treated = self._cohorts == cell.cohort
        now = self._rows[cell.period]
        base = self._rows[cell.base]
        units = np.flatnonzero((treated | (self._cohorts > cell.clean)) & (now >= 0) & (base >= 0))
        changes = (self._outcomes[cell.period] - self._outcomes[cell.base])[units]
        earlier = now if cell.period < cell.base else base
        return units, earlier[units], changes, treated[units].astype(np.intp)

    def _sections(self, cell: Cell) -> tuple[Ints, Ints, Floats, Ints]:
        rows = np.concatenate([self._rows[cell.base], self._rows[cell.period]])
        later = np.arange(rows.size) >= self._rows[cell.base].size
        cohorts = self._cohorts[rows]
        used = (cohorts == cell.cohort) | (cohorts > cell.clean)
        rows = rows[used]
        codes = (2 * later + (cohorts == cell.cohort))[used]
        return rows, rows, self.sample.y[rows], codes

    def part_of(self, cell: Cell) -> tuple[Sample, Comparison]:
        """Return what a cell's models learn from."""
        _, rows, y, codes = (self._changes if self.panel else self._sections)(cell)
        return self._part(rows, y), self._comparison(codes)

    def _comparison(self, codes: Ints) -> Comparison:
        arms = Groups(codes, 2 if self.panel else 4)
        return Comparison(arms, _NAMES[: arms.size], True, self.clip)

    def _part(self, rows: Ints, y: Floats) -> Sample:
        sample = self.sample
        roles = ["covariates", "sample_weight", "folds"]
        if sample.raw:  # A learner may have a splitter of its own, which keeps these whole.
            roles += sample.grouping_roles
        part = replace(sample, roles={r: tuple(sample.columns(r)) for r in roles}, source_rows=None)
        return part.take(rows).assign("y", Numeric(sample.name("y"), y))

    def _adjusted(
        self, sources: Ints, part: Sample, comparison: Comparison, signs: list[int]
    ) -> Estimate:
        scale = 1.0 if part.weights is None else part.weights.mean()
        part = with_mean_weight_one(part)
        skipped = constant(part)
        first = skipped if self.method.kind == "regression" else self.models[0]
        arms = range(len(signs))
        outcomes = [self.models[1] if arm in self.modelled_arms else skipped for arm in arms]
        adjustment = adjust(part, comparison, self.method, first, outcomes, self.trim, n_jobs=1)
        nuisance = adjustment.nuisance
        propensity = nuisance.propensity.predictions[0]
        if propensity[comparison.treated].min() > _SEPARATED:
            raise IdentificationError("the covariates tell all its treated units from the controls")
        contrast = np.array([signs], dtype=float)
        (effect,), scores = estimate([adjustment], contrast)
        improved = None
        if better := with_better_outcomes(adjustment):
            (better_effect,), better_scores = estimate([better], contrast)
            improved = better_effect, better_scores.values[:, 0]
        kept = adjustment.comparison.kept
        return Estimate(
            effect=effect,
            sources=sources,
            influence=scores.values[:, 0],
            loadings=cast(Floats, scores.loadings)[:, 0] / np.sqrt(scale),
            n_clipped=int(np.sum(adjustment.comparison.counted() & (propensity > 1 - self.clip))),
            omitted=tuple(x for own in nuisance.omitted({0: "control"}).values() for x in own),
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
    totals = arms.totals(weights)
    means = arms.sums(y, weights) / totals
    scales = (signs / totals)[arms.codes]
    influence = weighted(scales * (y - means[arms.codes]), weights)
    loadings = scales if weights is None else scales * np.sqrt(weights)
    return Estimate(float(signs @ means), sources, influence, loadings)
