"""What users inspect after an adjustment: predictions, losses, overlap and balance."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from skdid._core.adjustment.balance import balance_table
from skdid._core.adjustment.means import Adjustment
from skdid._core.adjustment.nuisance import Comparison, clipped
from skdid._learning.crossfit import flattened
from skdid._learning.losses import log_losses
from skdid._linalg.groups import weighted
from skdid._linalg.tall import sum_over_blocks
from skdid._utils.messages import counted, note, warn
from skdid._utils.pooling import count, is_partitioned, pooled
from skdid._utils.threads import row_blocks
from skdid._utils.typing import Floats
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
    # Regression needs no weights, so only treated rows without any like controls matter to it.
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
    # Kish's effective sample size.
    sizes = pooled(cells.sums(weights)) ** 2 / pooled(cells.sums(weights, weights))
    outcomes = {
        name: sample.by_input_row(_over_repeats(learned.predictions))
        for name, learned in zip(names, nuisance.outcomes, strict=True)
    }
    outcome_models = {
        name: flattened(learned.models)
        for name, learned in zip(names, nuisance.outcomes, strict=True)
    }
    loss_names = ["propensity log loss", *(f"{name} mean squared error" for name in names)]
    folds = [column.values for column in sample.numerics("folds")]
    return {
        "propensity_models_": flattened(nuisance.propensity.models),
        "outcome_models_": outcome_models,
        "propensity_": sample.by_input_row(used),
        "outcome_predictions_": None if is_partitioned() else pd.DataFrame(outcomes, copy=False),
        "folds_": sample.by_input_row(np.transpose(folds)) if folds else None,
        "losses_": pd.Series(losses, loss_names),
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
        # The log loss counts on all rows, and each squared error on its own cell's.
        scopes = np.vstack([np.ones(y.size), codes == np.arange(comparison.cells.size)[:, None]])
        if sample.weights is not None:
            scopes *= sample.weights[rows]
        return np.einsum("kri,ki->k", losses, scopes) / len(propensity), scopes.sum(axis=1)

    return np.divide(*pooled(sum_over_blocks(terms, sample.n_rows, 1)))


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
