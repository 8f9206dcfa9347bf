"""Newton's method with step halving, for concave log-likelihoods."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skdid._linalg.solvers import PivotedCholesky, solve_stack
from skdid._utils.typing import Floats, Ints

_TOLERANCE = 1e-18
_MAX_HALVINGS = 40
_NEARBY_STEPS = 12
_LAST_STEP = 1e-6  # The error that is left is about its square.


class Local(NamedTuple):
    """A function near one point."""

    value: float
    gradient: Floats
    #: Minus the Hessian.
    information: Floats


class Maximum(NamedTuple):
    point: Floats
    local: Local
    #: The step that would come next. It stays long if the maximum lies at infinity.
    step: Floats
    n_iter: int
    converged: bool


def maximise(evaluate: Callable[[Floats], Local], size: int, max_iter: int = 100) -> Maximum:
    """Climb from zero until the gain that Newton's model predicts is negligible."""
    point = np.zeros(size)
    here = evaluate(point)
    scale = max(abs(here.value), 1.0)
    for n_iter in range(max_iter + 1):
        step = PivotedCholesky(here.information).solve(here.gradient) if size else point
        converged = bool(step @ here.gradient <= _TOLERANCE * scale)
        if converged or n_iter == max_iter:
            break
        for halvings in range(_MAX_HALVINGS):
            trial = point + step / 2**halvings
            there = evaluate(trial)
            if there.value >= here.value - 1e-13 * scale:  # It may fall by rounding error.
                break
        else:  # No step climbs.
            break
        point = trial
        here = there
    return Maximum(point, here, step, n_iter, converged)


def maximise_nearby(
    derivatives: Callable[[Floats, Ints], tuple[Floats, Floats]], start: Floats, n_functions: int
) -> Floats:
    """Maximise several functions at once, each with its maximum near `start`.

    `derivatives(points, which)` gives the gradients and information of the functions `which`, on a
    scale where the information is of order one. A maximum that is far or flat comes back as NaN.
    """
    found = np.full((n_functions, start.size), np.nan)
    points = np.tile(start, (n_functions, 1))
    which = np.arange(n_functions)
    for _ in range(_NEARBY_STEPS):
        gradients, information = derivatives(points, which)
        steps = solve_stack(information, gradients[..., None])[..., 0]
        lengths = np.linalg.norm(steps, axis=1)
        points += steps / np.maximum(lengths, 1)[:, None]
        done = lengths <= _LAST_STEP
        going = lengths > _LAST_STEP
        found[which[done]] = points[done]
        points = points[going]
        which = which[going]
        if not which.size:
            break
    return found
