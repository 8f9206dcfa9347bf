"""Judging a learner by its held-out predictions, whatever its class and its parameters.

A finding must be both beyond chance and large enough to matter, so that a well calibrated learner
is left alone in small samples and in huge ones.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from skdid._data.designs.encoding import Encoding, narrow
from skdid._data.sample import Sample
from skdid._linalg.groups import Groups, partition, reciprocal, weighted
from skdid._utils.caching import cached_property
from skdid._utils.messages import counted, warn
from skdid._utils.typing import Bools, Floats, Ints
from skdid.exceptions import LearnerWarning

#: The one-sided level of each test. It is low because a fit may judge hundreds of models.
_LEVEL = 5e-5
#: Less than this share of the error, or of the rarer class, does little to an estimate.
_MATTERS = 0.05
#: Forests and boosters are often too certain or too flat, but by less than these factors.
_TOO_CERTAIN = 2
_TOO_FLAT = 5
#: A probability this near to zero or one is extreme.
_EXTREME = 0.01
#: The bias is the product of two learners' errors, so two that are this flat matter together.
_FLAT = 1.5
#: Predictions that vary by less than this share of their squared error are as good as a constant.
_CONSTANT = 1e-3
#: A constant is harmless if no covariate explains this share of the target's variance.
_WORTH_LEARNING = 1e-3
#: A covariate whose range is below this share of its size is constant.
_SAME_VALUE = 1e-9
#: Below this share of their square, predictions vary by rounding alone.
_ROUNDING = 1e-26
#: An error below this share of the target's spread is that of a solver.
_NEGLIGIBLE = 1e-3

_CALIBRATE = (
    "Remove any class weights, resampling or threshold from it, or wrap the classifier in "
    "CalibratedClassifierCV."
)
_FIT_THE_MEAN = "Give it an intercept and a squared-error loss, on the column's own scale."
TUNE = "Tune it with skdid.model_selection.NuisanceSearchCV."
NO_SECOND_MODEL = "No other model makes up for that, so what it misses can bias the estimate."


class Fault(NamedTuple):
    #: What the predictions show, in words that follow the learner's name.
    finding: str
    mend: str
    #: Whether it does harm only if another learner has a fault too.
    is_mild: bool = False


class Verdict(NamedTuple):
    """The faults of one learner's models, and what they would do to the estimate."""

    parameter: str
    faults: Iterable[Fault | None]
    consequence: str
    #: Whether the estimate has no second model that could make up for a mild fault.
    stands_alone: bool = False


def worst(faults: Iterable[Fault | None]) -> Fault | None:
    return min(filter(None, faults), key=lambda fault: fault.is_mild, default=None)


def warn_of_faults(sample: Sample, *verdicts: Verdict) -> None:
    """Report the worst fault of each of a fit's learners."""
    found = [(verdict, fault) for verdict in verdicts if (fault := worst(verdict.faults))]
    built_in = "the built-in model"
    if sample.passes_missing:
        built_in += ", and set missing='drop'"
    for verdict, fault in found:
        if len(found) > 1 or verdict.stands_alone or not fault.is_mild:
            warn(
                f"{verdict.parameter} {fault.finding} {verdict.consequence} {fault.mend} Or leave "
                f"{verdict.parameter} at None, for {built_in}.",
                LearnerWarning,
            )


def fault_of(
    sample: Sample,
    name: str,
    target: Floats,
    predicted: Floats,
    rows: Bools | None = None,
    emphasis: Floats | None = None,
    *,
    is_propensity: bool = False,
) -> Fault | None:
    """Judge the predictions of a target on the rows, and with the emphasis, of its model's fit."""
    weights = weighted(np.ones(sample.n_rows) if emphasis is None else emphasis, sample.weights)
    used = np.flatnonzero(weights > 0 if rows is None else rows & (weights > 0))
    if used.size < 2 or not np.ptp(1.0 * target[used]):
        return None
    folds = sample.values("folds")[used] if sample.has("folds") else np.zeros(used.size)
    held_out = _HeldOut(
        name=name,
        target=1.0 * target[used],
        predicted=predicted[used],
        shares=weights[used] / weights[used].sum(),
        folds=partition(folds.astype(np.intp))[0],
        blocks=partition(sample.blocks.codes[used])[0] if sample.blocks else None,
    )
    return (
        held_out.too_certain()
        or held_out.off_on_average()
        or (held_out.wrong_at_the_extremes() if is_propensity else None)
        or held_out.worse_than_a_constant()
        or held_out.too_flat()
        or held_out.learnt_nothing(_covariates(sample, used))
    )


