"""Fitting the propensity and the outcome models."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from skdid._data.design import Encoding
from skdid._data.sample import Sample
from skdid._learning.builtin import OLS, Features, Logit, is_builtin
from skdid._learning.crossfit import Learned, Task, average_prediction, cross_fit
from skdid._learning.learners import check_target
from skdid._linalg.groups import Groups
from skdid._utils.caching import cached_property
from skdid._utils.messages import counted, listing, warn
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import CollinearityWarning, IdentificationError

ROLES = ("covariates",)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The cells whose outcomes are compared. Cell `c` is treated if `c` is odd."""

    cells: Groups
    names: tuple[str, ...]
    #: Whether the target population is the treated, rather than everyone.
    on_treated: bool
    clip: float

    @cached_property
    def treated(self) -> Bools:
        return self.cells.codes % 2 == 1

    def require_every_cell(self) -> None:
        if empty := [name for name, n in zip(self.names, self.cells.counts, strict=True) if not n]:
            raise IdentificationError(
                f"No effect is identified: none of the {counted(self.cells.codes.size, 'row')} "
                f"is {' or '.join(empty)}. Check the role columns."
            )

    def balancing(self, propensity: Floats, rows: slice = slice(None)) -> tuple[Floats, Floats]:
        """Return the weights that turn each row's arm into the target, and their slopes in p."""
        p, treated = clipped(propensity, self.clip, self.on_treated), self.treated[rows]
        own = np.where(treated, 1.0 if self.on_treated else p, 1 - p)
        if not own.all():
            raise IdentificationError(
                "The propensity model calls the observed treatment of some rows impossible, so "
                "their weights would be infinite. Set clip above 0."
            )
        weights = np.where(treated, 1, p) / own if self.on_treated else 1 / own
        slopes = np.where(treated, 0 if self.on_treated else -1, 1) / own**2
        return weights, slopes * (p == propensity)


def clipped(propensity: Floats, clip: float, on_treated: bool) -> Floats:
    return np.clip(propensity, 0 if on_treated else clip, 1 - clip)


@dataclass(frozen=True, eq=False)
class Nuisance:
    """The fitted models, and their predictions: out of fold if the sample has folds."""

    #: How the built-in models, if there are any, read the covariates.
    encoding: Encoding | None
    propensity: Learned
    #: One for each cell.
    outcomes: list[Learned]

    @classmethod
    def fit(
        cls,
        sample: Sample,
        comparison: Comparison,
        models: tuple[Any, Any],
        *,
        n_jobs: int | None,
        reweight: bool = False,
        only_for: str | None = None,
    ) -> Nuisance:
        """With `reweight`, the outcome models are fitted with the balancing weights.

        `only_for` names a kind of method. Models that do not move its estimate are then not fitted.
        """
        comparison.require_every_cell()
        propensity = Logit() if models[0] is None else models[0]
        outcome = OLS() if models[1] is None else models[1]
        check_target("outcome_model", outcome, sample.y)
        features = Features(sample, ROLES)
        first = Task(
            "propensity_model", propensity, features.for_model(propensity), comparison.treated
        )

        def outcome_tasks(emphasis: Floats | None) -> list[Task]:
            return [
                Task(
                    f"the {name} outcome",
                    outcome,
                    features.for_model(outcome),
                    sample.y,
                    comparison.cells.codes == c,
                    emphasis,
                )
                for c, name in enumerate(comparison.names)
            ]

        if reweight:
            (fitted,) = cross_fit(sample, [first], n_jobs)
            emphasis = comparison.balancing(fitted.predictions.mean(axis=0))[0]
            outcomes = cross_fit(sample, outcome_tasks(emphasis), n_jobs)
        elif only_for:
            *outcomes, fitted = _only_needed(sample, [*outcome_tasks(None), first], only_for)
        else:  # The outcomes come first, so that a fold without an arm is reported as such.
            *outcomes, fitted = cross_fit(sample, [*outcome_tasks(None), first], n_jobs)
        encoded = is_builtin(propensity) or is_builtin(outcome)
        return cls(features.encoding if encoded else None, fitted, outcomes)

    def is_builtin(self, learned: Learned) -> bool:
        return is_builtin(learned.models[0][0])

    def omitted(self, cell_names: dict[int, str]) -> dict[str, list[str]]:
        """Name the covariates that the built-in models left out: everywhere, or in some cells."""
        scopes = {"": self.propensity} | {
            f" among the {name} rows": self.outcomes[c] for c, name in cell_names.items()
        }
        found, everywhere = {}, set[int]()
        for where, learned in scopes.items():
            if self.encoding and self.is_builtin(learned):
                own = (set(getattr(model, "omitted_", ())) for model in learned.models[0])
                if omitted := set.intersection(*own) - everywhere:
                    found[where] = [self.encoding.names[j] for j in sorted(omitted)]
                everywhere |= set() if where else omitted
        return found

    def warn_of_omitted(self, cell_names: dict[int, str]) -> None:
        for where, names in self.omitted(cell_names).items():
            risk = ", so predictions for other rows ignore it" if where else ""
            warn(
                f"Omitted {listing(names)}: constant or collinear with earlier "
                f"columns{where}{risk}. Remove such columns to silence this warning.",
                CollinearityWarning,
            )

    def models(self, comparison: Comparison) -> NuisanceModels:
        return NuisanceModels(
            self.encoding,
            self.propensity.models,
            [learned.models for learned in self.outcomes],
            comparison.clip,
            comparison.on_treated,
        )


def _only_needed(sample: Sample, tasks: list[Task], kind: str) -> list[Learned]:
    """Fit the outcome tasks and then the propensity's, for an effect on the treated.

    In a panel, the treated arm's predictions cancel. Zeros stand in for what is not needed.
    """
    n = len(tasks) - 1
    models_treated = kind == "aipw" and n > 2
    needed = [kind != "ipw" and (c % 2 == 0 or models_treated) for c in range(n)] + [
        kind != "regression"
    ]
    found = iter(cross_fit(sample, list(compress(tasks, needed)), 1))
    constant = Learned([[OLS()]], np.broadcast_to(0.0, (1, sample.n_rows)))
    return [next(found) if flag else constant for flag in needed]


@dataclass(frozen=True, eq=False)
class NuisanceModels:
    """What predicts new rows: the mean over the models of all repetitions and folds."""

    encoding: Encoding | None
    propensity: list[list[Any]]
    outcomes: list[list[list[Any]]]
    clip: float
    on_treated: bool

    def predict_propensity(self, sample: Sample) -> Floats:
        features = Features(sample, ROLES, self.encoding).for_model(self.propensity[0][0])
        return clipped(average_prediction(self.propensity, features), self.clip, self.on_treated)

    def predict_outcomes(self, sample: Sample) -> Floats:
        """Return a row of predictions for each cell."""
        features = Features(sample, ROLES, self.encoding).for_model(self.outcomes[0][0][0])
        return np.array([average_prediction(models, features) for models in self.outcomes])
