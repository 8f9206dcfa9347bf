"""The mean of y as a function of the index, x'b plus the effects."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from skdid._linalg.logistic import logistic, probability
from skdid._utils.typing import Floats

_ROOT_2PI = np.sqrt(2 * np.pi)
#: Below this, the probit's curvature comes from its expansion, since the formula would cancel.
_FAR_TAIL = -1e4


class Link(ABC):
    @abstractmethod
    def mean(self, index: Floats) -> Floats: ...

    @abstractmethod
    def derivatives(self, index: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the mean's first three derivatives in the index."""


class LogLink(Link):
    def mean(self, index: Floats) -> Floats:
        return np.exp(index)

    def derivatives(self, index: Floats) -> tuple[Floats, Floats, Floats]:
        mean = np.exp(index)
        return mean, mean, mean


class LogChance(NamedTuple):
    """The log of a probability, as a function of the index."""

    value: Floats
    slope: Floats
    #: Minus the second derivative.
    curvature: Floats


class BinaryLink(Link):
    """A symmetric distribution function, so that the chance of a zero is `mean(-index)`."""

    @abstractmethod
    def index_of(self, chance: Floats) -> Floats: ...

    @abstractmethod
    def log_chance(self, index: Floats) -> LogChance: ...

    @abstractmethod
    def log_density_slope(self, index: Floats) -> Floats:
        """Return the mean's second derivative over its first."""


class LogitLink(BinaryLink):
    def mean(self, index: Floats) -> Floats:
        return probability(index)

    def index_of(self, chance: Floats) -> Floats:
        return special.logit(chance)

    def derivatives(self, index: Floats) -> tuple[Floats, Floats, Floats]:
        p, q, _ = logistic(index)
        density = p * q
        return density, density * (q - p), density * (1 - 6 * density)

    def log_chance(self, index: Floats) -> LogChance:
        odds = np.exp(-np.abs(index))  # Those of the less likely outcome, which cannot overflow.
        larger = 1 / (1 + odds)
        value = np.minimum(index, 0) - np.log1p(odds)
        # This picks the odds where the index is positive, and else one, without a slow branch.
        miss = np.maximum(odds, index < 0) * larger
        return LogChance(value, miss, odds * larger * larger)

    def log_density_slope(self, index: Floats) -> Floats:
        return -np.tanh(index / 2)


class ProbitLink(BinaryLink):
    def mean(self, index: Floats) -> Floats:
        return special.ndtr(index)

    def index_of(self, chance: Floats) -> Floats:
        return special.ndtri(chance)

    def derivatives(self, index: Floats) -> tuple[Floats, Floats, Floats]:
        squares = np.square(index)
        density = np.exp(-squares / 2) / _ROOT_2PI
        return density, -index * density, (squares - 1) * density

    def log_chance(self, index: Floats) -> LogChance:
        # The inverse Mills ratio, in a form that keeps its digits in both tails.
        ratio = (2 / _ROOT_2PI) / special.erfcx(-index / np.sqrt(2))
        curvature = np.where(index < _FAR_TAIL, 1.0, ratio * (ratio + index))
        return LogChance(special.log_ndtr(index), ratio, curvature)

    def log_density_slope(self, index: Floats) -> Floats:
        return -index
