"""Kolesár's (2013) estimate, and its scores.

With P the projection on the instruments and the controls, and Q that on the controls alone, the
instrument p = A d is P's prediction of d from the other rows, less Q's. The estimate is p'y / p'd.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import linalg

from skdid._core.regression.linear import Equation, LinearFit, why_redundant
from skdid._data.columns import Factor
from skdid._data.sample import Sample
from skdid._linalg.groups import Groups, weighted
from skdid._linalg.least_squares import Solution
from skdid._linalg.tall import cross, gram, times
from skdid._utils.messages import counted, listing, quiet
from skdid._utils.typing import Floats
from skdid.exceptions import IdentificationError
from skdid.inference._covariances.scores import LinearScores
from skdid.iv._jive.projection import Projection
from skdid.iv._jive.rows import judges_of, left_out_groups, predictable, without_exact_rows

#: Below this singular value, the correlations of instruments and regressors lack full rank.
_LEAST_CORRELATION = 1e-10


@dataclass(frozen=True, eq=False, kw_only=True)
class JackknifeFit(LinearFit):
    #: P and Q.
    full: Projection
    controls: Projection
    #: A times each endogenous regressor, and last times y.
    predicted: Floats
    #: The first stages' residuals.
    unexplained: Floats

    @property
    def instruments(self) -> Floats:
        return self.predicted[:, :-1]

    @property
    def n_instruments(self) -> int:
        return self.full.rank - self.controls.rank

    def with_unequal_effects(self) -> JackknifeFit:
        """Add to each row's score what its noise does through the other rows' instruments.

        That is A'e times its first-stage residual, where e is y less the effect of d.
        """
        sample = self.sample
        k = self.instruments.shape[1]
        errors = (sample.y - self.params[:k] @ np.array(_endog_as_given(self.equation)))[:, None]
        by_controls = self.controls.residuals(self.controls.left_out(errors))
        by_all = self.full.residuals(self.full.left_out(errors))
        moments = weighted(self.unexplained, weighted((by_controls - by_all)[:, 0], sample.weights))
        further = times(moments, self.scores.mapping[-k:])
        plain = {field.name: getattr(self.scores, field.name) for field in fields(LinearScores)}
        return replace(self, scores=_UnequalScores(**plain, further=further))


@dataclass(frozen=True, eq=False, kw_only=True)
class _UnequalScores(LinearScores):
    #: What each row adds to its plain score.
    further: Floats

    def totals(self, groups: Groups | None) -> Floats:
        return super().totals(groups) + (groups.sums(self.further) if groups else self.further)


def fit_jackknife(given: Sample, intercept: bool) -> JackknifeFit:
    """Drop the rows that the others cannot predict, and estimate on the rest."""
    given = predictable(given)
    equation, full = _equations(given, intercept)
    while (exact := full.fits_exactly()).any():
        given = predictable(without_exact_rows(given, equation.sample.rows[exact]))
        equation, full = _equations(given, intercept)
    ols = equation.regress(np.concatenate([equation.exogenous, equation.endogenous]))
    controls = Projection.of(equation, equation.exogenous, full.groups)
    _require_identification(equation, ols, full.rank - controls.rank)
    equation.warn_of_omitted(ols.omitted)

    # A prediction is the value less its leave-out error. The value cancels in the difference.
    unexplained = full.residuals_of_outcomes()
    predicted = controls.left_out(controls.residuals_of_outcomes())
    predicted -= full.left_out(unexplained)
    parts = _solve(equation, ols, controls, predicted[:, :-1])
    # The equation of the controls lacks the instruments, which a refit needs.
    parts["sample"] = equation.sample.assign("instruments", *equation.sample.columns("excluded"))
    return JackknifeFit(
        **parts, full=full, controls=controls, predicted=predicted, unexplained=unexplained[:, :-1]
    )


def _endog_as_given(equation: Equation) -> list[Floats]:
    """Return the endogenous regressors before anything is partialled out of them."""
    regressors = equation.encoding.expand(equation.sample.columns(*equation.roles))
    return regressors[: equation.endogenous.size]


def _equations(given: Sample, intercept: bool) -> tuple[Equation, Projection]:
    """Return the equation without the instruments, and the projection on everything."""
    # The instruments wait under another role, so that they lose the same rows as the equation.
    aside = given.assign("excluded", *given.columns("instruments")).assign("instruments")
    equation = Equation.of(aside, intercept=intercept)
    rows = equation.sample.assign("instruments", *equation.sample.columns("excluded"))
    with quiet():
        whole = Equation.of(with_judges_absorbed(rows), intercept=intercept)
    columns = np.concatenate([whole.exogenous, whole.instruments])
    return equation, Projection.of(whole, columns, left_out_groups(rows))


def with_judges_absorbed(sample: Sample) -> Sample:
    """Turn the categorical instruments into absorbed effects, so that no dummies are formed."""
    numeric = [c for c in sample.columns("instruments") if not isinstance(c, Factor)]
    judges = judges_of(sample)
    # The effects of courts add nothing to those of the judges within them.
    effects = [
        effect
        for effect in sample.factors("absorb")
        if not any(judge.nests_in(effect) for judge in judges)
    ]
    return sample.assign("absorb", *effects, *judges).assign("instruments", *numeric)


def _require_identification(equation: Equation, ols: Solution, n_instruments: int) -> None:
    lost = np.intersect1d(ols.omitted, equation.endogenous)
    if lost.size:
        reason = why_redundant(equation.partialled.vanishes(lost)[0], equation.sample)
        raise IdentificationError(
            f"No effect is identified for {listing(equation.names_of(lost))}: {reason}."
        )
    if n_instruments < equation.endogenous.size:
        names = listing(column.name for column in equation.sample.columns("excluded"))
        raise IdentificationError(
            "The equation is not identified: it has "
            f"{counted(equation.endogenous.size, 'endogenous regressor')}, and apart from the "
            f"controls, {names} give {counted(n_instruments, 'usable instrument')}. Add "
            "instruments with variation of their own."
        )


def _solve(
    equation: Equation, ols: Solution, controls: Projection, instruments: Floats
) -> dict[str, Any]:
    """Return the fields of the fit. The controls' slopes are those of y less the effect of d."""
    sample = equation.sample
    data = equation.partialled
    weights = equation.absorber.weights
    k = instruments.shape[1]
    endogenous = equation.endogenous
    # The instruments are not quite orthogonal to the controls, so they meet the columns as given.
    given = [*_endog_as_given(equation), sample.y]
    products = np.column_stack([cross(instruments, column, weights) for column in given])
    sizes = np.sqrt(np.diag(gram(instruments, weights)))
    endog_sizes = np.linalg.norm(data.triangle[:, endogenous], axis=0)
    correlations = products[:, :k] / np.outer(sizes, endog_sizes)
    all_vary = (sizes > data.floors[endogenous]).all()
    if not all_vary or np.linalg.svd(correlations)[1][-1] < _LEAST_CORRELATION:
        raise IdentificationError(
            "The equation is not identified: the other rows' instruments do not predict "
            f"{listing(equation.names_of(endogenous))}. Add instruments that do."
        )
    inverse = np.linalg.inv(products[:, :k])
    effects = inverse @ products[:, k]
    basis = data.triangle[:, controls.kept] @ controls.root
    slopes = controls.root @ (basis.T @ data.triangle[:, [*endogenous, -1]])
    coef = np.concatenate([slopes[:, k] - slopes[:, :k] @ effects, effects])
    # The coefficients' error is `response` times the moments of the instruments, after those of
    # an orthonormal basis of the controls.
    response = linalg.block_diag(controls.root, inverse)
    response[:-k, -k:] = -slopes[:, :k] @ inverse

    # The scores' design is that basis and the instruments, which `upper` makes orthonormal.
    design = np.empty((sample.n_rows, ols.kept.size), order="F")
    design[:, :-k] = times(controls.design, controls.root)
    design[:, -k:] = instruments
    upper = np.linalg.cholesky(gram(design, weights)).T
    solution = replace(ols, coef=coef, inverse_root=response @ upper.T)
    parts = equation.parts(solution, ols.kept, np.linalg.inv(upper))
    extremes = np.maximum(design.max(axis=0), -design.min(axis=0))
    return parts | {"scores": replace(parts["scores"], design=design, extremes=extremes)}
