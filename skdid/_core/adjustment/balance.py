"""The arms' covariate means, before and after weighting."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from skdid._core.adjustment.nuisance import ROLES
from skdid._data.columns import Factor, Numeric
from skdid._data.sample import Sample
from skdid._linalg.groups import Groups, dense, weighted
from skdid._linalg.least_squares import centred_block
from skdid._linalg.tall import cross, sum_over_blocks
from skdid._utils.pooling import pooled, settled
from skdid._utils.typing import Bools, Floats


def balance_table(
    sample: Sample, treated: Bools, balance: Floats, on_treated: bool
) -> pd.DataFrame:
    """Compare the arms' covariate means, before and after weighting by `balance`.

    Both differences are divided by one standard deviation from before weighting: that of the
    treated for an effect on them, and else the root of the arms' mean variance.
    """
    names, means, variances = _moments(sample, treated, weighted(balance, sample.weights))
    variance = variances[:, :2].mean(axis=1)
    if on_treated:
        variance = np.where(variances[:, 0] > 0, variances[:, 0], variance)
    gaps = means[:, ::2] - means[:, 1::2]
    with np.errstate(divide="ignore"):  # A covariate that the arm fixes is infinitely unbalanced.
        np.divide(gaps, np.sqrt(variance)[:, None], out=gaps, where=gaps != 0)
    columns = {
        "mean_treated": means[:, 0],
        "mean_untreated": means[:, 1],
        "std_difference": gaps[:, 0],
        "weighted_mean_treated": means[:, 2],
        "weighted_mean_untreated": means[:, 3],
        "weighted_std_difference": gaps[:, 1],
    }
    return pd.DataFrame(columns, pd.Index(names, name="covariate"))


def _moments(sample: Sample, treated: Bools, balanced: Floats) -> tuple[list[str], Floats, Floats]:
    """Return a name, four means and four variances for each covariate or level of a category.

    The four are those of the treated and the untreated, first plain and then balanced.
    """
    # A column that both models read counts once.
    columns = list({column.name: column for column in sample.columns(*ROLES)}.values())
    numbers = [column.values for column in columns if isinstance(column, Numeric)]
    of_numbers = _numeric_moments(sample, numbers, treated, balanced)
    names = []
    means = [np.empty((0, 4))]
    variances = [np.empty((0, 4))]
    for column in columns:
        if isinstance(column, Numeric):
            names.append(column.name)
            mean, variance = next(of_numbers)
        else:
            names += [f"{column.name}={level}" for level in column.levels]
            mean = _shares(sample, column, treated, balanced)
            variance = mean * (1 - mean)
        means.append(mean)
        variances.append(variance)
    return names, np.vstack(means), np.vstack(variances)


def _shares(sample: Sample, category: Factor, treated: Bools, balanced: Floats) -> Floats:
    arms = Groups((~treated).astype(np.intp), 2)
    tables = [dense(category.table(arms, weights)) for weights in (sample.weights, balanced)]
    totals = pooled(np.hstack(tables))
    return totals / totals.sum(axis=0)


def _numeric_moments(
    sample: Sample, columns: list[Floats], treated: Bools, balanced: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Give each numeric covariate's means and variances: by arm, before and after weighting."""
    # Any one row's values will do as origins: they keep the squares from losing digits.
    firsts = np.array([column[:1].max(initial=-np.inf) for column in columns])
    origins = settled(pooled(firsts, np.maximum))

    def terms(rows: slice) -> tuple[Floats, Floats]:
        arms = np.array([treated[rows], ~treated[rows]])
        plain = arms if sample.weights is None else arms * sample.weights[rows]
        weights = np.vstack([plain, arms * balanced[rows]]).T
        block = centred_block(columns, origins, rows, len(weights)).T
        return cross(block, weights), cross(np.square(block), weights)

    sums, squares = pooled(sum_over_blocks(terms, sample.n_rows, len(columns)))
    means = sums[1:] / sums[0]
    variances = squares[1:] / sums[0] - means**2
    variances[variances < 1e-11 * means**2] = 0  # This much is rounding error.
    return zip(means + origins[:, None], variances, strict=True)
