"""A linear equation with its instruments, reduced to small matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skdid._core.regression.gmm import Weighted, minimise
from skdid._core.regression.linear import Equation, why_redundant
from skdid._data.sample import Sample
from skdid._linalg.least_squares import Solution
from skdid._linalg.rank import independent_columns
from skdid._utils.caching import cached_property
from skdid._utils.messages import counted, listing
from skdid._utils.typing import Floats, Ints
from skdid.exceptions import IdentificationError
from skdid.inference._covariances.scores import LinearScores

#: A canonical correlation above this is one, up to rounding.
PERFECT_CORRELATION = 1 - 1e-12


@dataclass(frozen=True, eq=False)
class System:
    """An identified equation.

    All instruments, the exogenous regressors first, have the orthonormal basis Q = `design @ root`.
    A vector of weights on the equation's columns is called a combination.
    """

    equation: Equation
    #: Ordinary least squares, which decides the regressors that are kept.
    ols: Solution
    #: The regression of y on all instruments, which decides those that are kept.
    reduced: Solution

    @classmethod
    def of(cls, sample: Sample, *, intercept: bool) -> System:
        """Build the system, refuse it if it is not identified, and warn of omitted columns."""
        system = cls.unchecked(sample, intercept=intercept)
        system.require_identification()
        system.equation.warn_of_omitted(system.reduced.omitted)
        return system

    @classmethod
    def unchecked(cls, sample: Sample, *, intercept: bool) -> System:
        equation = Equation.of(sample, intercept=intercept)
        ols = equation.regress(np.concatenate([equation.exogenous, equation.endogenous]))
        reduced = equation.regress(np.concatenate([equation.exogenous, equation.instruments]))
        return cls(equation, ols, reduced)

    @property
    def n_exogenous(self) -> int:
        return self.reduced.kept.size - self.excluded.size

    @property
    def excluded(self) -> Ints:
        """The columns of the excluded instruments that are not redundant."""
        return np.intersect1d(self.reduced.kept, self.equation.instruments)

    @property
    def n_overidentifying(self) -> int:
        return self.excluded.size - self.equation.endogenous.size

    @property
    def design(self) -> Floats:
        return self.equation.partialled.columns(self.reduced.kept)

    @property
    def root(self) -> Floats:
        return self.reduced.inverse_root

    @property
    def triangle(self) -> Floats:
        return self.equation.partialled.triangle

    @cached_property
    def basis(self) -> Floats:
        """Q, in the coordinates of the triangle."""
        return self.triangle[:, self.reduced.kept] @ self.root

    @cached_property
    def projected(self) -> Floats:
        """Q'W times each column."""
        return self.basis.T @ self.triangle

    @cached_property
    def net(self) -> Floats:
        """The triangle, with each column net of the exogenous regressors."""
        k = self.n_exogenous
        return self.triangle - self.basis[:, :k] @ self.projected[:k]

    @property
    def slopes(self) -> Floats:
        """Q'W times each regressor: minus the moments' derivative in the coefficients."""
        return self.projected[:, self.ols.kept]

    def minimise(self, whitener: Floats | None = None) -> Weighted:
        """Minimise a GMM criterion; by default that of two-stage least squares."""
        return minimise(self.slopes, self.projected[:, -1], whitener)

    def parts(self, estimate: Weighted) -> dict[str, Any]:
        """Return the fields of the `IVFit` that has this estimate."""
        solution = replace(self.ols, coef=estimate.coef, inverse_root=estimate.response)
        fields = self.equation.parts(solution, self.reduced.kept, self.root @ estimate.combinations)
        return {**fields, "system": self}

    def combination(self, columns: Ints | Sequence[int], weights: ArrayLike) -> Floats:
        """Return the combination that has these weights on these columns, and zero elsewhere."""
        combination = np.zeros(self.equation.outcome + 1)
        combination[np.asarray(columns)] = weights
        return combination

    def residual(self, coef: Floats) -> Floats:
        """Return the combination that is the structural residual."""
        return self.equation.residual_weights(replace(self.ols, coef=coef))

    def unexplained(self, combination: Floats, n_columns: int | None = None) -> Floats:
        """Return a combination net of all instruments, or of the first `n_columns` of Q."""
        explained = self.root[:, :n_columns] @ (self.projected[:n_columns] @ combination)
        return combination - self.combination(self.reduced.kept, explained)

    def scores(self, errors: Floats, transform: Floats) -> LinearScores:
        """Return the scores of `transform @ Q'W errors`, where `errors` is a combination."""
        return LinearScores.of_columns(
            self.equation.partialled,
            self.reduced.kept,
            errors,
            design=self.design,
            root=self.root,
            transform=transform,
            absorber=self.equation.absorber,
        )

    @property
    def select_excluded(self) -> Floats:
        """The transform that picks the excluded instruments' part of Q."""
        return np.eye(self.reduced.kept.size)[self.n_exogenous :]

    def require_identification(self) -> None:
        """Check that the regressors vary, and then the order and the rank condition."""
        equation = self.equation
        omitted = np.intersect1d(self.ols.omitted, equation.endogenous)
        if omitted.size:
            raise IdentificationError(f"No effect is identified for {self._reasons(omitted)}.")
        if self.n_overidentifying < 0:
            redundant = np.intersect1d(self.reduced.omitted, equation.instruments)
            unusable = f" Unusable: {self._reasons(redundant)}." if redundant.size else ""
            raise IdentificationError(
                "The equation is not identified: it has "
                f"{counted(equation.endogenous.size, 'endogenous regressor')} and "
                f"{counted(self.excluded.size, 'usable instrument')}.{unusable}"
                " Add instruments with variation of their own."
            )
        explained = self.projected[self.n_exogenous :, equation.endogenous]
        moved = independent_columns(explained, equation.partialled.floors[equation.endogenous])[0]
        if moved.size < equation.endogenous.size:
            stuck = equation.names_of(np.delete(equation.endogenous, moved))
            raise IdentificationError(
                f"The equation is not identified: the instruments do not move {listing(stuck)} "
                "apart from the other regressors. Each endogenous regressor needs its own source "
                "of variation."
            )

    def _reasons(self, columns: Ints) -> str:
        equation = self.equation
        pairs = zip(equation.names_of(columns), equation.partialled.vanishes(columns), strict=True)
        return "; ".join(
            f"{name!r}, {why_redundant(vanishes, equation.sample)}" for name, vanishes in pairs
        )
