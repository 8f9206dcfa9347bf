"""Fitting the propensity and the outcome models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skdid._data.design import Encoding
from skdid._data.sample import Sample
from skdid._data.schema import OWN_COVARIATES
from skdid._learning.builtin import OLS, Constant, Features, Logit, is_builtin
from skdid._learning.crossfit import Learned, Task, average_prediction, cross_fit
from skdid._learning.learners import check_target
from skdid._linalg.groups import Groups
from skdid._utils.caching import cached_property
from skdid._utils.messages import counted, listing, warn
from skdid._utils.pooling import pooled, settled
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import CollinearityWarning, IdentificationError

ROLES = ("covariates", *OWN_COVARIATES)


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
        counts = pooled(self.cells.counts)
        present = settled(counts > 0, np.ones(counts.size, dtype=bool))
        if empty := [name for name, some in zip(self.names, present, strict=True) if not some]:
            raise IdentificationError(
                f"No effect is identified: none of the {counted(counts.sum(), 'row')} "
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


def roles_of(sample: Sample) -> tuple[str, str]:
    """Name the roles that the propensity model and the outcome models read."""
    first, second = (role if role in sample.roles else ROLES[0] for role in ROLES[1:])
    return first, second


@dataclass(frozen=True, eq=False)
class Nuisance:
    """The fitted models, and their predictions: out of fold if the sample has folds."""

    roles: tuple[str, str]
    #: How the built-in models, if there are any, read each of those roles.
    encodings: tuple[Encoding | None, Encoding | None]
    propensity: Learned
    #: One for each cell.
    outcomes: list[Learned]

    @classmethod
    def fit(
        cls,
        sample: Sample,
        comparison: Comparison,
        propensity: Any,
        outcomes: Sequence[Any],
        *,
        n_jobs: int | None,
        reweight: bool = False,
    ) -> Nuisance:
        """Fit the propensity model and each cell's outcome model.

        Each is a learner, None for the built-in one, or `Learned` already. With `reweight`, the
        outcome models are fitted with the balancing weights.
        """
        comparison.require_every_cell()
        roles = roles_of(sample)
        features = {role: Features(sample, (role,)) for role in roles}
        propensity = Logit() if propensity is None else propensity
        outcomes = [OLS() if model is None else model for model in outcomes]

        def task(cell: int | None, emphasis: Floats | None = None) -> Task | Learned:
            model = propensity if cell is None else outcomes[cell]
            if isinstance(model, Learned):
                return model
            given = features[roles[cell is not None]].for_model(model)
            if cell is None:
                return Task("propensity_model", model, given, comparison.treated)
            check_target("outcome_model", model, sample.y)
            rows, name = comparison.cells.codes == cell, f"the {comparison.names[cell]} outcome"
            return Task(name, model, given, sample.y, rows, emphasis)

        def learned(tasks: list[Task | Learned]) -> list[Learned]:
            found = iter(cross_fit(sample, [x for x in tasks if isinstance(x, Task)], n_jobs))
            return [next(found) if isinstance(x, Task) else x for x in tasks]

        cells = range(comparison.cells.size)
        if reweight:
            (first,) = learned([task(None)])
            emphasis = comparison.balancing(first.predictions.mean(axis=0))[0]
            second = learned([task(cell, emphasis) for cell in cells])
        else:  # The outcomes come first, so that a fold without an arm is reported as such.
            *second, first = learned([*map(task, cells), task(None)])
        encodings = [
            features[role].encoding if any(map(is_builtin, models)) else None
            for role, models in zip(roles, ([propensity], outcomes), strict=True)
        ]
        return cls(roles, (encodings[0], encodings[1]), first, second)

    def is_builtin(self, learned: Learned) -> bool:
        return is_builtin(learned.models[0][0])

    def omitted(self, cell_names: dict[int, str]) -> dict[str, list[str]]:
        """Name the covariates that the built-in models left out: everywhere, or in some cells."""
        scopes = {"": self.propensity} | {
            f" among the {name} rows": self.outcomes[c] for c, name in cell_names.items()
        }
        found, everywhere = {}, set[str]()
        for where, learned in scopes.items():
            if (encoding := self.encodings[bool(where)]) and self.is_builtin(learned):
                own = (set(getattr(model, "omitted_", ())) for model in learned.models[0])
                names = [encoding.names[j] for j in sorted(set.intersection(*own))]
                if names := [name for name in names if name not in everywhere]:
                    found[where] = names
                everywhere |= set() if where else set(names)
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
            self.encodings[1],
            self.propensity.models,
            [learned.models for learned in self.outcomes],
            comparison.clip,
            comparison.on_treated,
            self.roles,
            self.encodings[0],
        )


def constant(sample: Sample, value: float = 0.0) -> Learned:
    """Stand in for a model whose target is known, or which does not move the estimate."""
    n_repeats = max(len(sample.columns("folds")), 1)
    predictions = np.broadcast_to(value, (n_repeats, sample.n_rows))
    return Learned([[Constant(value)]] * n_repeats, predictions)


@dataclass(frozen=True, eq=False)
class NuisanceModels:
    """What predicts new rows: the mean over the models of all repetitions and folds."""

    encoding: Encoding | None
    propensity: list[list[Any]]
    outcomes: list[list[list[Any]]]
    clip: float
    on_treated: bool
    #: The roles that the propensity model and the outcome models read.
    roles: tuple[str, str] = ("covariates", "covariates")
    #: None means `encoding`, which is that of the outcome models.
    propensity_encoding: Encoding | None = None

    def predict_propensity(self, sample: Sample) -> Floats:
        features = Features(sample, self.roles[:1], self.propensity_encoding or self.encoding)
        found = average_prediction(self.propensity, features.for_model(self.propensity[0][0]))
        return clipped(found, self.clip, self.on_treated)

    def predict_outcomes(self, sample: Sample) -> Floats:
        """Return a row of predictions for each cell."""
        features = Features(sample, self.roles[1:], self.encoding)
        return np.array([average_prediction(x, features.for_model(x[0][0])) for x in self.outcomes])
