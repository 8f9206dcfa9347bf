"""The Poisson likelihood's maximum, by iteratively reweighted least squares."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy import special

from skdid._core.regression.linear import LinearFit, least_squares
from skdid._data.columns import Factor, Numeric
from skdid._data.sample import Sample
from skdid._linalg.groups import weighted
from skdid._linalg.tall import dot
from skdid._utils.messages import quiet
from skdid._utils.pooling import pooled
from skdid._utils.typing import Floats
from skdid.inference._covariances.moments import Moments
from skdid.inference._covariances.scores import LinearScores
from skdid.inference._fit import Fit
from skdid.panel._poisson.separation import estimable

#: The scores are those of the last step's start, so this is the relative error of standard errors.
_TOLERANCE = 1e-8
#: That bounds the step's weighted mean square. This bounds it in rows of little weight too.
_ROW_TOLERANCE = 1e-4
#: The least working weight, over y. An outlier's mean may be so small that y over it keeps no
#: digit.
_LEAST_RELATIVE_MEAN = 1e-9
#: If no relative error exceeds this, the fit is exact.
_EXACT_FIT = 1e-9
#: A longer step in the log mean is halved without a trial, since its exponential may overflow.
_LONGEST_STEP = 300
#: A loss of likelihood below this share of the information is rounding error.
_ROUNDING = 1e-13
_MAX_HALVINGS = 30


@dataclass(frozen=True, eq=False, kw_only=True)
class PoissonScores(LinearScores):
    """The scores of the last least squares step, which are w (y - mean) x."""

    def moments_of(self, contrast: Floats, errors: Moments) -> Moments:
        """The logarithm of a mean is less skewed than the mean, as far as a 5% test feels it."""
        loadings = self.loadings_of(contrast[:, None])[:, 0]
        second, third = errors.of_sum(loadings, self.weights)
        bend = pooled(dot(np.square(loadings), weighted(loadings, self.weights)))
        return Moments(second, third - 4 / 3 * errors.second**2 * bend)

    def model_based(self) -> Floats:
        """Invert the information, at a dispersion of one, with fixest's factor."""
        return self.unit_covariance * (self.n_obs - 1) / (self.n_obs - self.n_parameters())


@dataclass(frozen=True, eq=False, kw_only=True)
class PoissonFit(Fit):
    #: The last step, whose fitted values are the log means less the offset.
    working: LinearFit
    #: The sample, before any of its rows were dropped.
    given: Sample
    has_separated: bool

    @property
    def working_weights(self) -> Floats | None:
        return self.working.scores.weights


def offset_of(sample: Sample) -> Floats | float:
    return sample.values("offset") if sample.has("offset") else 0.0


def fit_poisson(given: Sample, intercept: bool, max_iter: int) -> PoissonFit:
    """Take Newton's steps, each of which is a weighted regression of a working outcome.

    The index is the log of the mean, with the offset.
    """
    sample, has_separated = estimable(given, intercept)
    y = sample.y
    offset = offset_of(sample)
    likelihood = _Likelihood(sample)
    mean = np.average(y, weights=sample.weights)
    index = np.zeros(y.size) + offset
    if intercept:
        index += np.log(mean / np.average(np.exp(index), weights=sample.weights))
    index, means = likelihood.with_best_effects(index, sample.factors("absorb"))
    floors = _LEAST_RELATIVE_MEAN * y
    for n_iter in range(1, max_iter + 1):  # noqa: B007
        variances = np.maximum(means, floors)
        information = weighted(variances, sample.weights)
        errors = (y - means) / variances
        rows = sample.assign("y", Numeric(sample.name("y"), index - offset + errors))
        with quiet():
            working = least_squares(
                rows.assign("sample_weight", Numeric("", information)), intercept=intercept
            )
        step = errors - working.scores.residuals
        size = np.sqrt(dot(information, np.square(step)) / information.sum())
        converged = size < _TOLERANCE and np.abs(step).max() < _ROW_TOLERANCE
        if converged:
            break
        index, means = likelihood.climb(index, means, step)
    working.equation.warn_of_omitted(working.solution.omitted)
    scores = {field.name: getattr(working.scores, field.name) for field in fields(LinearScores)}
    deviance = likelihood.deviance(means)
    null_deviance = deviance + 2 * likelihood.gain_over_a_constant(index, means, mean)
    advice = "Raise max_iter, or look for outliers in the covariates."
    return PoissonFit(
        sample=sample,
        names=working.names,
        n_coef=working.n_coef,
        params=working.params,
        contexts=working.contexts,
        scores=PoissonScores(**scores),
        fits_exactly=bool(np.abs(errors).max() < _EXACT_FIT),
        why_not_converged="" if converged else advice,
        attributes={
            "n_iter_": n_iter,
            "deviance_": deviance,
            "pseudo_r2_": 1 - deviance / null_deviance if np.ptp(y) else np.nan,
        },
        working=working,
        given=given,
        has_separated=has_separated,
    )


class _Likelihood:
    """The Poisson log-likelihood, sum of w (y index - mean), as a function of the index."""

    def __init__(self, sample: Sample) -> None:
        self.y = sample.y
        self.weights = sample.weights
        self.weighted_y = weighted(self.y, self.weights)
        self.totals = {factor: factor.sums(self.weighted_y) for factor in sample.factors("absorb")}
        #: The effect with most levels, if there is any. It is maximised anew after each step.
        self.largest = sorted(sample.factors("absorb"), key=lambda factor: factor.size)[-1:]

    def with_best_effects(self, index: Floats, factors: Sequence[Factor]) -> tuple[Floats, Floats]:
        """Maximise over each effect in turn, which has a closed form. Return the means too."""
        means = np.exp(index)
        for factor in factors:
            ratios = self.totals[factor] / factor.sums(means, self.weights)
            index = index + factor.spread(np.log(ratios))
            means = means * factor.spread(ratios)
        return index, np.maximum(means, 1e-300)

    def climb(self, index: Floats, means: Floats, step: Floats) -> tuple[Floats, Floats]:
        """Take Newton's step, or the longest half of it that does not lower the likelihood."""
        information = weighted(means, self.weights)
        for _ in range(_MAX_HALVINGS):
            if step.max() < _LONGEST_STEP:
                gain = dot(self.weighted_y, step) - dot(information, np.expm1(step))
                if gain >= -_ROUNDING * information.sum():
                    break
            step = step / 2
        return self.with_best_effects(index + step, self.largest)

    def gain_over_a_constant(self, index: Floats, means: Floats, mean: float) -> float:
        """Return the log-likelihood, less that of the same mean in every row."""
        excess = weighted(means - mean, self.weights).sum()
        return float(dot(self.weighted_y, index - np.log(mean)) - excess)

    def deviance(self, means: Floats) -> float:
        return 2 * float(weighted(special.kl_div(self.y, means), self.weights).sum())
