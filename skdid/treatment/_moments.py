"""One effect of a fit, as a moment condition whose error the nuisance models hardly move.

Such a condition is called orthogonal. Projections, sensitivity bounds and conditional effects need
nothing else of a fit, and `orthogonal_form` is the one place that knows which kinds have one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from skdid._core.adjustment.nuisance import clipped
from skdid._core.bases.adjusted import AdjustedFit, RatioFit
from skdid._data.columns import Numeric
from skdid._linalg.tall import times
from skdid._utils.messages import listing
from skdid._utils.typing import Floats
from skdid.exceptions import ParameterError
from skdid.inference._fit import Fit
from skdid.treatment._conditional.pseudo_outcomes import PseudoOutcomes
from skdid.treatment._partially_linear.fit import PartialFit

#: A treatment's squared residual counts as at least this share of their mean, since it divides.
_LEAST_EMPHASIS = 1e-12
_NEEDS_ROW_EFFECTS = "Conditional effects need DoublyRobustATE or PartiallyLinear."


class Moment(NamedTuple):
    """At any value of the covariates, instrument * (outcome - dose * effect) has the mean zero."""

    instrument: Floats
    outcome: Floats
    dose: Floats


class Confounding(NamedTuple):
    """Values for each row, whose means multiply to the square of the largest possible bias.

    The first mean is the outcome's unexplained variance. The second is the mean square of the
    weights that turn outcomes into the effect, which Chernozhukov et al. (2022) call the Riesz
    representer. A row's distance from the mean is its influence.
    """

    outcome: Floats
    weights: Floats

    @classmethod
    def mean_of(cls, repeats: list[Confounding]) -> Confounding:
        return cls(*np.mean(repeats, axis=0))


class OrthogonalForm(Protocol):
    """What a fit with an orthogonal moment can tell. A `contrast` weights the fit's parameters."""

    @property
    def is_projectable(self) -> bool:
        """Whether `moments` describes the effect."""

    @property
    def takes_term(self) -> bool:
        """Whether `moments` depends on the contrast."""

    def check_terms(self, columns: list[Numeric]) -> None:
        """Refuse columns on which the effect cannot be projected."""

    def moments(self, contrast: Floats) -> list[Moment]:
        """Return the condition of each repetition."""

    def confounding(self, contrast: Floats) -> Confounding:
        """Return the rows' values, averaged over the repetitions."""

    def pseudo_outcomes(self) -> PseudoOutcomes:
        """Return those of each effect, averaged over the repetitions; or say why there are none."""


def orthogonal_form(fit: Fit) -> OrthogonalForm | None:
    if isinstance(fit, PartialFit):
        return _Residuals(fit)
    if not isinstance(fit, AdjustedFit) or fit.adjustments[0].comparison.cells.size != 2:
        return None
    return _Ratio(fit) if isinstance(fit, RatioFit) else _DoublyRobust(fit)


def known_orthogonal_form(fit: Fit) -> OrthogonalForm:
    """Return the form of a fit whose estimator has been checked to have one."""
    form = orthogonal_form(fit)
    assert form is not None
    return form


def pseudo_outcomes(fit: Fit) -> PseudoOutcomes:
    form = orthogonal_form(fit)
    if form is None or fit.sample.cell_roles:
        raise ParameterError(f"{_NEEDS_ROW_EFFECTS} With another estimator, use subgroup_effects.")
    if fit.is_instrumented:
        raise ParameterError(
            f"{_NEEDS_ROW_EFFECTS} With instruments, use effect_projection; or make the instrument "
            "the treatment, to learn the effect of the offer."
        )
    return form.pseudo_outcomes()


