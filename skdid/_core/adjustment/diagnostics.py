"""What users inspect after an adjustment: predictions, losses, overlap and balance."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from skdid._core.adjustment.means import Adjustment
from skdid._core.adjustment.nuisance import ROLES, Comparison, clipped
from skdid._data.columns import Column, Numeric
from skdid._data.sample import Sample
from skdid._learning.crossfit import flattened
from skdid._learning.losses import log_losses
from skdid._linalg.groups import Groups, dense, weighted
from skdid._linalg.least_squares import centred_block
from skdid._linalg.tall import cross, sum_over_blocks
from skdid._utils.messages import counted, note, warn
from skdid._utils.pooling import count, is_partitioned, pooled, settled
from skdid._utils.threads import row_blocks
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import OverlapWarning

#: Without clipping, a propensity this near a bound is still reported.
_EXTREME = 1e-3


def describe(adjustment: Adjustment) -> dict[str, Any]:
    """Return the fitted attributes, and warn of poor overlap."""
    sample = adjustment.sample
    comparison = adjustment.comparison
    nuisance = adjustment.nuisance
    cells = comparison.cells
    raw = nuisance.propensity.predictions
    names = list(comparison.names)
    if adjustment.method.kind != "regression" or count(comparison.counted() & (raw > 1 - _EXTREME)):
        _warn_of_overlap(comparison, raw)
    used = clipped(raw, comparison.clip, comparison.on_treated)
    n_clipped = count(comparison.counted() & (used != raw).any(axis=0))
    losses = _losses(adjustment, used)
    used = _over_repeats(used)
    balance = np.empty(sample.n_rows)
    for rows in row_blocks(sample.n_rows, 2**15):
        balance[rows] = comparison.balancing(used[rows].clip(1e-12, 1 - 1e-12), rows)[0]
    table = balance_table(sample, comparison.treated, balance, comparison.on_treated)
    weights = weighted(balance, sample.weights)
    sizes = pooled(cells.sums(weights)) ** 2 / pooled(cells.sums(weights, weights))
    outcomes = {
        name: sample.by_input_row(_over_repeats(learned.predictions))
        for name, learned in zip(names, nuisance.outcomes, strict=True)
    }
    folds = [column.values for column in sample.numerics("folds")]
    return {
        "propensity_models_": flattened(nuisance.propensity.models),
        "outcome_models_": {
            n: flattened(x.models) for n, x in zip(names, nuisance.outcomes, strict=True)
        },
        "propensity_": sample.by_input_row(used),
        "outcome_predictions_": None if is_partitioned() else pd.DataFrame(outcomes, copy=False),
        "folds_": sample.by_input_row(np.transpose(folds)) if folds else None,
        "losses_": pd.Series(
            losses, ["propensity log loss", *(f"{n} mean squared error" for n in names)]
        ),
        "n_clipped_": n_clipped,
        "effective_sample_size_": pd.Series(sizes, names),
        "balance_": table,
    }


def describe_trimming(adjustment: Adjustment) -> dict[str, Any]:
    """Count the rows that were trimmed, if any could be. The user asked, so it is no warning."""
    comparison = adjustment.comparison
    if comparison.trim is None:
        return {}
    n_trimmed = comparison.n_trimmed
    if n_trimmed and comparison.on_treated:
        note(f"Trimmed {counted(n_trimmed, 'control')} with a propensity above 1 - trim.")
    elif n_trimmed:
        note(
            f"Trimmed {counted(n_trimmed, 'row')} with a propensity within trim of 0 or 1. The "
            "effect is that on the other rows."
        )
    warn_of_unmatched(comparison.count_unmatched(adjustment.nuisance.propensity))
    return {"n_trimmed_": n_trimmed}


def warn_of_unmatched(n_treated: int) -> None:
    if n_treated:
        warn(
            f"trim took away the controls that are like {n_treated:,} of the treated. The weights "
            "no longer balance those, so the estimate is biased unless an outcome model is right "
            "there. Set trim=None, or leave such treated rows out of X too.",
            OverlapWarning,
        )


def _over_repeats(predictions: Floats) -> Floats:
    return predictions[0] if len(predictions) == 1 else predictions.mean(axis=0)


def _losses(adjustment: Adjustment, propensity: Floats) -> Floats:
    """Return the propensity's log loss, and each cell's mean squared error."""
    sample = adjustment.sample
    comparison = adjustment.comparison
    nuisance = adjustment.nuisance

    def terms(rows: slice) -> tuple[Floats, Floats]:
        y = sample.y[rows]
        codes = comparison.cells.codes[rows]
        losses = [log_losses(comparison.treated[rows], propensity[:, rows])]
        losses += [np.square(y - learned.predictions[:, rows]) for learned in nuisance.outcomes]
        scopes = np.vstack([np.ones(y.size), codes == np.arange(comparison.cells.size)[:, None]])
        scopes *= 1 if sample.weights is None else sample.weights[rows]
        return np.einsum("kri,ki->k", losses, scopes) / len(propensity), scopes.sum(axis=1)

    return np.divide(*pooled(sum_over_blocks(terms, sample.n_rows, 1)))


def balance_table(
    sample: Sample, treated: Bools, balance: Floats, on_treated: bool
) -> pd.DataFrame:
    """Compare the arms' covariate means, before and after weighting.

    Both differences are divided by one standard deviation from before weighting: that of the
    treated for an effect on them, and else the root of the arms' mean variance.
    """
    weights = sample.weights, weighted(balance, sample.weights)
    columns_used = list({column.name: column for column in sample.columns(*ROLES)}.values())
    numbers = [column.values for column in columns_used if isinstance(column, Numeric)]
    numeric = iter(_numeric_moments(sample, numbers, treated, weights[1]))

    def moments(column: Column) -> tuple[list[str], Floats, Floats]:
        if isinstance(column, Numeric):
            mean, variance = next(numeric)
            return [column.name], mean, variance
        arms = Groups((~treated).astype(np.intp), 2)
        shares = pooled(np.hstack([dense(column.table(arms, w)) for w in weights]))
        shares /= shares.sum(axis=0)
        return [f"{column.name}={level}" for level in column.levels], shares, shares * (1 - shares)

    found = list(map(moments, columns_used))
    means, variances = (np.vstack([np.empty((0, 4)), *(part[i] for part in found)]) for i in (1, 2))
    common = variances[:, :2].mean(axis=1)
    variance = np.where(variances[:, 0] > 0, variances[:, 0], common) if on_treated else common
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
    return pd.DataFrame(
        columns, pd.Index([name for part in found for name in part[0]], name="covariate")
    )


def _numeric_moments(
    sample: Sample, columns: list[Floats], treated: Bools, balanced: Floats
) -> Iterable[Any]:
    """Give each numeric covariate's means and variances: by arm, before and after weighting."""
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


def _warn_of_overlap(comparison: Comparison, propensity: Floats) -> None:
    bound = comparison.clip or _EXTREME
    kept = comparison.counted()
    n_high = count(kept & (propensity > 1 - bound).any(axis=0))
    n_low = 0 if comparison.on_treated else count(kept & (propensity < bound).any(axis=0))
    n_rows = pooled(propensity.shape[1])
    if n_high or n_low:
        low = "" if comparison.on_treated else f" and {n_low:,} below {bound:g}"
        clipped = "They were clipped" if comparison.clip else "None was clipped"
        warn(
            f"Poor overlap: of {counted(n_rows, 'row')}, {n_high:,} have a propensity "
            f"above {1 - bound:g}{low}. {clipped}, "
            "and the estimate there leans on extrapolation or on a few heavy weights. Consider "
            "restricting the sample to where both arms occur.",
            OverlapWarning,
        )
