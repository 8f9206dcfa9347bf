"""Fitting the propensity and the outcome models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skdid._core.regression.identification import redundant_columns
from skdid._data.designs.encoding import Encoding
from skdid._data.sample import Sample
from skdid._data.schema import OWN_COVARIATES
from skdid._learning.builtin import OLS, Constant, Features, Known, Logit, is_builtin
from skdid._learning.crossfit import Learned, Task, average_prediction, cross_fit
from skdid._learning.learners import check_target
from skdid._linalg.groups import Groups
from skdid._utils.caching import cached_property
from skdid._utils.messages import counted, listing, warn
from skdid._utils.pooling import count, pooled, settled
from skdid._utils.typing import Bools, Floats, Learner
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
    #: How far a propensity must be from its bounds, and the rows that this leaves. None keeps all.
    trim: float | None = None
    kept: Bools | None = None

    @cached_property
    def treated(self) -> Bools:
        return self.cells.codes % 2 == 1

    @property
    def predicted_cells(self) -> list[int]:
        """The cells whose predictions move the effect. Those of the target itself cancel."""
        return [0] if self.on_treated and self.cells.size == 2 else list(range(self.cells.size))

    def require_every_cell(self) -> None:
        counts = pooled(self.cells.counts)
        present = settled(counts > 0, np.ones(counts.size, dtype=bool))
        if empty := [name for name, some in zip(self.names, present, strict=True) if not some]:
            raise IdentificationError(
                f"No effect is identified: none of the {counted(counts.sum(), 'row')} "
                f"is {' or '.join(empty)}. Check the role columns."
            )

    def is_within(self, propensity: Learned, trim: float) -> Bools:
        """Flag the rows that `trim` leaves. They are the same in all repetitions."""
        p = propensity.predictions.mean(axis=0)
        if self.on_treated:
            return self.treated | (p <= 1 - trim)
        return (trim <= p) & (p <= 1 - trim)

    def trimmed(self, trim: float, kept: Bools) -> Comparison:
        present = settled(pooled(self.cells.sums(1.0 * kept)) > 0, np.ones(self.cells.size, bool))
        if not present.all():
            raise IdentificationError(
                f"trim={trim:g} leaves none of the {self.names[np.argmin(present)]} rows. Lower "
                "it, or use fewer covariates."
            )
        return replace(self, trim=trim, kept=kept)

    @property
    def n_trimmed(self) -> int:
        return 0 if self.kept is None else count(~self.kept)

    def count_unmatched(self, propensity: Learned) -> int:
        """Count the treated rows that lie where controls were trimmed, and that stay themselves."""
        if self.trim is None or not self.on_treated:
            return 0
        n_beyond = count(self.treated & (propensity.predictions.mean(axis=0) > 1 - self.trim))
        return n_beyond if self.n_trimmed else 0

    def counted(self, rows: slice = slice(None)) -> Bools | bool:
        """Flag the rows that are not trimmed."""
        return True if self.kept is None else self.kept[rows]

    def balancing(self, propensity: Floats, rows: slice = slice(None)) -> tuple[Floats, Floats]:
        """Return the weights that turn each row's arm into the target, and their slopes in p."""
        p = clipped(propensity, self.clip, self.on_treated)
        treated = self.treated[rows]
        # The chance of each row's own arm. The treated stand for themselves if they are the target.
        chance = np.where(treated, 1.0 if self.on_treated else p, 1 - p)
        if self.kept is not None:  # This gives the others no weight.
            chance = np.where(self.kept[rows], chance, np.inf)
        if not chance.all():
            raise IdentificationError(
                "The propensity model calls the observed treatment of some rows impossible, so "
                "their weights would be infinite. Set clip above 0."
            )
        if self.on_treated:  # 1, and p / (1 - p).
            weights = np.where(treated, 1, p) / chance
            slopes = np.where(treated, 0, 1) / chance**2
        else:  # 1 / p, and 1 / (1 - p).
            weights = 1 / chance
            slopes = np.where(treated, -1, 1) / chance**2
        is_unclipped = p == propensity
        return weights, slopes * is_unclipped


def clipped(propensity: Floats, clip: float, on_treated: bool) -> Floats:
    return np.clip(propensity, 0 if on_treated else clip, 1 - clip)


def roles_of(sample: Sample) -> tuple[str, str]:
    """Name the roles that the propensity model and the outcome models read."""
    first, second = (role if role in sample.roles else ROLES[0] for role in ROLES[1:])
    return first, second


def propensity_task(features: Features, comparison: Comparison, model: Learner) -> Task:
    model = Logit() if model is None else model
    if not is_builtin(model):
        (role,) = features.roles
        if redundant_columns(features.sample, role, [1.0 * comparison.treated]).size:
            raise IdentificationError(
                f"The {role} determine which rows are {comparison.names[1]}, so no rows are "
                "comparable. Leave out the columns that copy or fix the treatment."
            )
    return Task("propensity_model", model, features.for_model(model), comparison.treated)


def outcome_task(
    features: Features,
    comparison: Comparison,
    cell: int,
    model: Learner,
    emphasis: Floats | None = None,
) -> Task:
    model = OLS() if model is None else model
    y = features.sample.y
    check_target("outcome_model", model, y)
    name = f"the {comparison.names[cell]} outcome"
    return Task(name, model, features.for_model(model), y, comparison.cells.codes == cell, emphasis)


