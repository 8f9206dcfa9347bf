"""The part of a learner's error that a line could remove, and whether it moves an estimate.

An error may be too small to stand out in a learner's loss, and still bias an estimate by more than
its standard error. That shows when the estimate is formed again from corrected predictions.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skdid._core.regression.effects import absorber_of
from skdid._core.regression.identification import covariates_within
from skdid._data.designs.encoding import Encoding, narrow
from skdid._data.sample import Sample
from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import weighted
from skdid._linalg.least_squares import RANK_TOLERANCE, partial_out
from skdid._linalg.tall import cross, times
from skdid._utils.messages import quiet
from skdid._utils.typing import Bools, Floats, Ints

#: A bias of this many standard errors leaves a 95% interval a coverage of 83%.
_HARMFUL = 1.0
#: Two consistent estimates rarely differ by this many standard errors of their difference.
_BEYOND_CHANCE = 3.0
#: With fewer rows than this for each covariate, a line in them adds more noise than it removes.
_ROWS_PER_SLOPE = 20


class Estimated(NamedTuple):
    values: Floats
    #: The influence of each cluster, or else of each row, on each value.
    influence: Floats

    @classmethod
    def from_rows(cls, sample: Sample, values: Floats, influence: Floats) -> Estimated:
        return cls(values, sample.blocks.sums(influence) if sample.blocks else influence)


def corrected(
    sample: Sample, target: Floats, predictions: Sequence[Floats], rows: Bools | None = None
) -> Floats:
    """Predict every row by the best line, on `rows`, in some predictions and the covariates."""
    n_fitted = sample.n_rows if rows is None else int(rows.sum())
    covariates = narrow(covariates_within(sample, "covariates", n_fitted / _ROWS_PER_SLOPE))
    regressors = Encoding.learn(covariates).expand(covariates)
    weights = sample.weights if rows is None else weighted(1.0 * rows, sample.weights)
    with quiet():
        absorber = absorber_of(sample, weights)
    intercept = not absorber.factors
    data = partial_out([*regressors, target], absorber, intercept=intercept)
    k = int(intercept) + len(regressors)  # The target's position among the columns.
    solution = data.regress(np.arange(k), k)
    errors = data.combine(solution.residual_weights(k, k + 1))

    # A linear learner's predictions are nearly collinear with the covariates, so one regression on
    # both would need a slow QR. Take the covariates out of them first (Frisch, Waugh and Lovell).
    news = np.column_stack([own - own.mean() for own in predictions])
    rounding = [*(RANK_TOLERANCE * news.std(axis=0)), 0.0]
    absorber.sweep(news)
    design = data.columns(solution.kept)
    root = solution.inverse_root
    news -= times(design, root @ root.T @ cross(design, news, weights))
    rest = partial_out([*news.T, errors], Absorber([], weights), rounding=rounding)
    k = len(predictions)
    return target - rest.combine(rest.regress(np.arange(k), k).residual_weights(k, k + 1))


def moved(fitted: Estimated, other: Estimated) -> Ints:
    """Find the values that differ by a harmful amount, and by more than chance (Hausman, 1978)."""
    harmful = _HARMFUL * np.linalg.norm(fitted.influence, axis=0)
    by_chance = _BEYOND_CHANCE * np.linalg.norm(fitted.influence - other.influence, axis=0)
    rounding = 1e-8 * np.abs(fitted.values)
    limits = np.max([harmful, by_chance, rounding], axis=0)
    return np.flatnonzero(np.abs(fitted.values - other.values) > limits)
