"""Reading the priorities that are to be judged, or learning them without the rows they rank."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from skdid._data.frames.table import Table
from skdid._data.frames.vectors import as_vector, name_of
from skdid._data.resample import as_resamplable, take_rows
from skdid._data.values.parse import read_numbers
from skdid._learning.folds import DEFAULT_FOLDS, assign_folds
from skdid._learning.parts import is_effect_learner, is_estimator
from skdid._learning.refits import fit_wrapper, with_final
from skdid._learning.wrappers import layers
from skdid._utils.messages import listing, quiet, warn
from skdid._utils.typing import Data, Floats, Ints
from skdid.exceptions import LearnerWarning, ParameterError, SkdidError
from skdid.treatment._conditional.provenance import sources_of
from skdid.treatment._conditional.pseudo_outcomes import PseudoOutcomes
from skdid.treatment._conditional.scores import folds_for_other_rows


class Priorities(NamedTuple):
    """A priority for each of the estimator's rows, which is NaN where there is none."""

    values: Floats
    #: The rows of one fold got their priorities from one model. Those of fold -1 only taught it.
    fold: Ints


class Study(NamedTuple):
    """The user's data, and what the estimator made of it."""

    X: Data
    y: Data
    sample_weight: Data
    #: Of the one effect that is judged.
    pseudo: PseudoOutcomes
    #: The weight of each of the estimator's effects in that one.
    contrast: dict[str, float]
    #: The outcomes of all the estimator's rows, also of those that it trimmed.
    outcomes: Floats


def read_priorities(priority: Any, study: Study) -> Priorities:
    rows = study.pseudo.sample.rows
    if not is_estimator(priority):
        given = values = _as_numbers(priority, Table.of(study.X))
    elif hasattr(_learner_in(priority), "final_model_"):
        given = priority.predict(study.X)
        values = _combined(given, _learner_in(priority), study.contrast)
    else:
        return _cross_fitted(priority, study)
    _warn_if_in_sample(given, study)
    return Priorities(values[rows], np.zeros(rows.size, dtype=np.intp))


def _warn_if_in_sample(given: Floats, study: Study) -> None:
    sample = study.pseudo.sample
    sources = sources_of(given)
    mend = "pass an unfitted EffectLearner as priority, which is then cross-fitted in sequence."
    if len({source.seen for source in sources}) > 1:
        warn(
            "The priorities come from several models, as those of cross_val_predict do. If these "
            "were fitted on each other's rows, the tests reject several times too often. Instead, "
            f"{mend}",
            LearnerWarning,
        )
    elif np.array_equal(given[sample.rows], sample.y) or any(
        source.was_learnt_from(study.outcomes, sample) for source in sources
    ):
        warn(
            "The priorities were learnt from the outcomes that now judge them, so they follow "
            f"their noise, and all these results are far too good. Judge them on held-out rows; or "
            f"{mend}",
            LearnerWarning,
        )


def _as_numbers(priority: Any, table: Table) -> Floats:
    if np.ndim(priority) == 0:
        label = table.resolve(priority, "priority")
        return read_numbers(table.column(label, "priority"), table.name(label)).values
    return read_numbers(
        as_vector(priority, "priority", table), name_of(priority, "priority")
    ).values


def _learner_in(model: BaseEstimator) -> Any:
    try:
        return next(filter(is_effect_learner, layers(model)))
    except (ParameterError, StopIteration):
        raise ParameterError(
            f"priority is a column, values or an EffectLearner; got {type(model).__name__}, whose "
            "predict may not be an effect. Pass its predictions for rows that it was not fitted on."
        ) from None


def _combined(predicted: Floats, learner: Any, contrast: dict[str, float]) -> Floats:
    """Turn a learner's effects into the one that is judged."""
    if predicted.ndim == 1:
        return predicted
    if set(contrast) != set(learner.effect_names_):
        raise ParameterError(
            f"priority predicts {listing(learner.effect_names_)}, and the estimator has "
            f"{listing(contrast)}. Give both the same treatment and control."
        )
    return predicted @ [contrast[name] for name in learner.effect_names_]


def _cross_fitted(model: BaseEstimator, study: Study) -> Priorities:
    """Rank each fold by a model of the folds before it (Wager, 2024).

    If each were ranked by a model of all the others, any two folds would judge each other, and the
    noise that they share would count twice. A 5% test would then reject far too often.
    """
    sample = study.pseudo.sample
    if sample.kernel is not None:
        raise ParameterError(
            f"Folds cannot keep apart the rows whose errors {type(sample.kernel).__name__} takes "
            "as correlated. Name independent groups in cluster, or fit priority on other data."
        )
    if sample.blocks and sample.blocks.size < DEFAULT_FOLDS:
        raise ParameterError(
            f"Cross-fitting priority needs at least {DEFAULT_FOLDS} clusters, and "
            f"{sample.blocks.name!r} has {sample.blocks.size}. Fit priority on other data."
        )
    arms = np.sign(study.pseudo.slopes[0])
    fold = assign_folds(sample, DEFAULT_FOLDS, strata=arms).values("folds")
    table = Table.of(study.X)
    y = as_resamplable(study.y, "y", table)
    weights = as_resamplable(study.sample_weight, "sample_weight", table)
    values = np.full(sample.n_rows, np.nan)
    for judged in range(1, DEFAULT_FOLDS):
        earlier = sample.rows[fold < judged]
        copy = with_final(model, sample.seed, cov_type="none", **folds_for_other_rows(model))
        own_weights = None if weights is None else take_rows(weights, earlier)
        # However poor a ranking is, its test is valid, so doubts about these fits do not matter.
        with quiet():
            try:
                fit_wrapper(copy, take_rows(study.X, earlier), take_rows(y, earlier), own_weights)
            except SkdidError as error:
                raise type(error)(
                    f"To cross-fit priority, it was fitted to {judged} of {DEFAULT_FOLDS} folds, "
                    f"and that failed. {error}"
                ) from None
            predicted = copy.predict(take_rows(study.X, sample.rows[fold == judged]))
        values[fold == judged] = _combined(predicted, _learner_in(copy), study.contrast)
    return Priorities(values, fold - 1)
