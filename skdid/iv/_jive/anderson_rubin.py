"""The jackknife Anderson-Rubin test (Mikusheva and Sun, 2022; Crudu, Mellace and Sándor, 2021).

Its statistic is e'W A e, for the errors e under the null. A pairs each row only with other rows,
or other clusters, so the statistic has the mean zero however many instruments there are.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy import sparse, special

from skdid._linalg.groups import Groups
from skdid._linalg.tall import cross
from skdid._utils.messages import check_memory
from skdid._utils.typing import Floats
from skdid.inference._testing.hypothesis import HypothesisTest, chi2_test
from skdid.iv._inversion import Interval, accepted_intervals, rescaled
from skdid.iv._jive.fit import JackknifeFit


@dataclass(frozen=True, eq=False)
class JackknifeTest:
    """The arrays have a column for each endogenous regressor, and a last one for y."""

    fit: JackknifeFit
    #: The columns' products through A.
    products: Floats
    #: The columns net of the controls, scaled up by about what those took from them.
    errors: Floats
    #: `errors` times (I - H_gg)^-1 for each of the two projections, with the sign it has in A.
    left_out: tuple[Floats, Floats]

    @classmethod
    def of(cls, fit: JackknifeFit) -> JackknifeTest:
        full = fit.full
        controls = fit.controls
        n_groups = full.groups.size if full.groups else fit.sample.n_rows
        check_memory(
            4.0 * n_groups * (full.hat.width + controls.hat.width),
            "The variance of the jackknife Anderson-Rubin test",
            "Absorb coarser effects, or cluster.",
        )
        net = controls.residuals_of_outcomes()
        products = cross(net, fit.predicted, fit.sample.weights)
        errors = (net + controls.left_out(net)) / 2
        left_out = (full.left_out(errors), -controls.left_out(errors))
        return cls(fit, products, errors, left_out)

    def at(self, null: Floats) -> HypothesisTest:
        """Refer the statistic to the chi-squared distribution that has its mean and variance."""
        combination = np.append(-null, 1)
        k = self.fit.n_instruments
        variance = self._variance(combination)
        score = combination @ self.products @ combination / np.sqrt(variance or np.nan)
        return chi2_test("Jackknife Anderson-Rubin", k + score * np.sqrt(2 * k), k)

    def confidence_set(self, alpha: float) -> tuple[Interval, ...]:
        """The statistic is quadratic in the null and its variance quartic: the ends are roots."""
        fit = self.fit
        k = fit.n_instruments
        critical = (special.chdtri(k, alpha) - k) / np.sqrt(2 * k)
        centre = fit.params[0]
        unit = np.linalg.norm(self.errors @ [-centre, 1]) / np.linalg.norm(self.errors[:, 0])
        # The null is centre + unit * step. Five steps determine both polynomials.
        steps = np.linspace(-1, 1, 5)
        combinations = [np.array([-(centre + unit * step), 1]) for step in steps]
        statistic = _polynomial_through(steps, [c @ self.products @ c for c in combinations], 2)
        variance = _polynomial_through(steps, [self._variance(c) for c in combinations], 4)
        roots = (statistic**2 - critical**2 * variance).roots()
        real_roots = np.sort(roots.real[roots.imag == 0])

        def accepts(step: float) -> bool:
            return statistic(step) <= critical * np.sqrt(max(variance(step), 0))

        return rescaled(accepted_intervals(real_roots, accepts), centre, float(unit))

    def _variance(self, combination: Floats) -> float:
        """Sum M_gh (M_gh + M_hg) over the pairs of different groups, where M_gh = e_g'W A e_h.

        M is L R' for two thin matrices, which come in blocks of columns. So it is never formed.
        """
        fit = self.fit
        errors = self.errors @ combination
        groups = fit.full.groups or Groups.of_rows(errors.size)
        left = []
        right = []
        for projection, left_out in zip((fit.full, fit.controls), self.left_out, strict=True):
            left += projection.factors_of(left_out @ combination, groups)
            right += projection.factors_of(errors, groups)
        pairs = list(zip(left, right, strict=True))
        total = 0.0
        for (l1, r1), (l2, r2) in product(pairs, pairs):
            squares = _entrywise(l1.T @ l2, r1.T @ r2).sum()  # Its part of the sum of M_gh².
            mirrored = _entrywise(l1.T @ r2, r1.T @ l2).sum()  # Its part of the sum of M_gh M_hg.
            total += squares + mirrored
        # Both sums include each group's pair with itself, which is taken out again.
        diagonal = sum(_entrywise(l1, r1).sum(axis=1) for l1, r1 in pairs)
        return max(float(total - 2 * np.square(diagonal).sum()), 0.0)


def _entrywise(first: Any, second: Any) -> Any:
    """Multiply two dense or two sparse matrices, entry by entry."""
    return first.multiply(second) if sparse.issparse(first) else first * second


def _polynomial_through(points: Floats, values: list[float], degree: int) -> Polynomial:
    return Polynomial(np.polynomial.polynomial.polyfit(points, values, degree))
