"""What the held-out predictions say against the learners of an adjustment."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from skdid._core.adjustment.avoidable import Estimated, corrected, moved
from skdid._core.adjustment.means import Adjustment, estimate
from skdid._learning.judging import (
    NO_SECOND_MODEL,
    TUNE,
    Fault,
    Verdict,
    fault_of,
    warn_of_faults,
    worst,
)
from skdid._learning.parts import frozen_model
from skdid._utils.messages import listing, warn
from skdid._utils.pooling import is_partitioned
from skdid._utils.typing import Learner
from skdid.exceptions import LearnerWarning, ParameterError

_WRONG_WEIGHTS = (
    "The weights are then wrong, which can bias the estimate and make its standard error far too "
    "small."
)
_POOR_PREDICTIONS = "That costs precision, and biases the estimate unless the propensity is right."


def judge(adjustments: Sequence[Adjustment], *others: Verdict) -> None:
    """Warn of the faults of the propensity, of the outcome models, and of any other learners."""
    if is_partitioned():  # It has no learners, and nobody has the rows to judge by.
        return
    propensity = [propensity_fault(adjustment) for adjustment in adjustments]
    if adjustments[0].nuisance.knows_propensity and (fault := worst(propensity)):
        warn(
            f"The known propensity {fault.finding} {_WRONG_WEIGHTS} Check that it is each row's "
            "probability of that arm, among the rows in X. Or leave it at None, to estimate it.",
            LearnerWarning,
        )
        propensity = []
    outcomes = [fault for adjustment in adjustments for fault in outcome_faults(adjustment)]
    kind = adjustments[0].method.kind
    verdict = on_outcomes("outcome_model", outcomes, kind)
    if adjustments[0].nuisance.knows_propensity and not verdict.stands_alone:
        verdict = verdict._replace(consequence="That costs precision.")
    warn_of_faults(adjustments[0].sample, on_propensity(propensity, kind), verdict, *others)


def on_propensity(faults: Iterable[Fault | None], kind: str) -> Verdict:
    return Verdict("propensity_model", faults, _WRONG_WEIGHTS, stands_alone=kind == "ipw")


def on_outcomes(parameter: str, faults: Iterable[Fault | None], kind: str) -> Verdict:
    if kind == "regression":
        return Verdict(parameter, faults, NO_SECOND_MODEL, stands_alone=True)
    return Verdict(parameter, faults, _POOR_PREDICTIONS)


def propensity_fault(adjustment: Adjustment) -> Fault | None:
    nuisance = adjustment.nuisance
    comparison = adjustment.comparison
    is_given = nuisance.knows_propensity or not nuisance.is_builtin(nuisance.propensity)
    if adjustment.method.kind == "regression" or not is_given:
        return None
    name = f"the share of {comparison.names[1].removesuffix(' pre')} rows"
    predicted = nuisance.propensity.predictions[0]
    return fault_of(adjustment.sample, name, comparison.treated, predicted, is_propensity=True)


def outcome_faults(adjustment: Adjustment) -> Iterator[Fault | None]:
    yield from faults_of_predictions(adjustment)
    if improved := with_better_outcomes(adjustment):
        yield harmful_error(_difference(adjustment), _difference(improved))


def faults_of_predictions(adjustment: Adjustment) -> Iterator[Fault | None]:
    sample = adjustment.sample
    comparison = adjustment.comparison
    nuisance = adjustment.nuisance
    for cell in adjustment.learned_cells:
        emphasis = None
        if adjustment.method.kind == "wls":
            emphasis = comparison.balancing(nuisance.propensity.predictions.mean(axis=0))[0]
        name = f"{sample.name('y')!r} among the {comparison.names[cell]} rows"
        rows = comparison.cells.codes == cell
        predicted = nuisance.outcomes[cell].predictions[0]
        yield fault_of(sample, name, sample.y, predicted, rows, emphasis)


def with_better_outcomes(adjustment: Adjustment) -> Adjustment | None:
    """Correct the learners of the outcome, if their errors could bias a doubly robust estimate."""
    nuisance = adjustment.nuisance
    if not (adjustment.learned_cells and adjustment.is_orthogonal) or nuisance.knows_propensity:
        return None
    sample = adjustment.sample
    outcomes = list(nuisance.outcomes)
    for cell in adjustment.learned_cells:
        rows = adjustment.comparison.cells.codes == cell
        repeats = [corrected(sample, sample.y, [own], rows) for own in outcomes[cell].predictions]
        outcomes[cell] = replace(outcomes[cell], predictions=np.array(repeats))
    return replace(adjustment, nuisance=replace(nuisance, outcomes=outcomes))


def harmful_error(fitted: Estimated, improved: Estimated) -> Fault | None:
    """Better outcome models move an estimate only if the propensity is off too."""
    if not moved(fitted, improved).size:
        return None
    shift = abs(improved.values[0] - fitted.values[0])
    return Fault(
        "has an error that the propensity does not make up for: the best line in its predictions "
        f"and the covariates would move the estimate by {shift:.2g}.",
        TUNE,
    )


def _difference(adjustment: Adjustment) -> Estimated:
    """Estimate the difference between two cells, or that in differences among four."""
    signs = [-1.0, 1.0] if adjustment.comparison.cells.size == 2 else [1.0, -1.0, -1.0, 1.0]
    values, scores = estimate([adjustment], np.array([signs]))
    return Estimated.from_rows(adjustment.sample, values, scores.values)


def check_frozen_outcomes(
    adjustments: Sequence[Adjustment], parameter: str, model: Learner, mend: str
) -> None:
    """A frozen model predicts the same in every cell, so only the weights tell the cells apart."""
    names = [own.comparison.names[cell] for own in adjustments for cell in own.learned_cells]
    if len(names) < 2 or not _shares_a_frozen_model(model):
        return
    problem = f"A frozen {parameter} predicts one thing, but stands for each of {listing(names)}"
    if adjustments[0].method.kind == "regression":
        raise ParameterError(f"{problem}, so their predictions cannot differ. {mend}")
    if not adjustments[0].nuisance.knows_propensity:
        warn(
            f"{problem}. The estimate then rests on the propensity model alone, and its standard "
            f"error omits that model's noise. {mend}",
            LearnerWarning,
        )


def _shares_a_frozen_model(model: Learner) -> bool:
    """Say whether this learner, or dict of learners by arm, gives two arms one frozen model."""
    if not isinstance(model, Mapping):
        return frozen_model(model) is not None
    frozen = [own for own in map(frozen_model, model.values()) if own is not None]
    return len(set(map(id, frozen))) < len(frozen)