@dataclass(frozen=True, eq=False)
class _Residuals:
    """The partially linear model, which regresses residuals on residuals."""

    fit: PartialFit
    takes_term = False

    @property
    def is_projectable(self) -> bool:
        return self.fit.n_coef <= 1

    def check_terms(self, columns: list[Numeric]) -> None:
        absorber = self.fit.absorber
        if not absorber.factors:
            return
        varying = [c.name for c in columns if not absorber.lead.is_constant(c.values)]
        if varying:
            raise ParameterError(
                f"{listing(varying)} varies within the absorbed effects, which would shrink its "
                "slope. Put its product with the treatment in PartiallyLinear's treatment instead."
            )

    def moments(self, contrast: Floats) -> list[Moment]:
        return [
            Moment(residuals.projected[:, 0], residuals.outcome, residuals.treatments[:, 0])
            for residuals in self.fit.repeats
        ]

    def confounding(self, contrast: Floats) -> Confounding:
        sample = self.fit.sample
        total = sample.n_rows if sample.weights is None else sample.weights.sum()
        repeats = []
        for residuals in self.fit.repeats:
            squares = np.square(total * times(residuals.treatments, residuals.bread @ contrast))
            # This is 2 m(a) - a², the orthogonal score for the mean square of the weights a.
            twice_mean_square = 2 * total * (contrast @ residuals.bread @ contrast)
            repeats.append(Confounding(residuals.errors**2, twice_mean_square - squares))
        return Confounding.mean_of(repeats)

    def pseudo_outcomes(self) -> PseudoOutcomes:
        """The ratio of the residuals u / v, weighted by v², has the loss (u - effect * v)²."""
        fit = self.fit
        if fit.n_coef > 1:
            raise ParameterError(
                f"Conditional effects need one treatment in PartiallyLinear; got "
                f"{listing(fit.names)}. For several arms, use DoublyRobustATE with control."
            )
        u = np.array([residuals.outcome for residuals in fit.repeats])
        v = np.array([residuals.treatments[:, 0] for residuals in fit.repeats])
        emphasis = np.square(v).mean(axis=0)
        emphasis = np.maximum(emphasis, _LEAST_EMPHASIS * emphasis.mean())
        return PseudoOutcomes(
            sample=fit.sample,
            names=fit.names,
            values=(u * v).mean(axis=0, keepdims=True) / emphasis,
            slopes=v.mean(axis=0, keepdims=True) / emphasis,
            errors=fit.repeats[0].errors,
            emphasis=emphasis,
        )


@dataclass(frozen=True, eq=False)
class _DoublyRobust:
    """A contrast of the arms' mean outcomes."""

    fit: AdjustedFit
    is_projectable = True
    takes_term = True

    @property
    def _repeats(self) -> range:
        return range(len(self.fit.adjustments[0].nuisance.propensity.models))

    def check_terms(self, columns: list[Numeric]) -> None:
        """Any columns will do."""

    def moments(self, contrast: Floats) -> list[Moment]:
        untrimmed = self.fit.adjustments[0].comparison.counted() * np.ones(self.fit.sample.n_rows)
        return [
            self._moment(untrimmed, _doubly_robust_scores(self.fit, repeat).scores, contrast)
            for repeat in self._repeats
        ]

    def _moment(self, untrimmed: Floats, scores: Floats, contrast: Floats) -> Moment:
        comparison = self.fit.adjustments[0].comparison
        in_target = 1.0 * comparison.treated if comparison.on_treated else untrimmed
        outcome = contrast @ self.fit.contrasts @ scores
        return Moment(instrument=untrimmed, outcome=outcome, dose=in_target)

    def confounding(self, contrast: Floats) -> Confounding:
        signs = contrast @ self.fit.contrasts
        repeats = [_confounding_of_arms(self.fit, signs, repeat) for repeat in self._repeats]
        return Confounding.mean_of(repeats)

    def pseudo_outcomes(self) -> PseudoOutcomes:
        fit = self.fit
        first = fit.adjustments[0]
        if first.comparison.on_treated:
            raise ParameterError(
                "Given the covariates, the effect on the treated is the effect on everyone, and "
                "only that has a score for each row. Set estimand='ate'."
            )
        if not first.is_orthogonal:
            raise ParameterError(
                f"Conditional effects rest on the doubly robust scores, which method="
                f"{first.method.kind!r} does not use. Set method='aipw'."
            )
        contrasts = fit.contrasts[: fit.n_coef]
        repeats = [_doubly_robust_scores(fit, repeat) for repeat in self._repeats]
        scores = np.mean([repeat.scores for repeat in repeats], axis=0)
        balances = np.mean([repeat.balances for repeat in repeats], axis=0)
        errors = first.errors()
        if len(fit.adjustments) > 1:  # Each arm's adjustment has a model of that arm alone.
            errors = np.sum([x.errors() * x.comparison.treated for x in fit.adjustments], axis=0)
        found = PseudoOutcomes(
            sample=fit.sample,
            names=fit.names[: fit.n_coef],
            values=contrasts @ scores,
            slopes=contrasts @ balances,
            errors=errors,
        )
        kept = first.comparison.kept
        return found if kept is None else found.take(np.flatnonzero(kept))