def _covariates(sample: Sample, rows: Ints) -> Iterator[tuple[str, Floats]]:
    """Yield the covariates and their squares with their names, once they are asked for."""
    columns = narrow(sample.columns("covariates"))
    encoding = Encoding.learn(columns)
    for name, values in zip(encoding.names, encoding.expand(columns), strict=True):
        yield repr(name), values[rows]
        yield f"a parabola in {name!r}", np.square(values[rows] - values[rows].mean())


@dataclass(frozen=True, eq=False)
class _HeldOut:
    name: str
    target: Floats
    predicted: Floats
    #: The rows' weights, which sum to one.
    shares: Floats
    folds: Groups
    #: The independent clusters. None is single rows.
    blocks: Groups | None

    @cached_property
    def errors(self) -> Floats:
        return self.target - self.predicted

    @cached_property
    def loss(self) -> float:
        return self._mean(self.errors**2)

    @cached_property
    def is_binary(self) -> bool:
        return bool(((self.target == 0) | (self.target == 1)).all())

    @cached_property
    def claimed_variances(self) -> Floats:
        """The squared errors that probabilities lead one to expect."""
        return np.maximum(self.predicted * (1 - self.predicted), 0)

    @cached_property
    def signal(self) -> Floats:
        """The predictions less their fold's level, which can vary more than flat ones do."""
        levels = self.folds.means(self.predicted, self.shares)
        return self.predicted - levels[self.folds.codes]

    def too_certain(self) -> Fault | None:
        if not self.is_binary:
            return None
        # It matters only if outcomes that were given under 10% make up a quarter of the loss.
        is_unexpected = np.abs(self.errors) > 0.9
        if self._mean(is_unexpected * self.errors**2) < self.loss / 4:
            return None
        if not self._is_positive(self.errors**2 - _TOO_CERTAIN * self.claimed_variances):
            return None
        n_wrong = int(np.count_nonzero(is_unexpected))
        return Fault(
            f"is far too certain, as hard labels are: for {self.name}, it gave what happened a "
            f"chance below 10% in {n_wrong:,} of {counted(self.target.size, 'row')}.",
            "It must give probabilities. Remove any threshold from it, and regularise it.",
        )

    def wrong_at_the_extremes(self) -> Fault | None:
        """Such errors hardly show in the loss, but each gives a row a weight of 100 or more."""
        is_extreme = np.minimum(self.predicted, 1 - self.predicted) <= _EXTREME
        is_wrong = is_extreme & (np.abs(self.errors) > 0.5)
        if not self._is_positive(is_wrong - _TOO_CERTAIN * _EXTREME * is_extreme):
            return None
        return Fault(
            f"is far too certain: for {self.name}, it gave one outcome a chance of at most "
            f"{_EXTREME:.0%} in {counted(int(is_extreme.sum()), 'row')}, and yet that happened in "
            f"{int(is_wrong.sum()):,} of them.",
            TUNE,
        )

    def off_on_average(self) -> Fault | None:
        observed = self._mean(self.target)
        gap = self._mean(self.errors)
        spread = np.sqrt(self._mean((self.target - observed) ** 2))
        scale = min(observed, 1 - observed) if self.is_binary else np.sqrt(self.loss)
        if abs(gap) < max(_MATTERS * scale, _NEGLIGIBLE * spread):
            return None
        # With few events, the errors that happened understate those that could have.
        least_variance = self.shares**2 @ self.claimed_variances if self.is_binary else 0.0
        if not self._is_positive(np.sign(gap) * self.errors, least_variance):
            return None
        return Fault(
            f"is off on average: for {self.name} it predicts {observed - gap:.3g}, where the data "
            f"has {observed:.3g}.",
            _CALIBRATE if self.is_binary else _FIT_THE_MEAN,
        )

    def worse_than_a_constant(self) -> Fault | None:
        constant = np.full(self.target.size, self._mean(self.target))
        if self.folds.size > 1:  # The constant must not see the rows that judge it either.
            totals = self.folds.sums(self.target, self.shares)
            others = (totals.sum() - totals) * reciprocal(1 - self.folds.sums(self.shares))
            constant = others[self.folds.codes]
        losses = (self.target - constant) ** 2
        excess = self.loss / self._mean(losses) - 1
        if excess < _MATTERS or not self._is_positive(self.errors**2 - losses):
            return None
        return Fault(
            f"loses to a constant: its squared error for {self.name} is {excess:.0%} larger, so it "
            "is mostly noise.",
            TUNE,
        )

    def too_flat(self) -> Fault | None:
        """Calibrated predictions are uncorrelated with their errors, and shrunk ones are not."""
        variance = self._mean(self.signal**2)
        if variance <= _ROUNDING * self._mean(self.predicted**2):
            return None
        products = self.signal * self._centred(self.errors)
        covariance = self._mean(products)
        if covariance <= (_FLAT - 1) * variance or not self._is_positive(products):
            return None
        # The slope of the target on the predictions, and the share of the loss that it would save.
        factor = 1 + covariance / variance
        gain = covariance**2 / (variance * self.loss)
        return Fault(
            f"is shrunk too far: its predictions of {self.name} should vary "
            f"{factor:,.1f} times as much as they do.",
            TUNE,
            is_mild=factor < _TOO_FLAT or gain < _MATTERS,
        )

    def learnt_nothing(self, covariates: Iterable[tuple[str, Floats]]) -> Fault | None:
        """A constant has no slope to judge, so ask whether a covariate would have done better."""
        if self._mean(self.signal**2) >= _CONSTANT * self.loss:
            return None
        errors = self._centred(self.errors) / np.sqrt(self.loss)
        found = [
            (abs(self._mean(errors * self._standardised(values))), name, values)
            for name, values in covariates
            if np.ptp(values) > _SAME_VALUE * np.abs(values).max()
        ]
        if not found:
            return None
        correlation, name, values = max(found, key=itemgetter(0))
        if correlation**2 < _WORTH_LEARNING:
            return None
        products = errors * self._standardised(values)
        if not self._is_positive(np.sign(self._mean(products)) * products, n_tests=2 * len(found)):
            return None
        return Fault(
            f"has learnt nothing: it predicts a constant for {self.name}, although {name} alone "
            f"explains {correlation**2:.1%} of the variance.",
            TUNE,
            is_mild=correlation**2 < _MATTERS,
        )

    def _mean(self, values: Floats) -> float:
        return float(self.shares @ values)

    def _centred(self, values: Floats) -> Floats:
        return values - self._mean(values)

    def _standardised(self, values: Floats) -> Floats:
        centred = self._centred(values)
        return centred / np.sqrt(self._mean(centred**2))

    def _is_positive(self, values: Floats, least_variance: float = 0.0, n_tests: int = 1) -> bool:
        """Say whether the mean of the values is above zero by far more than chance."""
        mean = self._mean(values)
        scores = self.shares * (values - mean)
        if self.blocks is not None:
            scores = self.blocks.sums(scores)
        if scores.size < 2:
            return False
        variance = max(float(scores @ scores) * scores.size / (scores.size - 1), least_variance)
        return bool(mean > -stdtrit(scores.size - 1, _LEVEL / n_tests) * np.sqrt(variance))
