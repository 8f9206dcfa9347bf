"""The held-out losses of a learned first stage and of a model of the error's variance."""

from collections.abc import Sequence

import numpy as np

from skdid._core.regression.effects import absorber_of
from skdid._data.designs.encoding import Encoding
from skdid._data.sample import Sample
from skdid._learning.losses import mean_loss, squared_errors
from skdid._linalg.least_squares import partial_out
from skdid._utils.typing import Floats

#: No row's fitted variance is taken to be below this share of the mean.
VARIANCE_FLOOR = 0.05


def linear_first_stage_loss(rows: Sample, targets: Sequence[Floats], n_trained: int) -> float:
    """Estimate what a linear first stage that was fitted on `n_trained` rows loses on new ones.

    A fit without learners keeps no first stage. With k slopes, that loss is the error's variance
    times 1 + k / n_trained, and a regression on these rows gives the variance.
    """
    columns = rows.columns("covariates", "instruments")
    design = Encoding.learn(columns).expand(columns)
    absorber = absorber_of(rows, rows.weights)
    intercept = not absorber.factors
    data = partial_out([*design, *targets], absorber, intercept=intercept)
    n_regressors = intercept + len(design)
    n_columns = n_regressors + len(targets)
    residuals = []
    for target in range(n_regressors, n_columns):
        solution = data.regress(np.arange(n_regressors), target)
        residuals.append(data.combine(solution.residual_weights(target, n_columns)))
    k = solution.kept.size  # The same regressors are kept for every target.
    degrees_of_freedom_correction = rows.n_rows / max(rows.n_rows - k, 1)
    factor = degrees_of_freedom_correction * (1 + k / n_trained)
    return factor * mean_loss(rows, squared_errors(np.column_stack(residuals), targets))


def variance_loss(squares: Floats, variances: Floats, weights: Floats | None) -> float:
    """Return the normal likelihood's loss, on the scale of a variance, over that of a constant.

    It ignores the scales of both arguments, so it does not reward an estimate for small residuals.
    """
    variances = np.maximum(variances, VARIANCE_FLOOR)
    fitted = np.average(squares / variances, weights=weights)
    geometric_mean = np.exp(np.average(np.log(variances), weights=weights))
    return float(fitted * geometric_mean / np.average(squares, weights=weights))
