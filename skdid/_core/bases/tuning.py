"""What an estimator declares about its learners, so that scorers and searches can judge them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from skdid._core.regression.effects import absorber_of
from skdid._data.sample import Sample
from skdid._interface import HeldOutLoss
from skdid._learning.judging import Fault, fault_of
from skdid._learning.losses import squared_errors
from skdid._learning.refits import unfitted
from skdid._utils.messages import quiet, warn
from skdid._utils.typing import Data, Floats
from skdid.exceptions import LearnerWarning


class Tunable:
    """The defaults are those of an estimator without learners."""

    #: The learners that `score` can judge.
    _scored_learners: tuple[str, ...] = ("outcome_model",)

    def _learner_names(self) -> tuple[str, ...]:
        """Name the parameters whose models the fit uses, also where they are the built-in ones."""
        return ()

    def _losses(self) -> dict[str, HeldOutLoss]:
        """Return a fitted estimator's losses: by each learner's name, and any others by theirs."""
        return {}

    def _out_of_fold_losses(self, name: str, sample: Sample) -> Floats:
        """Cross-fit that learner alone, on one column of folds, and return each fold's loss."""
        raise NotImplementedError

    def _read_with_folds(self, X: Data, y: Data, sample_weight: Data, cv: Any) -> Sample:
        """Return the rows of a fit, with folds for `_out_of_fold_losses`."""
        return unfitted(self, {"cv": cv})._read(X, y, sample_weight)[1]

    def _warn_of_unscored_learners(self) -> None:
        unscored = [
            name
            for name in self._learner_names()
            if name not in self._scored_learners and getattr(self, name) is not None
        ]
        if unscored:
            warn(
                f"score cannot judge {' or '.join(unscored)}, so a search by it may choose a "
                "useless one and bias the effect. Pass scoring=skdid.metrics.neg_nuisance_loss, or "
                "use skdid.model_selection.NuisanceSearchCV.",
                LearnerWarning,
            )


def errors_net_of_effects(
    sample: Sample, targets: Sequence[Floats], predicted: Sequence[Floats] | Floats
) -> Floats:
    """Square each row's errors, less the fixed effects that these rows themselves show."""
    residuals = np.subtract(targets, predicted).T
    absorber_of(sample, sample.weights).sweep(residuals)
    return squared_errors(residuals, targets)


def fault_net_of_effects(
    sample: Sample, name: str, target: Floats, predicted: Floats
) -> Fault | None:
    """Judge held-out predictions by what they add to the fixed effects."""
    pair = np.column_stack([target, predicted])
    with quiet():
        absorber_of(sample, sample.weights).sweep(pair)
    return fault_of(sample, repr(name), pair[:, 0], pair[:, 1])