def learn_propensity(
    sample: Sample, comparison: Comparison, model: Learner, n_jobs: int | None
) -> Learned:
    """Fit the propensity model alone, unless it is `Learned` already."""
    comparison.require_every_cell()
    if isinstance(model, Learned):
        return model
    task = propensity_task(Features(sample, roles_of(sample)[:1]), comparison, model)
    return cross_fit(sample, [task], n_jobs)[0]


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

        of_propensity = features[roles[0]]
        of_outcomes = features[roles[1]]

        def plan_propensity() -> Task | Learned:
            if isinstance(propensity, Learned):
                return propensity
            return propensity_task(of_propensity, comparison, propensity)

        def plan_outcomes(emphasis: Floats | None = None) -> list[Task | Learned]:
            return [
                model
                if isinstance(model, Learned)
                else outcome_task(of_outcomes, comparison, cell, model, emphasis)
                for cell, model in enumerate(outcomes)
            ]

        if reweight:
            (fitted_propensity,) = _learned(sample, [plan_propensity()], n_jobs)
            emphasis = comparison.balancing(fitted_propensity.predictions.mean(axis=0))[0]
            fitted_outcomes = _learned(sample, plan_outcomes(emphasis), n_jobs)
        else:  # The outcomes come first, so that a fold without an arm is reported as such.
            plans = [*plan_outcomes(), plan_propensity()]
            *fitted_outcomes, fitted_propensity = _learned(sample, plans, n_jobs)
        encodings = (
            _encoding_if_used(of_propensity, [fitted_propensity]),
            _encoding_if_used(of_outcomes, fitted_outcomes),
        )
        return cls(roles, encodings, fitted_propensity, fitted_outcomes)

    @property
    def knows_propensity(self) -> bool:
        return isinstance(self.propensity.models[0][0], Known)

    def is_builtin(self, learned: Learned) -> bool:
        return is_builtin(learned.models[0][0])

    def omitted(self, cell_names: dict[int, str]) -> dict[str, list[str]]:
        """Name the covariates that the built-in models left out: everywhere, or in some cells."""
        everywhere = self._omitted_by(self.propensity, self.encodings[0])
        by_place = {"": everywhere}
        for cell, cell_name in cell_names.items():
            names = self._omitted_by(self.outcomes[cell], self.encodings[1])
            by_place[f" among the {cell_name} rows"] = [x for x in names if x not in everywhere]
        return {where: names for where, names in by_place.items() if names}

    def _omitted_by(self, learned: Learned, encoding: Encoding | None) -> list[str]:
        """Name the columns that a built-in model left out in every fold."""
        if encoding is None or not self.is_builtin(learned):
            return []
        by_fold = (set(getattr(model, "omitted_", ())) for model in learned.models[0])
        return [encoding.names[j] for j in sorted(set.intersection(*by_fold))]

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
            encoding=self.encodings[1],
            propensity=self.propensity.models,
            outcomes=[learned.models for learned in self.outcomes],
            clip=comparison.clip,
            on_treated=comparison.on_treated,
            roles=self.roles,
            propensity_encoding=self.encodings[0],
        )


def _learned(sample: Sample, plans: list[Task | Learned], n_jobs: int | None) -> list[Learned]:
    """Fit the tasks among the plans together, and pass the others through."""
    fitted = iter(cross_fit(sample, [plan for plan in plans if isinstance(plan, Task)], n_jobs))
    return [next(fitted) if isinstance(plan, Task) else plan for plan in plans]


def _encoding_if_used(features: Features, fitted: list[Learned]) -> Encoding | None:
    reads_dummies = any(isinstance(learned.models[0][0], Logit | OLS) for learned in fitted)
    return features.encoding if reads_dummies else None


def constant(sample: Sample, value: float = 0.0) -> Learned:
    """Stand in for a model whose target is known, or which does not move the estimate."""
    n_repeats = max(len(sample.columns("folds")), 1)
    predictions = np.broadcast_to(value, (n_repeats, sample.n_rows))
    return Learned([[Constant(value)]] * n_repeats, predictions)


@dataclass(frozen=True, eq=False)
class NuisanceModels:
    """What predicts new rows: the mean over the models of all repetitions and folds."""

    encoding: Encoding | None
    #: By repetition and fold; the outcome models first by cell.
    propensity: list[list[Learner]]
    outcomes: list[list[list[Learner]]]
    clip: float
    on_treated: bool
    #: The roles that the propensity model and the outcome models read.
    roles: tuple[str, str] = ("covariates", "covariates")
    #: None means `encoding`, which is that of the outcome models.
    propensity_encoding: Encoding | None = None

    def of_first_fold(self) -> NuisanceModels:
        outcomes = [[models[0][:1]] for models in self.outcomes]
        return replace(self, propensity=[self.propensity[0][:1]], outcomes=outcomes)

    def predict_propensity(self, sample: Sample) -> Floats:
        if isinstance(known := self.propensity[0][0], Known):
            return known.values(sample)
        features = Features(sample, self.roles[:1], self.propensity_encoding or self.encoding)
        found = average_prediction(self.propensity, features.for_model(self.propensity[0][0]))
        return clipped(found, self.clip, self.on_treated)

    def predict_outcomes(self, sample: Sample) -> Floats:
        """Return a row of predictions for each cell."""
        features = Features(sample, self.roles[1:], self.encoding)
        return np.array([average_prediction(x, features.for_model(x[0][0])) for x in self.outcomes])
