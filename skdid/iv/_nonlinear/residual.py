"""The user's residual function, checked, with its derivatives and its inverse."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skdid._utils.messages import counted, warn
from skdid._utils.typing import Floats
from skdid.exceptions import ConvergenceWarning, ParameterError

_STEP = np.finfo(float).eps ** (1 / 3)


@dataclass(frozen=True, eq=False)
class Residual:
    """r(y, X, theta) on some rows. The user's functions see read-only vectors."""

    function: Callable[..., Any]
    derivative: Callable[..., Any] | None
    X: Any
    y: Floats

    def __call__(self, theta: Floats, y: Floats | None = None) -> Floats:
        return self._call(
            "residual", self.function, self.y if y is None else y, theta, self.y.shape
        )

    def jacobian(self, theta: Floats) -> Floats:
        if self.derivative is not None:
            return self._call("jacobian", self.derivative, self.y, theta, (self.y.size, theta.size))
        size = float(np.linalg.norm(self(theta)))
        return np.column_stack([self._difference(theta, j, size) for j in range(theta.size)])

    def solve_for_y(self, theta: Floats) -> Floats:
        """Find the outcomes whose residual is zero, by damped Newton steps from `self.y`."""
        y = self.y
        for _ in range(100):
            here = self(theta, y)
            h = _STEP * np.where(y == 0, 1, np.abs(y))
            with np.errstate(all="ignore"):
                step = here * 2 * h / (self(theta, y + h) - self(theta, y - h))
            done = np.abs(step) <= 1e-10 * np.maximum(np.abs(y), np.abs(self.y))
            for _ in range(30):
                worse = ~(np.abs(self(theta, y - step)) <= np.abs(here)) & ~done & np.isfinite(step)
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
        """Take a central difference, with a step that is small on the parameter's own scale."""
        scale = abs(theta[j]) or 1.0
        is_flat = False
        for _ in range(12):
            shift = _STEP * scale * (np.arange(theta.size) == j)
            with np.errstate(all="ignore"):
                slope = (self(theta + shift) - self(theta - shift)) / (2 * shift[j])
                steepness = np.linalg.norm(slope)
            if steepness == 0:  # The step may be lost in rounding.
                scale = max(scale * 1e4, 1.0)
                is_flat = True
                continue
            if is_flat and not np.isfinite(steepness):
                return np.zeros(slope.size)
            wanted = max(abs(theta[j]), size / steepness) or scale
            wanted = wanted if np.isfinite(steepness) else scale * 1e-4
            if 0.01 < wanted / scale < 100:
                break
            scale = np.clip(wanted, scale * 1e-4, scale * 1e4)
        return slope

    def _call(
        self, name: str, function: Any, y: Floats, theta: Floats, shape: tuple[int, ...]
    ) -> Floats:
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
        if values.shape != shape and (values.size != np.prod(shape) or values.size != y.size):
            raise ParameterError(
                f"{name} must return an array of shape {shape}; got {values.shape}."
            )
        return values.reshape(shape)
