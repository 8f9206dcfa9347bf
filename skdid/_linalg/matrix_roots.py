"""Products B^-p V for stacks of positive semi-definite matrices, with p = 1/2 or 1.

The inverse is the pseudo-inverse. Each B is near the identity in scale.
"""

import numpy as np

from skdid._linalg.groups import reciprocal
from skdid._linalg.hat import transposed
from skdid._linalg.solvers import Operator
from skdid._utils.typing import Floats

_NULL = 1e-9
_MAX_STEPS = 300


def dense_power(matrices: Floats, vectors: Floats, power: float) -> Floats:
    # No eigenvalue exceeds one, so a trace near the size shows that none is near zero.
    if power == 1 and (np.einsum("...ii->...", matrices) > matrices.shape[-1] - 0.9).all():
        return np.linalg.solve(matrices, vectors if vectors.ndim > 2 else vectors[None])
    values, bases = np.linalg.eigh(matrices)
    return bases @ (_inverse_power(values, power)[..., None] * (transposed(bases) @ vectors))


def low_rank_power(basis: Floats, core: Floats | None, vectors: Floats, power: float) -> Floats:
    """For B = I - U J U', work with the Gram matrix U'U alone. `core` is J; None is the identity.

    Write (1 - x)^-p = 1 + x g(x) and g(x) = p + x h(x). Then B^-p = I + U g(J U'U) J U', and with
    U'U = R'R, g(J R'R) J = p J + J R' h(R J R') R J. Neither form inverts U'U.
    """
    values, bases = np.linalg.eigh(transposed(basis) @ basis)
    projected = transposed(basis) @ vectors
    if core is None:
        slope = (power + values * _curvature(values, power))[..., None]
        return vectors + basis @ (bases @ (slope * (transposed(bases) @ projected)))
    root = bases * np.sqrt(np.maximum(values, 0))[..., None, :]
    values, bases = np.linalg.eigh(transposed(root) @ core @ root)
    sides = core @ root @ bases
    bent = sides @ (_curvature(values, power)[..., None] * (transposed(sides) @ projected))
    return vectors + basis @ (power * core @ projected + bent)


def lanczos_power(apply: Operator, vectors: Floats, power: float) -> tuple[Floats, bool]:
    """For one large B known by its products, use each column's Krylov space.

    Returns the product, and whether it converged.
    """
    norms = np.linalg.norm(vectors, axis=0)
    basis = [vectors * reciprocal(norms)]
    tridiagonal = np.zeros((len(norms), _MAX_STEPS + 1, _MAX_STEPS + 1))
    previous = np.zeros((len(norms), _MAX_STEPS))
    for step in range(_MAX_STEPS):
        image = apply(basis[-1])
        tridiagonal[:, step, step] = np.einsum("ij,ij->j", basis[-1], image)
        # Orthogonalise against the whole basis, and a second time against the last two.
        for vector in basis[::-1] + basis[-2:]:
            image -= vector * np.einsum("ij,ij->j", vector, image)
        length = np.linalg.norm(image, axis=0)
        length[length < 1e-12] = 0  # This column's space is exhausted.
        tridiagonal[:, step + 1, step] = length
        size = step + 1
        weights = dense_power(tridiagonal[:, :size, :size], np.eye(size, 1), power)[..., 0]
        converged = np.abs(weights - previous[:, :size]).max(initial=0) < 1e-11
        if converged or size == _MAX_STEPS:
            break
        previous[:, :size] = weights
        basis.append(image * reciprocal(length))
    return norms * sum(v * w for v, w in zip(basis, weights.T, strict=True)), bool(converged)


def _inverse_power(values: Floats, power: float) -> Floats:
    return reciprocal(np.where(values > _NULL, values, 0)) ** power


def _curvature(x: Floats, power: float) -> Floats:
    """Return h(x), in a form without cancellation."""
    inverse = _inverse_power(1 - x, power)
    regular = inverse if power == 1 else inverse**2 * (1 + 2 * inverse) / (2 * (1 + inverse) ** 2)
    return np.where(inverse > 0, regular, -1 - power)
