"""The wild restricted bootstrap of instrumented equations."""

from itertools import product

import numpy as np
import pytest
from scipy import linalg

from skdid import IVGMM, LIML, TSLS, wild_cluster_test
from skdid.exceptions import ParameterError
from tests import dense

Z = ["z0", "z1", "z2"]


def t_statistic(model, x, z, y, w, same):
    """Fit by the textbook formula. The first column of x is endogenous; z starts with Z."""
    maker = np.eye(len(y)) - x[:, 1:] @ dense.solver(x[:, 1:], w)
    root = np.sqrt(w)
    x, y, z = root * (maker @ x[:, 0]), root * (maker @ y), root[:, None] * (maker @ z[:, :3])
    project = z @ np.linalg.pinv(z)
    fitted = instrument = project @ x
    if isinstance(model, LIML):
        pair = np.column_stack([y, x])
        kappa = linalg.eigvalsh(pair.T @ pair, pair.T @ (pair - project @ pair))[0]
        kappa -= model.fuller / (round(np.trace(maker)) - 3)
        instrument = x - kappa * (x - fitted)
    if isinstance(model, IVGMM):
        moments = z * (y - x * (fitted @ y) / (fitted @ x))[:, None]
        fitted = instrument = z @ np.linalg.solve(moments.T @ same @ moments, z.T @ x)
    coef = instrument @ y / (instrument @ x)
    scores = fitted * (y - coef * x) / (instrument @ x)
    return abs(coef) / np.sqrt(scores @ same @ scores)


@pytest.mark.parametrize("absorb", [[], ["unit", "time"]], ids=str)
@pytest.mark.parametrize("model", [TSLS(), LIML(), LIML(fuller=4), IVGMM()], ids=repr)
def test_it_equals_refitting_both_equations(data, model, absorb):
    data = data.assign(g=data["unit"] % 7, a=data["a"] - 0.8 * data["z0"] - 0.4 * data["z1"])
    w, y, g, value = data["w"].to_numpy(), data["y"].to_numpy(), data["g"].to_numpy(), 4
    x, _, z = dense.projected(data, ["a"], Z, ["x0"], absorb, w)
    u, same = y - value * x[:, 0], dense.same_cluster(data, ["g"])
    u = u - x[:, 1:] @ dense.solver(x[:, 1:], w) @ u
    first = z @ (dense.solver(np.column_stack([z, u]), w) @ x[:, 0])[:-1]

    def t(v):
        drawn = np.column_stack([first + v * (x[:, 0] - first), x[:, 1:]])
        return t_statistic(model, drawn, z, v * u, w, same)

    draws = np.array([t(np.array(pattern)[g]) for pattern in product([1, -1], repeat=7)])
    model.set_params(endog="a", instruments=Z, covariates="x0", absorb=absorb, cluster="g")
    test = wild_cluster_test(model, data, y, value=value, term="a", sample_weight=w)
    assert 2 / 128 < test.p_value == pytest.approx(np.mean(draws >= draws[0] - 1e-9))
    assert test.ci_low < test.estimate < test.ci_high


@pytest.mark.parametrize("cluster", ["state", ["state", "firm"]], ids=str)
def test_exactly_identified_estimators_give_one_answer(data, cluster):
    roles = {"endog": "a", "instruments": "z1", "covariates": "x0", "cluster": cluster}
    tests = [wild_cluster_test(k(**roles), data, "y", "a", 2) for k in (TSLS, LIML, IVGMM)]
    for test in tests[1:]:
        assert test.p_value == tests[0].p_value
        assert (test.ci_low, test.ci_high) == pytest.approx((tests[0].ci_low, tests[0].ci_high))


@pytest.mark.filterwarnings("ignore:The multiway")
def test_multiway_gmm_weights_are_refused(data):
    model = IVGMM(endog="a", instruments=Z, covariates=[], cluster=["unit", "firm"])
    with pytest.raises(ParameterError, match="Test with TSLS or LIML"):
        wild_cluster_test(model, data, "y", "a")
