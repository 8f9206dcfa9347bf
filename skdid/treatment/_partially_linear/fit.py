"""Taking the covariates out of every other column, and regressing the rest."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from skdid._core.bases.tuning import errors_net_of_effects
from skdid._core.regression.effects import absorber_of, drop_singletons
from skdid._core.regression.identification import redundant_columns
from skdid._data.designs.encoding import Encoding, check_instruments, narrow
from skdid._data.sample import Sample
from skdid._learning.builtin import OLS, Features, is_builtin
from skdid._learning.crossfit import Learned, Task, cross_fit
from skdid._learning.learners import check_target, refuse_shared_frozen
from skdid._learning.losses import by_fold
from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import weighted
from skdid._linalg.least_squares import RANK_TOLERANCE, partial_out
from skdid._linalg.rank import independent_columns
from skdid._linalg.tall import sum_of_squares, times
from skdid._utils.messages import listing
from skdid._utils.typing import Floats, Ints, Learner
from skdid.exceptions import IdentificationError
from skdid.inference._covariances.scores import InfluenceScores, n_effects
from skdid.inference._fit import Context, Fit

#: The roles that are predicted from the covariates, and the parameter that holds each one's model.
TARGETS = {"y": "outcome_model", "treatment": "treatment_model", "instruments": "instrument_model"}
#: How often the learners and the fixed effects are fitted in turn, at most.
_MAX_ROUNDS = 6
#: The rounds end once the predictions move by less than this share of the residuals.
_SETTLED = 0.05
#: Errors whose sum of squares is below this share of the outcome's are rounding error.
_EXACT_FIT = 1e-20
#: A constant column has no spread, so this share of its value gives it a scale.
_SCALE_OF_CONSTANT = 1e-8


@dataclass(frozen=True, eq=False)
class Residuals:
    """One repetition's residuals, net of the effects, and the regression among them."""

    outcome: Floats
    treatments: Floats
    #: The treatments' projection on the instruments; without any, the treatments.
    projected: Floats
    coef: Floats
    #: The inverse of projected' W projected.
    bread: Floats

    @property
    def errors(self) -> Floats:
        return self.outcome - times(self.treatments, self.coef)


@dataclass(frozen=True, eq=False, kw_only=True)
class PartialFit(Fit):
    features: Features
    absorber: Absorber
    encodings: dict[str, Encoding]
    #: For each target column in turn: its values, and its models with their predictions.
    targets: list[Floats]
    learned: list[Learned]
    repeats: list[Residuals]

    @property
    def target_columns(self) -> list[tuple[str, str]]:
        """The role and the name of each target column."""
        return [(role, name) for role in TARGETS for name in self.encodings[role].names]


def fit_partially_linear(
    given: Sample, models: Mapping[str, Learner], n_jobs: int | None
) -> PartialFit:
    sample = drop_singletons(given)
    check_instruments(sample.columns("instruments"))
    features = Features(sample, ("covariates",))
    absorber = absorber_of(sample, sample.weights)
    encodings = {role: Encoding.learn(sample.columns(role)) for role in TARGETS}
    by_role = {
        role: _tasks(features, role, encodings[role], models.get(parameter))
        for role, parameter in TARGETS.items()
    }
    tasks = [task for role_tasks in by_role.values() for task in role_tasks]
    names = encodings["treatment"].names
    has_learner = _has_learner(tasks)
    if has_learner:
        _require_identified(sample, by_role, names)
    learned = _learn(sample, tasks, n_jobs)
    targets = [task.target for task in tasks]
    repeats = []
    for repeat in range(len(learned[0].predictions)):
        predicted = [of_target.predictions[repeat] for of_target in learned]
        repeats.append(regress_residuals(targets, predicted, absorber, encodings))
    coefs = np.array([residuals.coef for residuals in repeats])
    n_fitted = len(names) + n_effects(absorber, sample.factors("cluster"))
    if not (sample.has("folds") or has_learner):
        # This is least squares, whose degrees of freedom count the covariates and the intercept.
        n_intercepts = 0 if absorber.factors else 1
        n_fitted += _n_slopes(sample, absorber) + n_intercepts
    weights = sample.weights
    scores = _scores(repeats, coefs, weights, n_fitted)
    noise = _EXACT_FIT * sample.y.var() * sample.n_rows
    return PartialFit(
        sample=sample,
        names=names,
        n_coef=len(names),
        params=coefs.mean(axis=0),
        contexts=tuple(map(Context, encodings["treatment"].bases())),
        scores=scores,
        headline=0 if len(names) == 1 else None,
        fits_exactly=bool(sum_of_squares(repeats[0].errors, weights) <= noise),
        features=features,
        absorber=absorber,
        encodings=encodings,
        targets=targets,
        learned=learned,
        repeats=repeats,
    )


