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
        e = system.unexplained(system.residual(coef), k)
        pair = np.column_stack([e, x])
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
        #: Z'[e, x], and the cross-products of what Z leaves of e and x.
        self.explained = system.projected[k:] @ pair
        whole = system.triangle @ pair
        self.unexplained = whole.T @ whole - self.explained.T @ self.explained
        self.batches: list[Floats] = []
        for v in draws:
            self.batches.append(v)
            check_memory(
                len(self.batches) * v.size, "The IV bootstrap's draws", "Lower n_bootstrap."
            )

    def __call__(self, gap: float) -> Floats:
        null = np.array([1, gap])  # u, as a combination of e and x.
        # With u as a control, pi is Z'x less Z'u times the slope of x on u net of Z.
        zx = self.explained[:, 1]
        zu = self.explained @ null
        ux = null @ self.unexplained[:, 1]
        uu = null @ self.unexplained @ null
        pi = zx - zu * ux / uu
        # u and r, as combinations of e, x and Z.
        u = np.r_[null, 0 * pi]
        r = np.r_[0, 1, -pi]
        errors = np.array([u, r])
        return np.concatenate([_Draws(self, v, pi, errors).statistics() for v in self.batches])


class _Draws:
    """A batch of draws under one null. An estimate here is its distance from the null."""

    def __init__(self, data: RestrictedEfficient, v: Floats, pi: Floats, errors: Floats) -> None:
        self.data = data
        #: The multipliers, by draw and cell.
        self.v = data.layout.by_cell(v)
        self.pi = pi
        self.errors = errors
        #: Each cell's products of Z with u, with r, and with Z pi.
        self.zu, self.zr = (data.products[:, 2:] @ error for error in errors)
        self.zz = data.products[:, 2:, 2:] @ pi
        #: Each draw's products of Z with u and with x; and of the exogenous with u and with r.
        self.zu_drawn = self.v @ self.zu
        self.zx_drawn = pi + self.v @ self.zr
        self.exogenous = [
            self.v @ sum(w * part for w, part in zip(error, data.sums, strict=True))
            for error in errors
        ]

    def statistics(self) -> Floats:
        """Refit each draw, and return its t statistic.

        The estimate is a'Z'u / a'Z'x, where the direction a combines the instruments into one.
        """
        method = self.data.method
        direction = self.zx_drawn
        slope = _dot(direction, self.zx_drawn)
        estimate = _dot(direction, self.zu_drawn) / slope
        if method.fuller is not None:
            estimate, slope = self._limited_information(method.fuller)
        for _ in range(method.steps - 1):
            direction = self._efficient_direction(estimate)
            slope = _dot(direction, self.zx_drawn)
            estimate = _dot(direction, self.zu_drawn) / slope
        scores = self._scores(direction, estimate)
        variance = self.data.layout.covariance(scores[None])[:, 0, 0]
        return estimate * slope / np.sqrt(np.maximum(variance, 1e-300))

    def _efficient_direction(self, estimate: Floats) -> Floats:
        """Return S^-1 Z'x, where S is the moments' covariance at the estimate."""
        by_instrument = [
            self._scores(np.broadcast_to(unit, self.zx_drawn.shape), estimate)
            for unit in np.eye(self.pi.size)
        ]
        covariance = self.data.layout.covariance(np.array(by_instrument))
        weight_matrix = np.linalg.pinv(covariance, hermitian=True)
        return (weight_matrix @ self.zx_drawn[..., None])[..., 0]

    def _scores(self, direction: Floats, estimate: Floats) -> Floats:
        """Return each cell's sum of the residuals times a combination of the instruments."""
        error = estimate[:, None]
        scores = self.v * (direction @ self.zu.T - error * direction @ self.zr.T)
        scores -= error * direction @ self.zz.T
        # The draw's residuals are also net of its fit on the exogenous regressors and effects.
        refitted = self.exogenous[0] - error * self.exogenous[1]
        for m, part in enumerate(self.data.sums[2:]):
            scores -= (direction[:, m, None] * refitted) @ part.T
        return scores

    def _limited_information(self, fuller: float) -> tuple[Floats, Floats]:
        """Return the k-class estimates, and their denominators."""
        by_cell = self.errors @ self.data.products @ self.errors.T
        on_z = np.stack([self.zu_drawn, self.zx_drawn], axis=1)
        fitted = np.stack([self.zu_drawn, self.zx_drawn - self.pi], axis=1)
        fitted = np.concatenate([fitted, np.stack(self.exogenous, axis=1)], axis=2)
        # Each draw's 2 by 2 cross-products of u and x: whole, net of all instruments, and on Z.
        total = np.einsum("bg,gij->bij", np.square(self.v), by_cell)
        unexplained = total - fitted @ fitted.swapaxes(1, 2)
        explained = on_z @ on_z.swapaxes(1, 2)
        # Kappa less one is the smaller root t of det(explained - t unexplained) = 0, which is
        # quadratic t² - linear t + constant. This form of the root does not cancel.
        (a, b), (_, c) = explained.transpose(1, 2, 0)
        (d, e), (_, f) = unexplained.transpose(1, 2, 0)
        quadratic = d * f - e * e
        linear = a * f + c * d - 2 * b * e
        constant = np.maximum(a * c - b * b, 0)
        discriminant = np.maximum(linear**2 - 4 * constant * quadratic, 0)
        root = 2 * constant / np.maximum(linear + np.sqrt(discriminant), 1e-300)
        excess = root - fuller
        denominator = c - excess * f
        return (b - excess * e) / denominator, denominator


def _dot(first: Floats, second: Floats) -> Floats:
    """Return each draw's inner product."""
    return np.einsum("bm,bm->b", first, second)
