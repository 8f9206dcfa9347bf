"""The user's residual function, checked, with its derivatives and its inverse."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skdid._utils.messages import counted, warn
from skdid._utils.typing import Floats
from skdid.exceptions import ConvergenceWarning, ParameterError

#: The relative step at which a central difference's truncation and rounding errors balance.
_STEP = np.finfo(float).eps ** (1 / 3)
#: The limits of the search for a step's scale: its rounds, and the most change in one round.
_MAX_RESCALINGS = 12
_GROWTH = 1e4
_SHRINKAGE = 1e-4
#: The limits of the search for the outcome at which the residual is zero.
_MAX_NEWTON_STEPS = 100
_MAX_HALVINGS = 30
_Y_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Residual:
    """r(y, X, theta) on some rows. The user's functions see read-only vectors."""

    function: Callable[..., Any]
    derivative: Callable[..., Any] | None
    X: Any
    y: Floats

    def __call__(self, theta: Floats, y: Floats | None = None) -> Floats:
        outcome = self.y if y is None else y
        return self._call("residual", self.function, outcome, theta, self.y.shape)

    def jacobian(self, theta: Floats) -> Floats:
        if self.derivative is not None:
            return self._call("jacobian", self.derivative, self.y, theta, (self.y.size, theta.size))
        size = float(np.linalg.norm(self(theta)))
        return np.column_stack([self._difference(theta, j, size) for j in range(theta.size)])

    def solve_for_y(self, theta: Floats) -> Floats:
        """Find the outcomes whose residual is zero, by damped Newton steps from `self.y`."""
        y = self.y
        for _ in range(_MAX_NEWTON_STEPS):
            here = self(theta, y)
            h = _STEP * np.where(y == 0, 1, np.abs(y))
            with np.errstate(all="ignore"):
                step = here * 2 * h / (self(theta, y + h) - self(theta, y - h))
            done = np.abs(step) <= _Y_TOLERANCE * np.maximum(np.abs(y), np.abs(self.y))
            for _ in range(_MAX_HALVINGS):
                # A residual of NaN is no improvement either.
                improves = np.abs(self(theta, y - step)) <= np.abs(here)
                worse = ~improves & ~done & np.isfinite(step)
                if not worse.any():
                    break
                step = np.where(worse, step / 2, step)
            y = y - step
            if (done | ~np.isfinite(y)).all():
                break
        if not done.all():
            warn(
                f"No outcome makes the residual zero in {counted(int((~done).sum()), 'row')}, so "
                "the prediction there is NaN.",
                ConvergenceWarning,
            )
        return np.where(done, y, np.nan)

    def _difference(self, theta: Floats, j: int, size: float) -> Floats:
        """Take a central difference, with a step that is small on the parameter's own scale.

        That scale is the larger of the parameter itself and the change in it that would move the
        residuals by their norm, `size`. The latter needs the slope, so the two are found in turn.
        """
        scale = abs(theta[j]) or 1.0
        is_flat = False
        for _ in range(_MAX_RESCALINGS):
            shift = _STEP * scale * (np.arange(theta.size) == j)
            with np.errstate(all="ignore"):
                slope = (self(theta + shift) - self(theta - shift)) / (2 * shift[j])
                steepness = np.linalg.norm(slope)
            if steepness == 0:  # The step may be lost in rounding.
                scale = max(scale * _GROWTH, 1.0)
                is_flat = True
                continue
            if is_flat and not np.isfinite(steepness):
                return np.zeros(slope.size)
            wanted = max(abs(theta[j]), size / steepness) or scale
            if not np.isfinite(steepness):  # The step left the function's domain.
                wanted = scale * _SHRINKAGE
            if 0.01 < wanted / scale < 100:  # The order of magnitude is all that matters.
                break
            scale = np.clip(wanted, scale * _SHRINKAGE, scale * _GROWTH)
        return slope

    def _call(
        self,
        name: str,
        function: Callable[..., Any],
        y: Floats,
        theta: Floats,
        shape: tuple[int, ...],
    ) -> Floats:
        """Call a user's function on read-only views, and check the shape of its result."""
        y = np.broadcast_to(y, y.shape)
        theta = np.broadcast_to(theta, theta.shape)
        try:
            with np.errstate(all="ignore"):  # A trial step may leave the function's domain.
                values = np.asarray(function(y, self.X, theta), dtype=float)
        except (LookupError, AttributeError) as error:
            raise ParameterError(
                f"{name}(y, X, theta) raised {error!r}. Check that X has the columns it reads, and "
                f"that start, with {counted(theta.size, 'value')}, has one for each parameter."
            ) from error
        # One value for each row may come as a vector or as a column.
        is_one_column = values.size == np.prod(shape) == y.size
        if values.shape != shape and not is_one_column:
            raise ParameterError(
                f"{name} must return an array of shape {shape}; got {values.shape}."
            )
        return values.reshape(shape)
