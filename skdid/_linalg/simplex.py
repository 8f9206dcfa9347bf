"""Least squares with weights that are non-negative and sum to one."""

import numpy as np
from scipy import optimize

from skdid._utils.typing import Floats

#: A ridge below this share of a column's mean square only chooses among equally good fits.
_TINY = 1e-9
_MAX_STEPS = 200


def simplex_weights(gaps: Floats, ridge: float, prior: Floats) -> Floats:
    """Minimise |gaps @ w|² + ridge * sum(w² / prior) over the simplex, exactly.

    Scaling w up or down scales both parts alike. So it is enough to find x ≥ 0 for which gaps @ x
    is near zero and sum(x) near one, which is non-negative least squares, and to normalise x.
    """
    scale = np.sqrt(np.square(gaps).sum(axis=0).mean()) or 1.0
    gaps = gaps / scale
    ridge = ridge / scale**2
    if len(gaps) > gaps.shape[1]:
        gaps = np.asarray(np.linalg.qr(gaps, mode="r"))
    if ridge > _TINY:
        return _by_dual(gaps, ridge, prior)
    matrix, target = _with_ones(gaps)
    weights = optimize.nnls(matrix, target, maxiter=30 * prior.size)[0]
    weights /= weights.sum()
    # All columns on the face that is nearest to zero can share the weight. The ridge divides it.
    nearest = gaps @ weights
    face = (nearest @ gaps < nearest @ nearest + 1e-10) | (weights > 0)
    if face.sum() > np.count_nonzero(weights):
        weights[face] = _by_dual(gaps[:, face] - nearest[:, None], 1e-11, prior[face])
    return weights


def _with_ones(gaps: Floats) -> tuple[Floats, Floats]:
    return np.vstack([gaps, np.ones(gaps.shape[1])]), np.eye(len(gaps) + 1)[-1]


def _by_dual(gaps: Floats, ridge: float, prior: Floats) -> Floats:
    """Take Newton steps on the dual, which has an unknown for each row, however many the columns.

    The dual is piecewise quadratic, so the answer is exact once a full step keeps the same columns.
    """
    matrix, target = _with_ones(gaps)
    dual = np.zeros(target.size)
    active = np.ones(prior.size, dtype=bool)

    def slope(length: float, start: Floats, step: Floats) -> float:
        point = start + length * step
        return step @ (matrix @ (prior * np.maximum(point @ matrix, 0)) + ridge * point - target)

    for _ in range(_MAX_STEPS):
        curvature = (matrix * (prior * active)) @ matrix.T + ridge * np.eye(target.size)
        step = np.linalg.solve(curvature, target) - dual
        if np.array_equal((dual + step) @ matrix > 0, active):
            dual += step
            break
        if slope(0, dual, step) >= 0:  # Only rounding error is left.
            break
        if slope(1, dual, step) > 0:
            step *= optimize.brentq(slope, 0, 1, (dual, step), xtol=1e-18, disp=False)
        dual += step
        active = dual @ matrix > 0
    weights = prior * np.maximum(dual @ matrix, 0)
    return weights / weights.sum()
