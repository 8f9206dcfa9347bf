"""One effect of a fit, as a moment condition whose error the nuisance models hardly move."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skdid._core.adjustment.nuisance import clipped
from skdid._core.bases.adjusted import AdjustedFit, RatioFit
from skdid._linalg.tall import times
from skdid._utils.typing import Floats
from skdid.inference._fit import Fit
from skdid.treatment._partially_linear.fit import PartialFit


class Moment(NamedTuple):
    """At any value of the covariates, instrument * (outcome - dose * effect) has the mean zero."""

    instrument: Floats
    outcome: Floats
    dose: Floats


class Confounding(NamedTuple):
    """Values for each row, whose means multiply to the square of the largest possible bias.

    The first mean is the outcome's unexplained variance. The second is the mean square of the
    weights that turn outcomes into the effect (Chernozhukov et al., 2022).
    """

    outcome: Floats
    weights: Floats


def has_moments(fit: Fit) -> bool:
    two_cells = isinstance(fit, AdjustedFit) and fit.adjustments[0].comparison.cells.size == 2
    return two_cells or isinstance(fit, PartialFit)


def moments(fit: Fit, contrast: Floats) -> list[Moment]:
    """Return the condition of each repetition. A `PartialFit` must have one treatment."""
    if isinstance(fit, PartialFit):
        return [Moment(x.projected[:, 0], x.outcome, x.treatments[:, 0]) for x in fit.repeats]
    assert isinstance(fit, AdjustedFit)
    comparison = fit.adjustments[0].comparison
    kept = comparison.counted() * np.ones(fit.sample.n_rows)
    found = []
    for repeat in range(len(fit.adjustments[0].nuisance.propensity.models)):
        scores = _doubly_robust_scores(fit, repeat)
        if isinstance(fit, RatioFit):
            found.append(Moment(kept, *fit.contrasts[1:] @ scores))
        else:
            dose = 1.0 * comparison.treated if comparison.on_treated else kept
            found.append(Moment(kept, contrast @ fit.contrasts @ scores, dose))
    return found


def _doubly_robust_scores(fit: AdjustedFit, repeat: int) -> Floats:
    """Return, for each cell, each row's prediction plus its weighted residual."""
    found = []
    for adjustment in fit.adjustments:
        comparison = adjustment.comparison
        nuisance = adjustment.nuisance
        balance = comparison.balancing(nuisance.propensity.predictions[repeat])[0]
        for cell, learned in enumerate(nuisance.outcomes):
            predicted = learned.predictions[repeat]
            residuals = (comparison.cells.codes == cell) * (adjustment.sample.y - predicted)
            counted = comparison.treated if comparison.on_treated else 1
            found.append(counted * predicted + balance * residuals)
    return np.array(found)


def confounding(fit: Fit, contrast: Floats) -> Confounding:
    """Average the values over the repetitions. A row's distance from the mean is its influence."""
    if isinstance(fit, PartialFit):
        total = fit.sample.n_rows if fit.sample.weights is None else fit.sample.weights.sum()
        found = []
        for own in fit.repeats:
            squares = np.square(total * times(own.treatments, own.bread @ contrast))
            found.append((own.errors**2, 2 * total * (contrast @ own.bread @ contrast) - squares))
    else:
        assert isinstance(fit, AdjustedFit)
        repeats = range(len(fit.adjustments[0].nuisance.propensity.models))
        found = [_of_arms(fit, contrast @ fit.contrasts, repeat) for repeat in repeats]
    return Confounding(*np.mean(found, axis=0))


def _of_arms(fit: AdjustedFit, signs: Floats, repeat: int) -> tuple[Floats, Floats]:
    sample = fit.sample
    predicted, own, expected = np.zeros((3, sample.n_rows))
    for adjustment, pair in zip(fit.adjustments, signs.reshape(-1, 2), strict=True):
        comparison = adjustment.comparison
        nuisance = adjustment.nuisance
        p = clipped(nuisance.propensity.predictions[repeat], comparison.clip, comparison.on_treated)
        counted: Floats = comparison.counted() * np.ones(p.size)
        targets = [counted, counted]
        if comparison.on_treated:
            counted = 1.0 * comparison.treated
            # A control like this row would be trimmed, so it would have no weight.
            beyond = nuisance.propensity.predictions.mean(axis=0) > 1 - (comparison.trim or 0)
            targets = [np.where(beyond, 0, p), p]
        share = np.average(counted, weights=sample.weights)
        for cell, chance in enumerate((1 - p, p)):
            if cell or len(fit.adjustments) == 1:
                rows = comparison.cells.codes == cell
                weights = np.divide(targets[cell], chance, out=np.ones(p.size), where=chance > 0)
                weights /= share
                predicted += rows * nuisance.outcomes[cell].predictions[repeat]
                own += rows * (pair[cell] * weights) ** 2
                expected += counted / share * pair[cell] ** 2 * weights
    squares = 2 * expected - own
    if np.average(squares, weights=sample.weights) <= 0:  # The propensity model is far off.
        squares = own
    squares -= 2 * np.average(squares, weights=sample.weights) * (counted / share - 1)
    return (sample.y - predicted) ** 2, squares
