"""The bias that noisy fixed effects give a logit or probit (Fernández-Val and Weidner, 2016).

With l the log-likelihood of a row, H the information on a level's effect and V that effect's
variance, the row's score has the mean

    w² E[l' l''] / H + w E[l'''] V / 2

once the effect is estimated, summed over the row's levels. The bias of any smooth statistic follows
from regressing those means on the design. Without weights, this is the paper's formula.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from skdid._data.columns import Factor, Numeric
from skdid._data.sample import Sample
from skdid._linalg.groups import reciprocal, weighted
from skdid._utils.messages import warn
from skdid._utils.typing import Floats
from skdid.exceptions import InferenceWarning
from skdid.panel._glm.fit import LikelihoodFit, ascend, fit_at, regress
from skdid.panel._glm.links import BinaryLink

#: A bias of so many standard errors brings the size of a 5% test to 7.5%.
_TOLERATED_BIAS = 0.46
#: With at most so many rows to a level, the bias is over a tenth of a slope.
_FEW_ROWS = 10
_FEW_ROWS_IF_CORRECTED = 3
#: With T rows to a level, the correction leaves up to this much of the bias, over T.
_LEFT_OVER = 0.8


@dataclass(frozen=True, eq=False)
class EffectNoise:
    """What the noise of the estimated effects does in each row."""

    #: The row's expected information, without its weight.
    information: Floats
    #: The mean of its weighted score.
    score_means: Floats
    #: The variance that the effects give its index.
    variances: Floats

    @classmethod
    def of(cls, fit: LikelihoodFit) -> EffectNoise:
        link = cast(BinaryLink, fit.likelihood.link)
        index = fit.point.index
        weights = fit.sample.weights
        # These are the density over the chance of a one, and over that of a zero.
        of_one = link.log_chance(index).slope
        of_zero = link.log_chance(-index).slope
        information = np.maximum(of_one * of_zero, 1e-100)
        bend = link.log_density_slope(index)
        with_slope = information * (bend - of_one + of_zero)  # E[l' l''], which is 0 in a logit.
        half_third = -(with_slope + information * bend / 2)  # E[l'''] / 2.

        inverses, variances = np.zeros((2, index.size))
        weighted_information = weighted(information, weights)
        for factor in finest_effects(fit.sample):
            inverse = reciprocal(factor.sums(weighted_information))
            inverses += factor.spread(inverse)
            variances += factor.spread(factor.sums(weighted_information, weights) * inverse**2)
        means = weighted(with_slope, weights) * inverses + half_third * variances
        return cls(information, weighted(means, weights), variances)


def finest_effects(sample: Sample) -> list[Factor]:
    """Leave out each effect that another one contains, as units do their states."""
    kept: list[Factor] = []
    for factor in sorted(sample.factors("absorb"), key=lambda factor: -factor.size):
        if not any(finer.nests_in(factor) for finer in kept):
            kept.append(factor)
    return kept


def corrected(fit: LikelihoodFit, max_iter: int) -> LikelihoodFit:
    """Take the bias off the slopes. Then fit the effects anew, and take the scores there."""
    sample = fit.sample
    noise = EffectNoise.of(fit)
    expected = weighted(noise.information, sample.weights)
    shifts = noise.score_means / expected
    slopes = regress(sample, expected, fit.point.index - shifts, intercept=True).params

    encoding = fit.working.equation.encoding
    columns = sample.columns("covariates")
    change = encoding.combine(columns, slopes - fit.params, sample.n_rows)
    # The index so far has the wrong slopes, so Newton's steps start from it with the right ones.
    offset = encoding.combine(columns, slopes, sample.n_rows)
    if sample.has("offset"):
        offset += sample.values("offset")
    effects_only = sample.assign("covariates").assign("offset", Numeric("offset", offset))
    likelihood = type(fit.likelihood)(effects_only)
    start = likelihood.at(fit.point.index + change - np.average(change, weights=sample.weights))
    ascent = ascend(likelihood, start, intercept=True, max_iter=max_iter)

    point = ascent.point
    working = regress(
        sample, weighted(point.curvatures, sample.weights), point.index, intercept=True
    )
    working = replace(working, scores=replace(working.scores, residuals=point.errors, passes={}))
    ascent = ascent._replace(working=working, n_iter=fit.attributes["n_iter_"])
    return replace(fit_at(ascent, fit.likelihood, fit.given, fit.has_separated), is_corrected=True)


def warn_of_bias(fit: LikelihoodFit, stderr: Floats) -> None:
    """Warn if the levels have few rows, or if the bias is large beside the standard errors."""
    factors = finest_effects(fit.sample)
    if not factors or not fit.n_coef or fit.why_not_converged:
        return
    rows_per_level = fit.sample.n_rows / factors[0].size
    has_few_rows = rows_per_level <= (_FEW_ROWS_IF_CORRECTED if fit.is_corrected else _FEW_ROWS)
    if not (has_few_rows or _is_large(fit, stderr, rows_per_level)):
        return
    start = f"With {rows_per_level:.1f} rows to a level of {factors[0].name!r}, the noise of"
    conditional = f"skdid.ConditionalLogit(group={factors[0].name!r}), which has no such bias"
    if fit.is_corrected:
        message = f"{start} the effects leaves a bias even after the correction. Use {conditional}."
    elif fit.sample.has("absorb_slopes"):
        message = f"{start} the effects biases the slopes away from zero. Absorb less."
    else:
        message = (
            f"{start} the effects biases the slopes away from zero, so their intervals may miss. "
            f"Use bias_correction=True, or {conditional}."
        )
    warn(message, InferenceWarning)


def _is_large(fit: LikelihoodFit, stderr: Floats, rows_per_level: float) -> bool:
    """Whatever the design, the slopes are too large by about one part in the rows to an effect."""
    bias = np.abs(fit.params) * fit.scores.absorber.quick_rank / fit.sample.n_rows
    if fit.is_corrected:  # What is left is of the next order.
        bias *= _LEFT_OVER / rows_per_level
    return bool((bias > _TOLERATED_BIAS * stderr)[fit.of_interest].any())
