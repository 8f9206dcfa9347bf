"""The wild restricted efficient bootstrap of Davidson and MacKinnon (2010), on sums by cell.

Everything is net of the exogenous regressors, and the instruments Z are orthonormal. Under the null
the error is u = e + gap x. The first stage x = Z pi + r is fitted with u as a control. A draw
multiplies each cluster's u and r by the same number, and refits the estimator.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from skdid._linalg.groups import weighted
from skdid._linalg.hat import Hat
from skdid._linalg.tall import times
from skdid._utils.messages import check_memory
from skdid._utils.typing import Floats
from skdid.inference._covariances.wild import Layout
from skdid.iv._system import System


class Method(NamedTuple):
    """What to refit: two-stage least squares by default; LIML with `fuller`; GMM with `steps`."""

    #: What Fuller's modification takes off kappa.
    fuller: float | None = None
    steps: int = 1


class RestrictedEfficient:
    """Gives the draws' t statistics for the endogenous regressor x, from estimate minus null."""

    def __init__(
        self, system: System, coef: Floats, method: Method, layout: Layout, draws: Iterable[Floats]
    ) -> None:
        equation = system.equation
        k = system.n_exogenous
        cells = layout.cells
        self.method = method
        self.layout = layout
        weights = equation.absorber.weights
        x = system.unexplained(system.combination(equation.endogenous, 1), k)
        pair = np.column_stack([system.unexplained(system.residual(coef), k), x])
        z = times(system.design, system.root[:, k:])
        columns = np.column_stack([equation.partialled.combine(pair), z])  # e, x, then Z.
        scaled = [weighted(column, weights) for column in columns.T]
        #: Each cell's cross-products of those columns.
        self.products = np.stack([cells.sums(columns, column) for column in scaled], axis=-1)
        hat = Hat.of(
            system.design, system.root[:, :k], equation.absorber, lambda f: f.nests_in(layout.drawn)
        )
        #: Each cell's products of them with the exogenous regressors and effects.
        self.sums = [hat.sums(cells, column) for column in scaled]
        self.explained = system.projected[k:] @ pair
        whole = system.triangle @ pair
        self.rest = whole.T @ whole - self.explained.T @ self.explained
        self.batches: list[Floats] = []
        for v in draws:
            self.batches.append(v)
            check_memory(
                len(self.batches) * v.size, "The IV bootstrap's draws", "Lower n_bootstrap."
            )

    def __call__(self, gap: float) -> Floats:
        null = np.array([1, gap])
        rest = self.rest
        pi = self.explained[:, 1] - self.explained @ null * (null @ rest[:, 1]) / (
            null @ rest @ null
        )
        errors = np.array([np.r_[null, 0 * pi], np.r_[0, 1, -pi]])  # u and r, as combinations.
        return np.concatenate([_Draws(self, v, pi, errors).statistics() for v in self.batches])


class _Draws:
    """A batch of draws under one null. An estimate here is its distance from the null."""

    def __init__(self, data: RestrictedEfficient, v: Floats, pi: Floats, errors: Floats) -> None:
        self.data = data
        self.v = data.layout.by_cell(v)
        self.pi = pi
        self.errors = errors
        self.zu, self.zr = (data.products[:, 2:] @ error for error in errors)
        self.zz = data.products[:, 2:, 2:] @ pi
        #: Each draw's products of Z with u and with x; and of the exogenous with u and with r.
        self.moments = self.v @ self.zu
        self.first = pi + self.v @ self.zr
        self.exogenous = [
            self.v @ sum(w * part for w, part in zip(error, data.sums, strict=True))
            for error in errors
        ]

    def statistics(self) -> Floats:
        method = self.data.method
        direction = self.first
        slope = _dot(direction, self.first)
        estimate = _dot(direction, self.moments) / slope
        if method.fuller is not None:
            estimate, slope = self._limited_information(method.fuller)
        for _ in range(method.steps - 1):
            each = [
                self._scores(np.broadcast_to(unit, direction.shape), estimate)
                for unit in np.eye(self.pi.size)
            ]
            covariance = self.data.layout.covariance(np.array(each))
            direction = (np.linalg.pinv(covariance, hermitian=True) @ self.first[..., None])[..., 0]
            slope = _dot(direction, self.first)
            estimate = _dot(direction, self.moments) / slope
        variance = self.data.layout.covariance(self._scores(direction, estimate)[None])[:, 0, 0]
        return estimate * slope / np.sqrt(np.maximum(variance, 1e-300))

    def _scores(self, direction: Floats, estimate: Floats) -> Floats:
        """Return each cell's sum of the residuals times a combination of the instruments."""
        error = estimate[:, None]
        scores = self.v * (direction @ self.zu.T - error * direction @ self.zr.T)
        scores -= error * direction @ self.zz.T
        refitted = self.exogenous[0] - error * self.exogenous[1]
        for m, part in enumerate(self.data.sums[2:]):
            scores -= (direction[:, m, None] * refitted) @ part.T
        return scores

    def _limited_information(self, fuller: float) -> tuple[Floats, Floats]:
        """Return the k-class estimates, and their denominators."""
        own = self.errors @ self.data.products @ self.errors.T
        on_z = np.stack([self.moments, self.first], axis=1)
        fitted = np.stack([self.moments, self.first - self.pi], axis=1)
        fitted = np.concatenate([fitted, np.stack(self.exogenous, axis=1)], axis=2)
        left = np.einsum("bg,gij->bij", np.square(self.v), own) - fitted @ fitted.swapaxes(1, 2)
        explained = on_z @ on_z.swapaxes(1, 2)
        # Kappa less one is the smaller root of det(explained - x left) = 0.
        (a, b), (_, c) = explained.transpose(1, 2, 0)
        (d, e), (_, f) = left.transpose(1, 2, 0)
        middle = a * f + c * d - 2 * b * e
        product = np.maximum(a * c - b * b, 0)
        spread = np.sqrt(np.maximum(middle**2 - 4 * product * (d * f - e * e), 0))
        excess = 2 * product / np.maximum(middle + spread, 1e-300) - fuller
        return (b - excess * e) / (c - excess * f), c - excess * f


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("bm,bm->b", first, second)
