"""Solvers for consistent, singular, positive semi-definite systems."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from skdid._linalg.groups import reciprocal
from skdid._utils.caching import cached_property
from skdid._utils.typing import Floats

Operator = Callable[[Floats], Floats]

_PIVOT_TOLERANCE = 1e-10
_RIDGE = 1e-11
_MAX_LU_FLOPS = 2e10
#: scipy's wheels have a BLAS of their own, whose threads, once woken, spin on the cores that
#: numpy's need. Up to this size, routines that leave them asleep are faster.
_SMALL = 400
#: Convergence is slow if, after so many steps, each has left more than this of the residual.
_TRIAL_STEPS = 6
_SLOW_RATE = 0.6


class PivotedCholesky:
    """A dense factorisation that reveals the rank. Redundant unknowns are set to zero.

    Pivots are judged against `sizes`, by default the diagonal.
    """

    def __init__(self, matrix: Floats, sizes: Floats | None = None) -> None:
        self.size = len(matrix)
        scale = np.sqrt(reciprocal(np.diag(matrix) if sizes is None else sizes))
        scaled = matrix * np.outer(scale, scale)
        factorise = linalg.lapack.dpstrf if self.size > _SMALL else linalg.lapack.dpstf2
        factor, pivots, rank, _ = factorise(scaled, tol=_PIVOT_TOLERANCE)
        # LAPACK accepts any positive first pivot.
        rank = int(rank) if np.diag(scaled).max() > _PIVOT_TOLERANCE else 0
        self.rank = rank
        self._kept = pivots[:rank] - 1
        self._upper = np.triu(factor[:rank, :rank]) / scale[self._kept]

    @cached_property
    def inverse_root(self) -> Floats:
        """A matrix F, of shape (size, rank), for which F F' is a generalised inverse."""
        root = np.zeros((self.size, self.rank))
        root[self._kept] = inverse_of_upper(self._upper)
        return root

    def solve(self, rhs: Floats) -> Floats:
        return self.inverse_root @ (self.inverse_root.T @ rhs)


def inverse_of_upper(upper: Floats) -> Floats:
    """Invert an upper triangular matrix."""
    return linalg.lapack.dtrtri(upper)[0] if len(upper) > _SMALL else np.linalg.inv(upper)


def solve_stack(matrices: Floats, rhs: Floats) -> Floats:
    """Solve well-scaled symmetric systems, with NaN for those near singular."""
    regular = np.linalg.eigvalsh(matrices).min(axis=1, initial=1) > 1e-7
    out = np.full(rhs.shape, np.nan)
    out[regular] = np.linalg.solve(matrices[regular], rhs[regular])
    return out


def conjugate_gradients(
    apply: Operator,
    precondition: Operator,
    rhs: Floats,
    limits: Floats,
    max_iter: int,
    *,
    impatient: bool = False,
) -> tuple[Floats, bool]:
    """Solve for all columns at once, until each residual's norm is within its limit.

    With `impatient`, give up as soon as the rate of convergence shows an ill-conditioned system.
    Returns the solution, and whether it converged.
    """
    solution = np.zeros_like(rhs)
    residual = rhs.copy()
    direction = np.zeros_like(rhs)
    previous = np.zeros(rhs.shape[1])
    start = np.linalg.norm(rhs, axis=0)
    for iteration in range(max_iter):
        norms = np.linalg.norm(residual, axis=0)
        active = norms > limits
        if not active.any():
            return solution, True
        is_slow = (
            iteration >= _TRIAL_STEPS and (norms > start * _SLOW_RATE**iteration)[active].any()
        )
        if impatient and is_slow:
            break
        step = precondition(residual) * active
        energy = np.einsum("ij,ij->j", residual, step)
        direction = step + direction * (energy * reciprocal(previous))
        image = apply(direction)
        length = energy * reciprocal(np.einsum("ij,ij->j", direction, image))
        solution += direction * length
        residual -= image * length
        previous = energy
    return solution, False


def refine(
    apply: Operator, nearly_solve: Operator, rhs: Floats, limits: Floats, max_iter: int
) -> tuple[Floats, bool]:
    """Correct a nearly exact solver by its residuals.

    Conjugate gradients would be thrown by rounding error in the null space, which it magnifies.
    """
    solution = np.zeros_like(rhs)
    residual = rhs
    for _ in range(max_iter):
        solution += nearly_solve(residual)
        residual = rhs - apply(solution)
        if (np.linalg.norm(residual, axis=0) <= limits).all():
            return solution, True
    return solution, False


def sparse_solver(matrix: Any) -> Operator | None:
    """Factor a sparse matrix with a diagonal of at most one, or return None if it would fill in.

    A tiny ridge makes the factorisation exist. `refine` removes its effect in a step or two.
    Rows are ordered to narrow the band, with the crowded ones last, which bounds the work.
    """
    size = matrix.shape[0]
    crowded = np.diff(matrix.indptr) > 10 * np.sqrt(size)
    thin = np.flatnonzero(~crowded)
    flops = crowded.sum() ** 3 / 3
    if thin.size:
        graph = (matrix[thin][:, thin] + sparse.eye_array(thin.size)).tocsr()
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        graph = graph[order][:, order]
        thin = thin[order]
        band = np.arange(thin.size) - np.minimum.reduceat(graph.indices, graph.indptr[:-1])
        flops += np.square(band + float(crowded.sum())).sum()
    if flops > _MAX_LU_FLOPS:
        return None
    order = np.concatenate([thin, np.flatnonzero(crowded)])
    ridged = (matrix[order][:, order] + _RIDGE * sparse.eye_array(size)).tocsc()
    factor = splu(ridged, permc_spec="NATURAL", diag_pivot_thresh=0.0)
    back = np.argsort(order)
    return lambda residual: factor.solve(residual[order])[back]
