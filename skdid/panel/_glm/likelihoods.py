"""Log-likelihoods as functions of each row's index, which includes any offset."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from skdid._data.columns import Factor
from skdid._data.sample import Sample
from skdid._linalg.groups import Groups, weighted
from skdid._linalg.tall import average, dot, sum_of_squares
from skdid._utils.caching import cached_property
from skdid._utils.threads import each, row_blocks
from skdid._utils.typing import Bools, Floats
from skdid.panel._glm.links import BinaryLink, Link, LogitLink, LogLink, ProbitLink

#: The least curvature, over a row's pull. An outlier's may be so small that the ratio keeps no
#: digit.
_LEAST_RELATIVE_CURVATURE = 1e-9
#: A binary row that is well predicted has a curvature below this many times its pull.
_MOST_RELATIVE_CURVATURE = 6
#: A loss of likelihood below this share of its scale is rounding error.
_ROUNDING = 1e-13
_MAX_HALVINGS = 30


@dataclass(frozen=True, eq=False)
class Point:
    """The likelihood near one value of the index. Newton's step regresses the errors."""

    index: Floats
    #: Each row's derivative, over its curvature.
    errors: Floats
    #: Minus each row's second derivative, without its weight.
    curvatures: Floats
    #: The log-likelihood, if the climb goes by it.
    value: float = np.nan


def offset_of(sample: Sample) -> Floats | float:
    return sample.values("offset") if sample.has("offset") else 0.0


class Likelihood(ABC):
    link: ClassVar[Link]
    #: The values of y that only an infinite index fits, and which way that index goes.
    limits: ClassVar[dict[int, float]]
    #: Whether the inverse information is multiplied by (N - 1) / (N - K).
    has_fixest_factor = False

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.y = sample.y
        self.weights = sample.weights
        #: The effect with most levels, if there is any. It is maximised anew after each step.
        self.largest = sorted(sample.factors("absorb"), key=lambda factor: factor.size)[-1:]

    @abstractmethod
    def start(self, intercept: bool) -> Point: ...

    @abstractmethod
    def at(self, index: Floats) -> Point: ...

    @abstractmethod
    def climb(self, point: Point, step: Floats) -> Point:
        """Take Newton's step, or the longest half of it that does not lower the likelihood."""

    @abstractmethod
    def suspects(self, point: Point, step: Floats) -> Bools | None:
        """Flag some rows outside of which none is separated; None if that is not known yet."""

    def longest(self, point: Point, step: Floats) -> float:
        """Return the length of a step, in the rows where it matters."""
        return float(np.abs(step).max())

    @abstractmethod
    def skew_of_link(self, point: Point) -> Floats | float:
        """Return the mean's second derivative over its first, on the scale of the log link's."""

    @abstractmethod
    def statistics(self, point: Point) -> dict[str, float]:
        """Return the fitted attributes that describe the fit."""


class Poisson(Likelihood):
    """The sum of w (y index - mean)."""

    link = LogLink()
    limits: ClassVar = {0: -np.inf}
    has_fixest_factor = True
    #: A longer step in the log mean is halved without a trial, since its exponential may overflow.
    _LONGEST_STEP = 300

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self.weighted_y = weighted(self.y, self.weights)
        self.totals = {factor: factor.sums(self.weighted_y) for factor in sample.factors("absorb")}

    def start(self, intercept: bool) -> Point:
        index = np.zeros(self.y.size) + offset_of(self.sample)
        if intercept:
            index += np.log(average(self.y, self.weights) / average(np.exp(index), self.weights))
        return self._with_best_effects(index, self.sample.factors("absorb"))

    def at(self, index: Floats) -> Point:
        return self._with_best_effects(index, [])

    def _with_best_effects(self, index: Floats, factors: Sequence[Factor]) -> Point:
        """Maximise over each effect in turn, which has a closed form."""
        means = np.exp(index)
        for factor in factors:
            ratios = self.totals[factor] / factor.sums(means, self.weights)
            index = index + factor.spread(np.log(ratios))
            means = means * factor.spread(ratios)
        means = np.maximum(means, 1e-300)
        curvatures = np.maximum(means, _LEAST_RELATIVE_CURVATURE * self.y)
        return Point(index, (self.y - means) / curvatures, curvatures)

    def climb(self, point: Point, step: Floats) -> Point:
        information = weighted(np.exp(point.index), self.weights)
        for _ in range(_MAX_HALVINGS):
            if step.max() < self._LONGEST_STEP:
                gain = dot(self.weighted_y, step) - dot(information, np.expm1(step))
                if gain >= -_ROUNDING * information.sum():
                    break
            step = step / 2
        return self._with_best_effects(point.index + step, self.largest)

    def suspects(self, point: Point, step: Floats) -> Bools:
        return self.y == 0

    def skew_of_link(self, point: Point) -> float:
        return 1.0

    def statistics(self, point: Point) -> dict[str, float]:
        means = np.maximum(np.exp(point.index), 1e-300)
        mean = average(self.y, self.weights)
        deviance = 2 * float(weighted(special.kl_div(self.y, means), self.weights).sum())
        # This is the log-likelihood, less that of the same mean in every row.
        excess = weighted(means - mean, self.weights).sum()
        gain = dot(self.weighted_y, point.index - np.log(mean)) - excess
        explained = 1 - deviance / (deviance + 2 * gain) if np.ptp(self.y) else np.nan
        return {"deviance_": deviance, "pseudo_r2_": float(explained)}