class _Ratio(_DoublyRobust):
    """An instrument's effect on the outcome, over its effect on treatment."""

    takes_term = False

    def _moment(self, untrimmed: Floats, scores: Floats, contrast: Floats) -> Moment:
        reduced_form, first_stage = self.fit.contrasts[1:] @ scores
        return Moment(instrument=untrimmed, outcome=reduced_form, dose=first_stage)


class _CellScores(NamedTuple):
    """Each array has a row for each cell, and a column for each row of the sample."""

    #: The prediction plus the weighted residual.
    scores: Floats
    #: The weight of that residual, which is zero outside the cell.
    balances: Floats


def _doubly_robust_scores(fit: AdjustedFit, repeat: int) -> _CellScores:
    scores = []
    balances = []
    for adjustment in fit.adjustments:
        comparison = adjustment.comparison
        nuisance = adjustment.nuisance
        balance = comparison.balancing(nuisance.propensity.predictions[repeat])[0]
        in_target = comparison.treated if comparison.on_treated else 1
        for cell, learned in enumerate(nuisance.outcomes):
            predicted = learned.predictions[repeat]
            in_cell = balance * (comparison.cells.codes == cell)
            scores.append(in_target * predicted + in_cell * (adjustment.sample.y - predicted))
            balances.append(in_cell)
    return _CellScores(np.array(scores), np.array(balances))


def _confounding_of_arms(fit: AdjustedFit, signs: Floats, repeat: int) -> Confounding:
    """Return one repetition's values. `signs` weights the cells' means.

    The weights a are the chance of being in the target population, over that of the row's own arm.
    The orthogonal score for their mean square is 2 m(a) - a², where m(a) is the contrast of the
    weights that the row would have in each arm.
    """
    sample = fit.sample
    predicted, squared_weights, contrast_of_weights = np.zeros((3, sample.n_rows))
    # With several arms, each adjustment stands for its own arm, which is its cell 1.
    cells = (0, 1) if len(fit.adjustments) == 1 else (1,)
    for adjustment, cell_signs in zip(fit.adjustments, signs.reshape(-1, 2), strict=True):
        comparison = adjustment.comparison
        nuisance = adjustment.nuisance
        p = clipped(nuisance.propensity.predictions[repeat], comparison.clip, comparison.on_treated)
        if comparison.on_treated:
            in_target: Floats = 1.0 * comparison.treated
            # A control like this row would be trimmed, so it would have no weight.
            beyond = nuisance.propensity.predictions.mean(axis=0) > 1 - (comparison.trim or 0)
            target_chances = [np.where(beyond, 0, p), p]
        else:
            in_target = comparison.counted() * np.ones(p.size)
            target_chances = [in_target, in_target]
        target_share = np.average(in_target, weights=sample.weights)
        arm_chances = (1 - p, p)
        for cell in cells:
            rows = comparison.cells.codes == cell
            chance = arm_chances[cell]
            weights = np.divide(target_chances[cell], chance, out=np.ones(p.size), where=chance > 0)
            weights /= target_share
            predicted += rows * nuisance.outcomes[cell].predictions[repeat]
            squared_weights += rows * (cell_signs[cell] * weights) ** 2
            contrast_of_weights += in_target / target_share * cell_signs[cell] ** 2 * weights
    squares = 2 * contrast_of_weights - squared_weights
    if np.average(squares, weights=sample.weights) <= 0:  # The propensity model is far off.
        squares = squared_weights
    # The target's share is estimated too. This adds its influence, whose mean is zero.
    squares -= 2 * np.average(squares, weights=sample.weights) * (in_target / target_share - 1)
    return Confounding(outcome=(sample.y - predicted) ** 2, weights=squares)