def _scores(
    repeats: list[Residuals], coefs: Floats, weights: Floats | None, n_fitted: int
) -> InfluenceScores:
    """Average each row's influence over the repetitions, whose spread adds to the variance."""
    spread = coefs - coefs.mean(axis=0)
    loadings = [times(residuals.projected, residuals.bread / len(repeats)) for residuals in repeats]
    influence = sum(
        weighted(loading, weighted(residuals.errors, weights))
        for loading, residuals in zip(loadings, repeats, strict=True)
    )
    return InfluenceScores(
        values=np.asarray(influence),
        loadings=weighted(np.sum(loadings, axis=0), None if weights is None else np.sqrt(weights)),
        n_fitted=n_fitted,
        extra=spread.T @ spread / len(repeats),
        errors=lambda: repeats[0].errors,
        weights=weights,
    )


def out_of_fold_losses(given: Sample, role: str, model: Learner) -> Floats:
    sample = drop_singletons(given)
    encoding = Encoding.learn(sample.columns(role))
    tasks = _tasks(Features(sample, ("covariates",)), role, encoding, model)
    targets = [task.target for task in tasks]
    predicted = [learned.predictions[0] for learned in _learn(sample, tasks, n_jobs=1)]
    return by_fold(sample, errors_net_of_effects(sample, targets, predicted))


def _tasks(features: Features, role: str, encoding: Encoding, model: Learner) -> list[Task]:
    """List what one model must learn: each of its role's columns."""
    parameter = TARGETS[role]
    model = OLS() if model is None else model
    columns = features.sample.columns(role)
    mend = "Give a learner that is not frozen, or fit one of them at a time."
    refuse_shared_frozen(parameter, model, encoding.names, mend)
    tasks = []
    for name, values in zip(encoding.names, encoding.expand(columns), strict=True):
        check_target(parameter, model, values)
        tasks.append(Task(f"{parameter} for {name!r}", model, features.for_model(model), values))
    return tasks


def _has_learner(tasks: list[Task]) -> bool:
    return not all(is_builtin(task.model) for task in tasks)


def _learn(sample: Sample, tasks: list[Task], n_jobs: int | None) -> list[Learned]:
    if sample.has("absorb"):
        return _with_effects(sample, tasks, n_jobs)
    return cross_fit(sample, tasks, n_jobs)


def _require_identified(
    sample: Sample, tasks: Mapping[str, list[Task]], names: tuple[str, ...]
) -> None:
    """Refuse columns that the covariates determine. A learner's error would hide that."""

    def redundant(role: str) -> Ints:
        return redundant_columns(sample, "covariates", [task.target for task in tasks[role]])

    lost = redundant("treatment")
    if lost.size:
        raise _unidentified([names[j] for j in lost], instrumented=False)
    if tasks["instruments"]:
        rank = len(tasks["instruments"]) - redundant("instruments").size
        if rank < len(names):
            raise _unidentified(names[rank:], instrumented=True)


def _unidentified(names: Iterable[str], instrumented: bool) -> IdentificationError:
    cause = "the instruments do not move it" if instrumented else "nothing else varies in it"
    return IdentificationError(
        f"The effect of {listing(names)} is not identified: given the covariates, any effects and "
        f"the earlier treatments, {cause}. Leave it out, or use fewer covariates."
    )


