"""What the held-out predictions say against the learners of a partially linear model."""

from __future__ import annotations

import numpy as np

from skdid._core.identification import judging_covariates
from skdid._core.tuning import fault_net_of_effects
from skdid._data.design import Encoding, narrow
from skdid._learning.builtin import is_builtin
from skdid._learning.judging import TUNE, Fault, Verdict, warn_of_faults, worst
from skdid._linalg.groups import weighted
from skdid._linalg.least_squares import partial_out
from skdid._linalg.tall import sum_of_squares, times
from skdid._utils.typing import Floats
from skdid.exceptions import IdentificationError
from skdid.treatment._partially_linear.fit import TARGETS, PartialFit, regress_residuals

_CONSEQUENCES = {
    "y": "That costs precision, and biases the estimate unless the other models are right.",
    "treatment": (
        "Its error passes for variation in the treatment, which shrinks the estimate towards zero "
        "or leaves it confounded."
    ),
    "instruments": "Its error passes for variation in the instrument, which can bias the estimate.",
}
#: A bias of this many standard errors leaves a 95% interval a coverage of 83%.
_HARMFUL_SHIFT = 1.0
#: A harmless error shifts the estimate too, but rarely by this many times the usual amount.
_BEYOND_CHANCE = 2.5


def judge(fit: PartialFit) -> None:
    """Warn of each learner's worst fault."""
    roles = [role for role in TARGETS for _ in fit.encodings[role].names]
    names = [name for role in TARGETS for name in fit.encodings[role].names]
    faults: dict[str, list[Fault | None]] = {role: [] for role in TARGETS}
    for position, (role, name) in enumerate(zip(roles, names, strict=True)):
        learned = fit.learned[position]
        if is_builtin(learned.models[0][0]):
            continue
        target = fit.targets[position]
        fault = fault_net_of_effects(fit.sample, name, target, learned.predictions[0])
        if role != "y" and (fault is None or fault.is_mild):
            fault = worst([fault, _harmful_error(fit, position, name)])
        faults[role].append(fault)
    warn_of_faults(*(Verdict(TARGETS[role], faults[role], _CONSEQUENCES[role]) for role in TARGETS))


def _harmful_error(fit: PartialFit, position: int, name: str) -> Fault | None:
    """Take the avoidable error out of one column's predictions, and see if the estimate moves.

    A forest's noise may be too small to show in its loss, and still shrink the estimate by a tenth.
    """
    first = fit.repeats[0]
    predictions = [learned.predictions[0] for learned in fit.learned]
    errors, avoidable = _split_errors(fit, fit.targets[position], predictions[position])
    predictions[position] = predictions[position] + avoidable
    try:
        improved = regress_residuals(fit.targets, predictions, fit.absorber, fit.encodings)
    except IdentificationError:  # The learner had no error but the avoidable one.
        return None
    weights = fit.sample.weights
    excess = sum_of_squares(avoidable, weights) / sum_of_squares(errors - avoidable, weights)
    scores = weighted(times(first.projected, first.bread), weighted(first.errors, weights))
    stderr = np.linalg.norm(fit.blocks.sums(scores) if fit.blocks else scores, axis=0)
    # As in Hausman's (1978) test, the gap between two consistent estimates has the excess variance.
    limits = stderr * max(_HARMFUL_SHIFT, _BEYOND_CHANCE * np.sqrt(excess))
    shifted = np.flatnonzero(np.abs(improved.coef - first.coef) > limits)
    if fit.exact or not shifted.size:
        return None
    term = shifted[0]
    return Fault(
        f"has an error that matters: its squared error for {name!r} is {excess:.0%} above that of "
        f"a line in its predictions and the covariates, with which the effect of "
        f"{fit.names[term]!r} would be {improved.coef[term]:.3g}, not {first.coef[term]:.3g}.",
        TUNE,
    )


def _split_errors(fit: PartialFit, target: Floats, predicted: Floats) -> tuple[Floats, Floats]:
    """Return the errors net of the effects, and their fit on the predictions and covariates."""
    columns = narrow(judging_covariates(fit.sample, "covariates"))
    regressors = [*Encoding.learn(columns).expand(columns), predicted]
    errors = (target - predicted)[:, None]
    fit.absorber.sweep(errors)
    intercept = not fit.absorber.factors
    data = partial_out([*regressors, errors[:, 0]], fit.absorber, intercept=intercept)
    last = intercept + len(regressors)
    rest = data.combine(data.regress(np.arange(last), last).residual_weights(last, last + 1))
    return errors[:, 0], errors[:, 0] - rest
