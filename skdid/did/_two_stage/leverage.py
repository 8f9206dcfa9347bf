"""Each cluster's leverage on every term of an event study, without a pass over the rows for each.

A term's weight on a row is its indicator's, less a_u + b_t if the row is in the first stage. Here u
and t are the row's levels of the two effects. The square of that sums to a few products of tables.
"""

import numpy as np

from skdid._linalg.groups import Groups, dense, weighted
from skdid._linalg.slopes import is_plain
from skdid._utils.typing import Floats
from skdid.did._two_stage.first_stage import FirstStage
from skdid.did._two_stage.second_stage import Indicators


def is_two_way(first: FirstStage, cluster: Groups) -> bool:
    """Say whether the first stage has two plain effects, of which the first nests in clusters."""
    factors = first.absorber.factors
    is_plain_pair = len(factors) == 2 and all(map(is_plain, factors)) and not first.all_rows
    return is_plain_pair and factors[0].nests_in(cluster)


def two_way_leverage(
    first: FirstStage,
    stage: Indicators,
    overall_bread: float,
    effects: list[Floats],
    cluster: Groups,
) -> Floats:
    """Return a column for each indicator, and a last one for the overall effect.

    `effects` holds the tables a and b. The part of the covariates is left out.
    """
    unit, time = first.absorber.factors
    a, b = effects
    weights = first.sample.weights
    untreated = np.asarray(first.absorber.weights)

    # The first stage's rows give the sum of w (a_u + b_t)^2, or of w a (a + 2 b) and of w b^2.
    cells = unit.table(time, untreated)
    by_unit = cells @ (2 * b)
    by_unit += weighted(a, cells.sum(axis=1))
    by_unit *= a
    if unit.codes is cluster.codes:
        leverage = np.add(by_unit, cells @ np.square(b), out=by_unit)
    else:
        units = Groups(Groups(unit.codes, unit.size).pick(cluster.codes), cluster.size)
        leverage = units.matrix(None) @ by_unit + (units.matrix(None) @ cells) @ np.square(b)

    # A row's weight in its own term is d, less the imputed part if it is a lead.
    terms = stage.terms.codes
    d = stage.fitted(np.diag(stage.bread))
    imputed = a.take(unit.codes * a.shape[1] + terms) + b.take(time.codes * b.shape[1] + terms)
    in_own_term = d * (weighted(d, weights) - 2 * untreated * imputed)
    leverage[:, :-1] += dense(cluster.table(stage.terms, in_own_term))[:, :-1]
    treated = first.sample.values("treatment")
    leverage[:, -1] += cluster.sums(treated, weights) * overall_bread**2
    return leverage