def _linear_design(sample: Sample, learners: bool) -> list[Floats]:
    columns = narrow(sample.columns("covariates")) if learners else sample.columns("covariates")
    return Encoding.learn(columns).expand(columns)


def _n_slopes(sample: Sample, absorber: Absorber) -> int:
    """Count the covariates' columns that are collinear neither with others nor with the effects."""
    design = _linear_design(sample, learners=False)
    intercept = not absorber.factors
    k = len(design) + intercept
    data = partial_out([*design, sample.y], absorber, intercept=intercept)
    return data.regress(np.arange(k), k).kept.size - intercept


def _with_effects(sample: Sample, tasks: list[Task], n_jobs: int | None) -> list[Learned]:
    """Fit the learners and the fixed effects in turn, starting from the linear fit.

    A learner that saw the effects in its target would charge them to the covariates.
    """
    absorber = absorber_of(sample, sample.weights)
    has_learner = _has_learner(tasks)
    design = _linear_design(sample, has_learner)
    targets = np.column_stack([task.target for task in tasks])
    data = partial_out([*design, *targets.T], absorber)
    k = len(design)
    slopes = [np.nan_to_num(data.regress(np.arange(k), k + j).slopes(k)) for j in range(len(tasks))]
    # The explicit shapes hold also without any covariates.
    predicted = np.reshape(design, (k, sample.n_rows)).T @ np.reshape(slopes, (len(tasks), k)).T
    for _ in range(_MAX_ROUNDS if has_learner else 1):
        residuals = targets - predicted
        absorber.sweep(residuals)
        # These are the targets less their effects. They keep their means.
        net_targets = predicted + residuals
        net_targets += np.average(targets - net_targets, axis=0, weights=sample.weights)
        net_tasks = [
            Task(task.name, task.model, task.features, target)
            for task, target in zip(tasks, net_targets.T, strict=True)
        ]
        learned = cross_fit(sample, net_tasks, n_jobs)
        before = predicted
        predicted = np.column_stack([of_target.predictions.mean(axis=0) for of_target in learned])
        changes = predicted - before
        absorber.sweep(changes)
        if (changes.std(axis=0) <= _SETTLED * residuals.std(axis=0)).all():
            break
    return learned


def regress_residuals(
    targets: list[Floats],
    predicted: list[Floats],
    absorber: Absorber,
    encodings: dict[str, Encoding],
) -> Residuals:
    """Run least squares, or two-stage least squares, on the residuals.

    The targets are the outcome, the k treatments, and any instruments. The work is done on the
    triangular factor of their residuals, which has the same products as the residuals themselves.
    """
    data = partial_out(list(map(np.subtract, targets, predicted)), absorber)
    names = encodings["treatment"].names
    k = len(names)
    treatments = slice(1, k + 1)
    instrumented = len(targets) > k + 1
    # Without instruments, the treatments are their own.
    instruments = np.arange(k + 1, len(targets)) if instrumented else np.arange(1, k + 1)
    # A residual counts as zero if it is small against the column that it came from.
    spreads = [np.sqrt(x.size) * x.std() + _SCALE_OF_CONSTANT * np.abs(x[0]) for x in targets]
    floors = RANK_TOLERANCE * np.array(spreads)
    kept, basis, upper = independent_columns(data.triangle[:, instruments], floors[instruments])
    first_stage = basis.T @ data.triangle[:, treatments]
    identified, rotation, factor = independent_columns(first_stage, floors[treatments])
    if identified.size < k:
        raise _unidentified(np.delete(names, identified), instrumented)
    bread_root = np.linalg.inv(factor)
    coef = bread_root @ rotation.T @ basis.T @ data.triangle[:, 0]
    projected = data.matrix[:, treatments]
    if instrumented:
        projected = times(data.columns(instruments[kept]), np.linalg.solve(upper, first_stage))
    return Residuals(
        outcome=data.matrix[:, 0],
        treatments=data.matrix[:, treatments],
        projected=projected,
        coef=coef,
        bread=bread_root @ bread_root.T,
    )
