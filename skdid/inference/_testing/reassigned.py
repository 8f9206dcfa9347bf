"""Fitting an estimator under other assignments of treatment."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.utils import get_tags

from skdid._data.columns import Column, Factor, Numeric
from skdid._data.frames.table import Table
from skdid._data.frames.vectors import ColumnName, column_name
from skdid._data.sample import Sample
from skdid._interface import Specification
from skdid._learning.refits import unfitted
from skdid._linalg.groups import weighted
from skdid._utils.messages import quiet
from skdid._utils.parallel import run, run_in_batches
from skdid._utils.typing import Columns, Data, Floats
from skdid.exceptions import ParameterError
from skdid.inference._engine import infer
from skdid.inference._fit import Fit
from skdid.inference._refit import Refitted
from skdid.inference._resampling.assignments import Assignments
from skdid.inference._testing.treatment_paths import Paths, assigned_columns

#: The index of the assignment that the data has.
REAL = -1
_BATCH_FLOATS = 2**21
_ROLES_OF_LEAST_SQUARES = {"y", "sample_weight", "covariates", "absorb", "absorb_slopes", "cluster"}


@dataclass(frozen=True, eq=False)
class Reassigned:
    """Fits y, less a constant effect of the real treatment, under other assignments.

    A draw is described by five numbers. Taking the effect v out of y turns its estimate into
    d[0] - v d[1], and its variance into d[2] - 2 v d[3] + v² d[4]. The first draw is the sample.
    """

    estimator: Specification
    table: Table
    y: Data
    sample_weight: Data
    seed: int | None
    weights: dict[str, float]
    labels: list[Hashable]
    paths: Paths
    #: Each row's outcome and real treatment, as numbers. None if an effect cannot be added to y.
    outcome_and_dose: Floats | None
    studentised: bool
    #: Roughly the standard error.
    scale: float
    #: Whether instruments are reassigned. The draws then estimate their own effect on y.
    instrumented: bool
    assignments: Any = None
    n_jobs: int | None = None
    verbose: int = 0

    @classmethod
    def of(cls, model: Refitted, term: Any, treatment: Columns, time: Columns) -> Reassigned:
        fit = model.fit
        weights = model.weights(term)
        table = Table.of(model.X)
        estimator = unfitted(model.estimator)
        weights = {k: v for k, v in weights.items() if v}
        if len(fit.sample.factors("cluster")) > 1:
            raise ParameterError("Name one column in cluster: the level of the assignment.")
        with quiet():
            schema, _ = estimator._read(table, model.y, model.sample_weight, seed=model.seed)
            rows = estimator._derive(schema.read(table, model.y, model.sample_weight), True)
            cov_type = "CR0" if fit.sample.has("cluster") else "HC0"
            studentised = False
            if fit.has_analytic_variance:
                table_of_term = infer(fit, cov_type, estimator._estimate).table([weights], 0, 0.05)
                studentised = not np.isnan(table_of_term["df"].item())
        if fit.is_instrumented:
            _require_one_instrument(fit, weights)
            learners = ("first_stage_model", "variance_model")
            estimator = model.changed(**dict.fromkeys(learners)).estimator
        labels = assigned_columns(schema, table, treatment, next(iter(weights)))
        additive = not (is_classifier(estimator) or get_tags(estimator).target_tags.positive_only)
        contrast = model.contrast(term)
        return cls(
            estimator=estimator,
            table=table,
            y=model.y,
            sample_weight=model.sample_weight,
            seed=model.seed,
            weights=weights,
            labels=labels,
            paths=Paths.of(schema, table, fit, labels, time),
            outcome_and_dose=_outcome_and_dose(rows, list(weights)) if additive else None,
            studentised=studentised,
            scale=float(np.sqrt(np.square(contrast) @ fit.scores.independent_variances())) or 1.0,
            instrumented=fit.is_instrumented,
        )

    def with_assignments(self, X: Data, strata: Columns, n_draws: int, seed: int) -> Reassigned:
        """`X` is the user's own, since the steps of a Pipeline may have dropped the strata."""
        in_strata = self.paths.strata(Table.of(X), strata)
        return replace(self, assignments=Assignments.of(self.paths.kinds, in_strata, n_draws, seed))

    def _estimate(self, sample: Sample) -> tuple[float, Floats]:
        """Return the term's estimate, and each cluster's score on it.

        Reassigned instruments would not move the real treatment, so they take its place.
        """
        if self.instrumented:
            role = "endog" if sample.has("endog") else "treatment"
            sample = sample.assign(role, *sample.columns("instrument", "instruments"))
        fit = self.estimator._estimate(sample)
        weights = {fit.names[0]: 1.0} if self.instrumented else self.weights
        contrast = np.array([weights.get(name, 0.0) for name in fit.names])[fit.estimated]
        if fit.why_not_converged or np.count_nonzero(contrast) < len(weights):
            return np.nan, np.ones(1)
        scores = fit.scores.totals(fit.blocks) @ contrast if self.studentised else np.ones(1)
        return float(contrast @ fit.params[fit.estimated]), scores

    def _table(self, index: int) -> Table:
        if index == REAL:
            return self.table
        rows = self.paths.rows_for(self.assignments.donors(index))
        return self.table.with_rows_of(self.labels, rows)

    def with_effect(self, index: int, effect: float) -> Sample:
        """Read the rows under an assignment, and give its treated ones a constant effect."""

        def derive(given: Sample) -> Sample:
            rows = self.estimator._derive(given, True)
            _, dose = cast(Floats, _outcome_and_dose(rows, list(self.weights)))
            (y,) = given.numerics("y")
            y = replace(y, values=y.values + effect * dose[given.rows])
            return self.estimator._derive(given.assign("y", y), True)

        table = self._table(index)
        hook = derive if effect else None
        return self.estimator._read(table, self.y, self.sample_weight, hook, self.seed)[1]

    def _refit(self, index: int, value: float) -> tuple[float, Floats]:
        """Fit y less the effect `value` of the real treatment, under an assignment."""
        table = self._table(index)
        y = self.y
        if value and self.outcome_and_dose is not None:
            y = pd.Series([1, -value] @ self.outcome_and_dose, table.index, name=column_name(y))
            y = y.rename(ColumnName(y.name)) if y.name else y.to_numpy()
        try:
            with quiet():
                _, sample = self.estimator._read(table, y, self.sample_weight, seed=self.seed)
                return self._estimate(sample)
        except (ValueError, ArithmeticError):
            return np.nan, np.ones(1)

    def _draw(self, value: float, with_slopes: bool, index: int) -> list[Any]:
        """Return the five numbers. Without slopes, they hold only for the effect `value`."""
        estimate, scores = self._refit(index, value)
        if not with_slopes or np.isnan(estimate):
            return [estimate, 0, scores @ scores, 0, 0]
        shifted, others = self._refit(index, self.scale)
        slope = (estimate - shifted) / self.scale
        slopes = (scores - others) / self.scale
        return [estimate, slope, scores @ scores, scores @ slopes, slopes @ slopes]

    def draws_at(self, value: float, with_slopes: bool = False) -> Floats:
        job = partial(self._draw, value, with_slopes)
        indices = range(REAL, self.assignments.size)
        return np.array(run(job, indices, self.n_jobs, self.verbose, "Assignments"))

    def statistics(self, draws: Floats, value: float) -> Floats:
        estimates = draws[:, :2] @ [1, -value]
        variances = draws[:, 2:] @ [1, -2 * value, value**2] if self.studentised else np.ones(1)
        floor = (1e-12 * self.scale) ** 2  # A draw may fit exactly.
        return estimates / np.sqrt(np.maximum(variances, floor))

    def per_effect(self, estimate: float) -> float:
        """Return how far a constant effect of one moves the term; zero if that is in doubt."""
        total = sum(self.weights.values())
        if self.outcome_and_dose is None:
            return 0.0
        if self.instrumented:
            return total
        moved = (estimate - self._refit(REAL, self.scale)[0]) / self.scale
        return total if abs(moved - total) < abs(total) / 4 else 0.0

    def linear_draws(self, fit: Fit, with_slopes: bool) -> Floats | None:
        """Describe the draws for all values at once; None if the estimator is not linear in y."""
        if (column := self._plain_regressor(fit)) is not None:
            return self._by_partialling(fit, column)
        if not with_slopes or self.outcome_and_dose is None:
            return self.draws_at(0)
        # Test on two draws that the estimate is linear in the effect: its second difference is 0.
        for index in {0, self.assignments.size - 1}:
            first, second, third = (self._refit(index, n * self.scale)[0] for n in (0, 3, 6))
            if not abs(first - 2 * second + third) < 1e-7 * self.scale:
                return None
        return self.draws_at(0, with_slopes=True)

    def _plain_regressor(self, fit: Fit) -> Numeric | None:
        """Find the column, if the term is just its coefficient in a regression on the rows of X."""
        sample = fit.sample
        name = self.table.name(self.labels[0])
        roles = {role for role in sample.roles if sample.has(role)}
        is_plain = fit.linear_in_y and not sample.terms and roles <= _ROLES_OF_LEAST_SQUARES
        n_uses = sum(column.name == name for column in sample.columns(*_ROLES_OF_LEAST_SQUARES))
        is_the_term = len(self.labels) == 1 and self.weights == {name: 1}
        if not (is_plain and n_uses == 1 and is_the_term):
            return None
        if not np.isin(self.paths.sources, sample.rows).all():  # The fit dropped a donor's row.
            return None
        return next((c for c in sample.numerics("covariates") if c.name == name), None)

    def _by_partialling(self, fit: Fit, column: Numeric) -> Floats:
        """The other regressors stay, so each draw needs only to be made orthogonal to them."""
        sample = fit.sample
        values = np.zeros(fit.sample.n_input)
        values[sample.rows] = column.values
        rest = (other for other in sample.columns("covariates") if other is not column)
        with quiet():
            restricted = self.estimator._estimate(sample.assign("covariates", *rest))
        # The residuals of y and of the real treatment (Frisch, Waugh and Lovell).
        fixed = restricted.respond(np.column_stack([sample.y, column.values]))[1]

        def job(batch: Sequence[int]) -> Floats:
            own = np.arange(self.paths.clusters.size)
            donors = (own if index == REAL else self.assignments.donors(index) for index in batch)
            drawn = np.array([values[self.paths.rows_for(d)[sample.rows]] for d in donors]).T
            floor = 1e-14 * drawn.var(axis=0) * sample.n_rows
            drawn = restricted.respond(drawn)[1]
            loadings = weighted(drawn, sample.weights)
            sizes = np.einsum("ij,ij->j", loadings, drawn)
            loadings = loadings / np.where(sizes > floor, sizes, np.nan)
            estimates = fixed.T @ loadings
            rows = [
                loadings * (x[:, None] - drawn * b) for x, b in zip(fixed.T, estimates, strict=True)
            ]
            of_y, of_dose = map(fit.blocks.sums, rows) if fit.blocks else rows
            pairs = (of_y, of_y), (of_y, of_dose), (of_dose, of_dose)
            return np.column_stack([*estimates, *(np.einsum("ij,ij->j", *pair) for pair in pairs)])

        size = max(_BATCH_FLOATS // sample.n_input, 1)
        indices = range(REAL, self.assignments.size)
        return np.array(
            run_in_batches(job, indices, size, self.n_jobs, self.verbose, "Assignments")
        )


def _require_one_instrument(fit: Fit, weights: dict[str, float]) -> None:
    treatments = fit.sample.columns("endog", "treatment")
    instruments = fit.sample.columns("instrument", "instruments")
    term = fit.names[0]
    are_single = _is_one_regressor(instruments) and _is_one_regressor(treatments)
    if not (are_single and list(weights) == [term] and term.startswith(treatments[0].name)):
        raise ParameterError(
            "With instruments, the test needs one instrument, one treatment, and that treatment as "
            "its term. Keep the instrument that was randomised."
        )


def _is_one_regressor(columns: list[Column]) -> bool:
    return len(columns) == 1 and (isinstance(columns[0], Numeric) or columns[0].size == 2)


def _outcome_and_dose(rows: Sample, names: list[str]) -> Floats | None:
    """Lay out y and the dose for all rows of X; None if there is no dose."""
    dose = _dose(rows, names)
    if dose is None:
        return None
    out = np.zeros((2, rows.n_input))
    out[:, rows.rows] = rows.y, np.nan_to_num(dose)
    return out


def _dose(rows: Sample, names: list[str]) -> Floats | None:
    """Return what a constant effect multiplies: the first term's own column, or the treatment."""
    if rows.cell_roles:
        return np.prod([column.values for column in rows.numerics(*rows.cell_roles)], axis=0)
    numerics = rows.numerics("endog", "treatment", "covariates", "group_covariates")
    doses = {column.name: column.values for column in numerics}
    for column in rows.columns("treatment", "covariates"):
        if isinstance(column, Factor):
            for code, level in enumerate(column.levels):
                dummy = f"{column.name}={level}"
                if dummy in names:
                    doses[dummy] = 1.0 * (column.codes == code)
    for name in names:
        if name in doses:
            return doses[name]
    return next((column.values for column in rows.numerics("treatment")), None)
