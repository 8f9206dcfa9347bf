"""The algebra of the generalised method of moments (Hansen, 1982).

With `slopes` A and `levels` a, the moments are a - A b. A weight matrix is held as a whitener L,
for which the criterion is the squared length of L (a - A b).
"""

from typing import Any, NamedTuple

import numpy as np

from skdid._linalg.groups import reciprocal
from skdid._utils.params import is_integer
from skdid._utils.typing import Floats
from skdid.exceptions import IdentificationError, ParameterError

MAX_STEPS = 200
#: A smaller eigenvalue of the moments' correlation matrix is rounding error.
_LEAST_EIGENVALUE = 1e-11


class Weighted(NamedTuple):
    """The minimum of one criterion."""

    coef: Floats
    criterion: float
    #: Orthonormal combinations of the moments that the estimate sets to zero.
    combinations: Floats
    #: The error of the estimate is `response @ combinations' @ moments at the truth`.
    response: Floats


def minimise(slopes: Floats, levels: Floats, whitener: Floats | None = None) -> Weighted:
    """Solve by two QR factorisations, which never square the slopes' condition number."""
    whitener = np.eye(len(slopes)) if whitener is None else whitener
    basis, upper = np.linalg.qr(whitener @ slopes)
    combinations, scale = np.linalg.qr(whitener.T @ basis)
    response = np.linalg.solve(upper, scale.T)
    coef = response @ (combinations.T @ levels)
    criterion = np.square(whitener @ (levels - slopes @ coef)).sum()
    return Weighted(coef, float(criterion), combinations, response)


def whitener_of(covariance: Floats, *, allow_singular: bool = False) -> Floats:
    """Return L for which L'L is the inverse of the moments' covariance, or a generalised one."""
    scale = np.sqrt(reciprocal(np.diag(covariance)))
    values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    kept = values > _LEAST_EIGENVALUE
    if not (kept.all() or allow_singular):
        raise IdentificationError(
            f"The covariance of the {len(values)} moments has rank {kept.sum()}, so it cannot "
            "weight them. There are more instruments than clusters, or a dummy for a single row or "
            "cluster. Use fewer instruments, or steps=1."
        )
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scale


def count_steps(steps: Any) -> int:
    """Return the most steps to take."""
    if isinstance(steps, str) and steps == "iterate":
        return MAX_STEPS
    if not (is_integer(steps) and steps >= 1):
        raise ParameterError(f"steps must be a positive integer or 'iterate'; got {steps!r}.")
    return int(steps)


def has_settled(new: Floats, old: Floats, slopes: Floats, whitener: Floats) -> bool:
    """Say whether a step was negligible beside the standard errors."""
    return bool(np.linalg.norm(whitener @ slopes @ (new - old)) < 1e-7)
