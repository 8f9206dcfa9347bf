"""What the held-out predictions say against the learners of a partially linear model."""

from __future__ import annotations

from skdid._core.adjustment.avoidable import Estimated, corrected, moved
from skdid._core.bases.tuning import fault_net_of_effects
from skdid._learning.builtin import is_builtin
from skdid._learning.judging import TUNE, Fault, Verdict, warn_of_faults, worst
from skdid._linalg.groups import weighted
from skdid._linalg.tall import times
from skdid.exceptions import IdentificationError
from skdid.treatment._partially_linear.fit import TARGETS, PartialFit, Residuals, regress_residuals

_CONSEQUENCES = {
    "y": "That costs precision, and biases the estimate unless the other models are right.",
    "treatment": (
        "Its error passes for variation in the treatment, which shrinks the estimate towards zero "
        "or leaves it confounded."
    ),
    "instruments": "Its error passes for variation in the instrument, which can bias the estimate.",
}


def judge(fit: PartialFit) -> None:
    """Warn of each learner's worst fault."""
    columns = fit.target_columns
    faults: dict[str, list[Fault | None]] = {role: [] for role in TARGETS}
    for (role, name), target, learned in zip(columns, fit.targets, fit.learned, strict=True):
        if not is_builtin(learned.models[0][0]):
            predicted = learned.predictions[0]
            faults[role].append(fault_net_of_effects(fit.sample, name, target, predicted))
    # The estimate is as good as the residuals that identify it.
    source = "instruments" if fit.sample.has("instruments") else "treatment"
    if faults[source]:
        fault = worst(faults[source])
        if fault is None or fault.is_mild:
            faults[source].append(_harmful_error(fit, source))
    verdicts = [Verdict(TARGETS[role], faults[role], _CONSEQUENCES[role]) for role in TARGETS]
    warn_of_faults(fit.sample, *verdicts)


def _harmful_error(fit: PartialFit, source: str) -> Fault | None:
    """Correct the predictions of all columns of one role, and see whether the estimate moves."""
    positions = [j for j, (role, _) in enumerate(fit.target_columns) if role == source]
    predictions = [learned.predictions[0] for learned in fit.learned]
    of_source = [predictions[position] for position in positions]
    for position in positions:
        predictions[position] = corrected(fit.sample, fit.targets[position], of_source)
    try:
        improved = regress_residuals(fit.targets, predictions, fit.absorber, fit.encodings)
    except IdentificationError:  # The line leaves nothing to compare with.
        return None
    fitted = fit.repeats[0]
    terms = moved(_estimated(fit, fitted), _estimated(fit, improved))
    if fit.fits_exactly or not terms.size:
        return None
    term = terms[0]
    return Fault(
        "has an error that matters: with the best line in its predictions and the covariates, the "
        f"effect of {fit.names[term]!r} would be {improved.coef[term]:.3g}, not "
        f"{fitted.coef[term]:.3g}.",
        TUNE,
    )


def _estimated(fit: PartialFit, residuals: Residuals) -> Estimated:
    loadings = times(residuals.projected, residuals.bread)
    errors = weighted(residuals.errors, fit.sample.weights)
    return Estimated.from_rows(fit.sample, residuals.coef, weighted(loadings, errors))
