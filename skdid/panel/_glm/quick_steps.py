"""Newton's early steps on many rows, from the normal equations alone.

They sweep no column, and so take half the time of a regression. They have no rank decisions and
fewer digits, which is why the last step is always a regression.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from skdid._core.regression.effects import absorber_of
from skdid._data.designs.encoding import Encoding
from skdid._data.sample import Sample
from skdid._linalg.least_squares import centred_block
from skdid._linalg.tall import cross, gram, times
from skdid._utils.messages import quiet
from skdid._utils.threads import each
from skdid._utils.typing import Floats

#: With a smaller eigenvalue, the scaled normal equations have lost half their digits.
_LEAST_EIGENVALUE = 1e-8


class QuickSteps:
    def __init__(self, sample: Sample) -> None:
        """The model must have a constant, so that its columns can be centred."""
        self.sample = sample
        columns = sample.columns("covariates")
        regressors = Encoding.learn(columns).expand(columns)
        centres = np.array([*(x.mean() for x in regressors), 0])
        block = centred_block([*regressors, sample.y], centres, slice(None), sample.n_rows)
        #: The ones unless the effects hold them, the regressors, and room for the errors.
        self.matrix = block[int(sample.has("absorb")) :].T

    def __call__(self, errors: Floats, information: Floats) -> Floats | None:
        """Return the fitted values of the errors' regression; None if it is ill-conditioned."""
        matrix = self.matrix
        matrix[:, -1] = errors
        with quiet():
            absorber = absorber_of(self.sample, information)
        tasks: list[Callable[[], Any]] = [absorber.prepare]
        tasks += [
            partial(factor.adder(information), x) for factor in absorber.factors for x in matrix.T
        ]
        _, *by_column = each(operator.call, tasks, len(matrix))
        width = matrix.shape[1]
        sums = [np.column_stack(by_column[j : j + width]) for j in range(0, len(by_column), width)]
        effects = absorber.solve(sums)

        products = gram(matrix, information)
        scale = np.sqrt(np.diag(products))[:-1]
        for total, effect in zip(sums, effects, strict=True):
            products -= cross(total, effect)
        if not scale.all():
            return None
        scaled = products[:-1, :-1] / np.outer(scale, scale)
        if np.linalg.eigvalsh(scaled).min(initial=1) < _LEAST_EIGENVALUE:
            return None
        slopes = np.linalg.solve(scaled, products[:-1, -1] / scale) / scale
        step = times(matrix[:, :-1], slopes)
        if effects:
            step += absorber.expand([times(effect, np.append(-slopes, 1)) for effect in effects])
        return step
