"""The moments of a nonlinear residual, and their minimisation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from skdid._core.regression.gmm import minimise
from skdid._core.regression.linear import Equation
from skdid._data.sample import Sample
from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import weighted
from skdid._linalg.least_squares import RANK_TOLERANCE
from skdid._linalg.rank import independent_columns
from skdid._linalg.tall import cross, sum_of_squares, times
from skdid._utils.messages import counted, listing
from skdid._utils.typing import Floats
from skdid.exceptions import IdentificationError
from skdid.inference._covariances.scores import LinearScores
from skdid.iv._nonlinear.residual import Residual

#: A search that runs out of steps within this many standard errors of a minimum has found it.
_NEGLIGIBLE_GAP = 1e-6
#: The noise is taken as at least this share of the largest outcome, so that exact fits converge.
_NOISE_FLOOR = 1e-8


@dataclass(frozen=True, eq=False)
class Problem:
    """The moments Q'W r(theta), for an orthonormal basis Q of the instruments."""

    residual: Residual
    basis: Floats
    weights: Floats | None

    @classmethod
    def of(cls, sample: Sample, residual: Residual, intercept: bool, n_params: int) -> Problem:
        equation = Equation.of(sample.assign("endog"), intercept=intercept)
        solution = equation.regress(np.arange(equation.outcome))
        if solution.kept.size < n_params:
            raise IdentificationError(
                f"{counted(n_params, 'parameter')} need as many instruments, but the constant, the "
                f"covariates and the instruments give {solution.kept.size} on "
                f"{counted(sample.n_rows, 'row')}. Add instruments."
            )
        equation.warn_of_omitted(solution.omitted)
        basis = times(equation.partialled.columns(solution.kept), solution.inverse_root)
        return cls(residual, basis, sample.weights)

    @property
    def n_moments(self) -> int:
        return self.basis.shape[1]

    def moments(self, theta: Floats) -> Floats:
        return cross(self.basis, self.residual(theta), self.weights)

    def slopes(self, theta: Floats) -> Floats:
        return cross(self.basis, self.residual.jacobian(theta), self.weights)

    def scores(self, theta: Floats) -> LinearScores:
        identity = np.eye(self.n_moments)
        return LinearScores(
            design=self.basis,
            root=identity,
            transform=identity,
            residuals=self.residual(theta),
            absorber=Absorber([], self.weights),
        )

    def descend(self, theta: Floats, whitener: Floats, max_iter: int) -> tuple[Floats, str]:
        """Minimise the criterion from `theta`. Return the result, and why it failed if it did."""

        def slopes(at: Floats) -> Floats:
            return np.nan_to_num(whitener @ self.slopes(at), posinf=0, neginf=0)

        # The solver's tolerances are absolute, so it gets parameters and moments without units.
        size = self._noise(theta) * np.linalg.norm(whitener, 2)
        if size == 0:
            size = 1.0
        steepness = np.linalg.norm(slopes(theta), axis=0)
        units = size / np.where(steepness > 0, steepness, size)
        with np.errstate(all="ignore"):  # The solver steps back from values that overflow.
            result = optimize.least_squares(
                lambda u: whitener @ self.moments(units * u) / size,
                theta / units,
                lambda u: slopes(units * u) * units / size,
                x_scale="jac",
                ftol=1e-15,
                xtol=1e-14,
                gtol=None,
                max_nfev=max_iter,
            )
        theta = units * result.x
        if result.success or self._gap(theta, whitener) < _NEGLIGIBLE_GAP:
            return theta, ""
        failure = f"The search used up max_iter={max_iter}. Raise it, or try other start values."
        return theta, failure

    def linearise(
        self, theta: Floats, whitener: Floats, names: tuple[str, ...]
    ) -> tuple[LinearScores, float]:
        """Return the estimate's scores, and about how many standard errors it is from a minimum."""
        jacobian = self.residual.jacobian(theta)
        slopes = cross(self.basis, jacobian, self.weights)
        sizes = np.sqrt(weighted(np.square(jacobian), self.weights).sum(axis=0))
        moved = independent_columns(np.nan_to_num(slopes), RANK_TOLERANCE * sizes)[0]
        if moved.size < theta.size:
            raise IdentificationError(
                f"The moments do not identify {listing(np.delete(names, moved))} at theta = "
                f"{theta}: its derivative is zero, or a combination of the others'. Check the "
                "residual, or try other start values."
            )
        step = minimise(-slopes, self.moments(theta), whitener)
        scores = replace(self.scores(theta), root=step.combinations, transform=step.response)
        return scores, self._gap(theta, whitener)

    def _gap(self, theta: Floats, whitener: Floats) -> float:
        """Measure the moments that a Gauss-Newton step would still remove, against the noise."""
        whitened_slopes = whitener @ np.nan_to_num(self.slopes(theta))
        directions = whitener.T @ np.linalg.qr(whitened_slopes)[0]
        # These combinations of the moments are zero at a minimum.
        basis = np.linalg.qr(directions)[0]
        floor = _NOISE_FLOOR * np.abs(self.residual.y).max()
        noise = max(self._noise(theta), floor, 1e-300)
        return float(np.linalg.norm(basis.T @ self.moments(theta)) / noise)

    def _noise(self, theta: Floats) -> float:
        """Return the residuals' root mean square."""
        return np.sqrt(sum_of_squares(self.residual(theta), self.weights) / len(self.basis))
