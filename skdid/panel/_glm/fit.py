"""A likelihood's maximum, by iteratively reweighted least squares."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from skdid._core.regression.linear import LinearFit, least_squares
from skdid._data.columns import Numeric
from skdid._data.sample import Sample
from skdid._linalg.groups import weighted
from skdid._linalg.tall import dot, sum_of_squares
from skdid._utils.messages import quiet
from skdid._utils.threads import MIN_ROWS
from skdid._utils.typing import Bools, Floats
from skdid.inference._covariances.moments import Moments
from skdid.inference._covariances.scores import LinearScores
from skdid.inference._fit import Fit
from skdid.panel._glm.likelihoods import Likelihood, Point, offset_of
from skdid.panel._glm.quick_steps import QuickSteps
from skdid.panel._glm.rows import informative_rows, without_separated
from skdid.panel._glm.separation import separated

#: The scores are those of the last step's start, so this is the relative error of standard errors.
_TOLERANCE = 1e-8
#: That bounds the step's weighted mean square. This bounds it in rows of little weight too.
_ROW_TOLERANCE = 1e-4
#: If no working error exceeds this, the fit is exact.
_EXACT_FIT = 1e-9
#: A fit that takes more steps is a hard one, and gets regressions.
_MOST_QUICK_STEPS = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodScores(LinearScores):
    """The scores of the last least squares step, which are those of the likelihood."""

    skew_of_link: Floats | float
    #: Whether the inverse information gets fixest's factor.
    has_factor: bool

    def moments_of(self, contrast: Floats, errors: Moments) -> Moments:
        """The logarithm of a mean is less skewed than the mean, as far as a 5% test feels it."""
        loadings = self.loadings_of(contrast[:, None])[:, 0]
        second, third = errors.of_sum(loadings, self.weights)
        bend = dot(np.square(loadings) * self.skew_of_link, weighted(loadings, self.weights))
        return Moments(second, third - 4 / 3 * errors.second**2 * bend)

    @property
    def model_factor(self) -> float:
        return (self.n_obs - 1) / (self.n_obs - self.n_parameters()) if self.has_factor else 1.0

    def model_based(self) -> Floats:
        """Invert the information, at a dispersion of one."""
        return self.unit_covariance * self.model_factor


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodFit(Fit):
    scores: LikelihoodScores
    likelihood: Likelihood
    point: Point
    #: The last step, whose fitted values are the index less the offset.
    working: LinearFit
    #: The sample, before any of its rows were dropped.
    given: Sample
    has_separated: bool
    is_corrected: bool = False

    @property
    def working_weights(self) -> Floats | None:
        return self.working.scores.weights


class Ascent(NamedTuple):
    """Where Newton's steps ended: at the maximum, or at `max_iter`."""

    point: Point
    working: LinearFit
    n_iter: int
    converged: bool


class Separation(Exception):
    """Newton's steps have found separated rows, and so have no end."""

    def __init__(self, rows: Bools) -> None:
        self.rows = rows


def fit_likelihood(
    given: Sample, kind: type[Likelihood], intercept: bool, max_iter: int
) -> LikelihoodFit:
    """Drop the rows that would be fitted exactly, and maximise the likelihood of the others."""
    sample = given
    while True:
        likelihood = kind(informative_rows(sample, kind.limits))
        try:
            ascent = ascend(likelihood, likelihood.start(intercept), intercept, max_iter)
            break
        except Separation as separation:
            rows = separation.rows
        sample = without_separated(likelihood.sample, rows)
    working = ascent.working
    working.equation.warn_of_omitted(working.solution.omitted)
    return fit_at(ascent, likelihood, given, has_separated=sample is not given)


def ascend(likelihood: Likelihood, point: Point, intercept: bool, max_iter: int) -> Ascent:
    """Take Newton's steps, and search for separated rows whenever there are new suspects."""
    sample = likelihood.sample
    cleared = np.zeros(sample.n_rows, dtype=bool)
    quick = QuickSteps(sample) if intercept and sample.n_rows >= MIN_ROWS else None
    n_iter = 0
    while True:
        n_iter += 1
        information = weighted(point.curvatures, sample.weights)
        is_early = n_iter < min(max_iter, _MOST_QUICK_STEPS)
        step = quick(point.errors, information) if quick and is_early else None
        working = None
        if step is None:
            quick = None
            working = regress(sample, information, point.index + point.errors, intercept)
            step = point.errors - working.scores.residuals

        suspects = likelihood.suspects(point, step)
        if suspects is not None and (suspects & ~cleared).any():
            if (rows := separated(sample, suspects, intercept)).any():
                raise Separation(rows)
            cleared = suspects

        size = np.sqrt(sum_of_squares(step, information) / information.sum())
        if working is not None:
            converged = size < _TOLERANCE and likelihood.longest(point, step) < _ROW_TOLERANCE
            if converged or n_iter == max_iter:
                return Ascent(point, working, n_iter, bool(converged))
        if size**2 < 2 * _TOLERANCE:  # The next step is about its square, and may be the last.
            quick = None
        point = likelihood.climb(point, step)


def regress(sample: Sample, information: Floats, outcome: Floats, intercept: bool) -> LinearFit:
    """Regress an outcome less the offset, with the information as weights."""
    if sample.has("offset"):
        outcome = outcome - offset_of(sample)
    rows = sample.assign("y", Numeric(sample.name("y"), outcome))
    with quiet():
        return least_squares(
            rows.assign("sample_weight", Numeric("", information)), intercept=intercept
        )


def fit_at(
    ascent: Ascent, likelihood: Likelihood, given: Sample, has_separated: bool
) -> LikelihoodFit:
    point = ascent.point
    working = ascent.working
    scores = LikelihoodScores(
        **{field.name: getattr(working.scores, field.name) for field in fields(LinearScores)},
        skew_of_link=likelihood.skew_of_link(point),
        has_factor=likelihood.has_fixest_factor,
    )
    advice = "Raise max_iter, or look for outliers in the covariates."
    return LikelihoodFit(
        sample=likelihood.sample,
        names=working.names,
        n_coef=working.n_coef,
        params=working.params,
        contexts=working.contexts,
        scores=scores,
        fits_exactly=bool(np.abs(point.errors).max() < _EXACT_FIT),
        why_not_converged="" if ascent.converged else advice,
        attributes={"n_iter_": ascent.n_iter, **likelihood.statistics(point)},
        likelihood=likelihood,
        point=point,
        working=working,
        given=given,
        has_separated=has_separated,
    )
