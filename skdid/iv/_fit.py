"""The fit of a linear equation by instruments, and its fast replicates."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from skdid._core.regression.linear import LinearFit, has_small_blocks
from skdid._linalg.groups import Groups
from skdid._linalg.hat import Hat, transposed
from skdid._linalg.solvers import solve_stack
from skdid._linalg.tall import times
from skdid._utils.typing import Floats
from skdid.exceptions import ParameterError
from skdid.inference._covariances.wild import Layout
from skdid.inference._fit import Shortcut
from skdid.iv._system import System
from skdid.iv._wild import Method, RestrictedEfficient


@dataclass(frozen=True, eq=False, kw_only=True)
class IVFit(LinearFit):
    system: System
    #: The minimum of an efficiently weighted criterion, if the estimate is one.
    criterion: float | None = None
    #: How the wild bootstrap refits the estimate. None if learners made the instruments.
    method: Method | None = None
    #: Whether the noise that many instruments fit biases the estimate, as it does not for LIML.
    overfits: bool = True

    def shortcut(self, cluster: Groups) -> Shortcut | None:
        """Reduce each cluster to the Gram matrix of the instruments, regressors and residuals."""
        system = self.system
        scores = self.scores
        k = self.solution.kept.size
        n_instruments = system.design.shape[1]
        width = n_instruments + k + 1
        if not (self.linear_in_y and has_small_blocks(scores.absorber, cluster, width)):
            return None
        hat = Hat.of(system.design, system.root, scores.absorber, lambda f: f.nests_in(cluster))
        regressors = times(
            self.equation.partialled.columns(self.solution.kept), self.solution.inverse_root
        )
        grams = hat.grams(cluster, np.column_stack([regressors, scores.residuals]))
        # The Gram matrices have p columns of instruments and effects, then k of regressors, and
        # last the residuals. The effects are regressors too.
        p = hat.width
        columns = np.r_[p : p + k, n_instruments:p, p + k]  # Regressors, effects, residuals.
        params = self.params[self.estimated]

        def solve(sums: Floats) -> Floats:
            """Solve X'P X step = X'P e for each replicate's sums."""
            sums = sums.reshape(-1, *grams.shape[1:])
            moments = sums[:, :p, columns]
            normal = np.nan_to_num(transposed(moments) @ solve_stack(sums[:, :p, :p], moments))
            step = solve_stack(normal[:, :-1, :-1], normal[:, :-1, -1:])
            return params + step[:, :k, 0] @ scores.transform.T

        return Shortcut(grams.reshape(cluster.size, grams.shape[1] ** 2), solve)

    def wild_statistics(
        self, layout: Layout, contrast: Floats, draws: Iterable[Floats]
    ) -> Callable[[float], Floats]:
        """Resample both equations where the test is of the one endogenous regressor."""
        tests_only_endog = self.equation.endogenous.size == 1 and not contrast[1:].any()
        if not tests_only_endog or self.method is None:
            return super().wild_statistics(layout, contrast, draws)
        if self.method.steps > 1 and len(layout.terms) > 1:
            raise ParameterError(
                "With multiway clusters, a draw's GMM weights may not exist. Test with TSLS or "
                "LIML, or cluster one way."
            )
        statistics = RestrictedEfficient(
            self.system, self.solution.coef, self.method, layout, draws
        )
        return lambda gap: statistics(gap / contrast[0])
