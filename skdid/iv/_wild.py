"""The wild restricted efficient bootstrap of Davidson and MacKinnon (2010), on cluster sums."""

from collections.abc import Callable, Iterable

import numpy as np

from skdid._linalg.groups import Groups, weighted
from skdid._linalg.hat import Hat
from skdid._linalg.tall import times
from skdid._utils.messages import check_memory
from skdid._utils.typing import Floats
from skdid.iv._system import System


def restricted_efficient(
    system: System, coef: Floats, cluster: Groups, draws: Iterable[Floats]
) -> Callable[[float], Floats]:
    """Return the draws' t statistics for the endogenous regressor x, given estimate minus null.

    Everything is net of the exogenous regressors, and Z is orthonormal. Under the null the error is
    u = e + gap x. The first stage x = Z pi + r is fitted with u as a control. A draw multiplies
    each cluster's u and r by the same number, and refits 2SLS.
    """
    equation, k = system.equation, system.n_exogenous
    partialled, weights = equation.partialled, equation.absorber.weights
    x = system.unexplained(system.combination(equation.endogenous, 1), k)
    pair = np.column_stack([system.residual(coef), x])
    z = times(system.design, system.root[:, k:])
    columns = np.column_stack([partialled.combine(pair), z])  # e, x, then Z.
    products = np.stack(
        [cluster.sums(z, weighted(column, weights)) for column in columns.T], axis=-1
    )
    hat = Hat.of(
        system.design, system.root[:, :k], equation.absorber, lambda f: f.nests_in(cluster)
    )
    sums = [hat.sums(cluster, weighted(column, weights)) for column in columns.T]
    explained = system.projected[k:] @ pair
    rest = (system.triangle @ pair).T @ (system.triangle @ pair) - explained.T @ explained
    batches: list[Floats] = []
    for v in draws:
        batches.append(v)
        check_memory(len(batches) * v.size, "The IV bootstrap's draws", "Lower n_bootstrap.")

    def statistics(gap: float) -> Floats:
        null = np.array([1, gap])
        pi = explained[:, 1] - explained @ null * (null @ rest[:, 1]) / (null @ rest @ null)
        u, r = np.r_[null, 0 * pi], np.r_[0, 1, -pi]
        u_sums, r_sums = (sum(w * part for w, part in zip(c, sums, strict=True)) for c in (u, r))
        zu, zr, zz = products @ u, products @ r, products[..., 2:] @ pi
        found = []
        for v in batches:
            first = pi + v @ zr
            moment = np.einsum("bm,bm->b", first, v @ zu)
            error = (moment / np.square(first).sum(axis=1))[:, None]
            scores = v * (first @ zu.T - error * first @ zr.T) - error * first @ zz.T
            refitted = v @ u_sums - error * (v @ r_sums)
            for m, part in enumerate(sums[2:]):
                scores -= (first[:, m, None] * refitted) @ part.T
            found.append(moment / np.linalg.norm(scores, axis=1))
        return np.concatenate(found)

    return statistics