class Bernoulli(Likelihood):
    """The sum of w log F(sign index), where the sign is that of y - 1/2."""

    link: ClassVar[BinaryLink]
    limits: ClassVar = {0: -np.inf, 1: np.inf}
    #: A row whose pull on the index is less than this may be separated.
    _SUSPECT_PULL = 1e-6
    #: With less than this, it no longer matters where the row's index lies.
    _NO_PULL = 1e-10
    #: The rows that are no suspects have come to rest if they move less than this.
    _AT_REST = 1e-3
    #: After a longer step, the largest effect is moved towards its own maximum.
    _LONG_STEP = 0.02
    #: A shorter one needs no trial. It may even lose a little, by undoing an earlier solve's error.
    _SAFE_STEP = 1e-3
    _LEAST_CURVATURE = 1e-100

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self.signs = 2 * self.y - 1

    def start(self, intercept: bool) -> Point:
        index = np.zeros(self.y.size) + offset_of(self.sample)
        if intercept:
            index -= average(index, self.weights)
        if self.largest:
            shares = self.largest[0].means(self.y, self.weights).clip(1e-9, 1 - 1e-9)
            index += self.largest[0].spread(self.link.index_of(shares))
        elif intercept:
            index += self.link.index_of(np.array(average(self.y, self.weights)))
        return self.at(index)

    def at(self, index: Floats) -> Point:
        errors, curvatures = np.empty((2, index.size))

        def fill(rows: slice) -> float:
            signs = self.signs[rows]
            value, pull, curvature = self.link.log_chance(signs * index[rows])
            floor = _LEAST_RELATIVE_CURVATURE * pull + self._LEAST_CURVATURE
            np.maximum(curvature, floor, out=curvatures[rows])
            np.divide(signs * pull, curvatures[rows], out=errors[rows])
            return value.sum() if self.weights is None else dot(value, self.weights[rows])

        value = sum(each(fill, row_blocks(index.size, 32_768), index.size))
        return Point(index, errors, curvatures, float(value))

    def climb(self, point: Point, step: Floats) -> Point:
        length = np.abs(step).max()
        if length < self._SAFE_STEP:
            return self.at(point.index + step)
        for _ in range(_MAX_HALVINGS):
            higher = self.at(point.index + step)
            if higher.value >= point.value * (1 + _ROUNDING):
                break
            step = step / 2
        if self.largest and length > self._LONG_STEP:
            return self._further(higher, step)
        return higher

    @cached_property
    def _sides(self) -> Groups:
        """Group 2g holds the zeros of level g of the largest effect, and 2g + 1 its ones."""
        factor = self.largest[0]
        return Groups(2 * factor.codes + self.y.astype(np.intp), 2 * factor.size)

    def _further(self, point: Point, step: Floats) -> Point:
        """Move the largest effect, and go on along the step, which far from the top falls short.

        The effect takes Newton's step on the log ratio of the ones' pull to the zeros' in each
        level. That is nearly linear, also far in the tails, where the likelihood is not.
        """
        factor = self.largest[0]
        information = weighted(point.curvatures, self.weights)
        curvatures = self._sides.sums(information).reshape(-1, 2)
        pulls = np.abs(self._sides.sums(point.errors, information)).reshape(-1, 2)
        pulls += self._LEAST_CURVATURE
        slopes = np.maximum((curvatures / pulls).sum(axis=1), 0.5)
        shifts = np.log(pulls[:, 1] / pulls[:, 0]) / slopes

        move = step - factor.spread(factor.sums(step, information) / curvatures.sum(axis=1))
        length = dot(information * move, point.errors) / (sum_of_squares(move, information) or 1)
        # The curvature falls along the way, so Newton's length is too short by about its square.
        move *= np.clip(length * (1 + abs(length)), -1, 2)
        move += factor.spread(shifts)
        moved = self.at(np.add(point.index, move, out=move))
        return moved if moved.value >= point.value * (1 + _ROUNDING) else point

    def _pulls(self, point: Point) -> Floats:
        return np.abs(point.errors) * point.curvatures

    def suspects(self, point: Point, step: Floats) -> Bools | None:
        """At rest, the other rows' pulls balance, so no direction can raise the chances of all."""
        if point.curvatures.min() > _MOST_RELATIVE_CURVATURE * self._SUSPECT_PULL:
            return None
        suspects = self._pulls(point) < self._SUSPECT_PULL
        if not suspects.any():
            return None
        return suspects if (suspects | (np.abs(step) < self._AT_REST)).all() else None

    def longest(self, point: Point, step: Floats) -> float:
        return float(np.abs(step[self._pulls(point) > self._NO_PULL]).max(initial=0))

    def skew_of_link(self, point: Point) -> Floats:
        return 1 - 2 * self.link.mean(point.index)

    def statistics(self, point: Point) -> dict[str, float]:
        share = average(self.y, self.weights)
        total = self.y.size if self.weights is None else self.weights.sum()
        of_a_constant = -total * (special.entr(share) + special.entr(1 - share))
        return {
            "log_likelihood_": point.value,
            "deviance_": -2 * point.value,
            "pseudo_r2_": float(1 - point.value / of_a_constant),
        }


class Logit(Bernoulli):
    link = LogitLink()


class Probit(Bernoulli):
    link = ProbitLink()
