"""Replicates of the logit estimators, computed many at once, equal those of plain refits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import Ridge

from skdid import ConditionalLogit, DifferenceInDifferences, DoublyRobustATE, bootstrap
from skdid._core.bases.adjusted import AdjustedFit
from skdid.inference._resampling.replicates import _Refits
from skdid.panel._conditional_logit.fit import LogitFit
from tests.samples import make_panel

pytestmark = pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")
X = ["x0", "x1", "kind"]
LOGIT = ConditionalLogit(group="unit", covariates=X, cluster="state")
ATE = DoublyRobustATE(treatment="d", covariates=X, cluster="state")
DID = DifferenceInDifferences(group="d", post="late", covariates=X, cluster="state")


def variant(model, **options):
    return clone(model).set_params(**options)


MODELS = [
    LOGIT,
    variant(LOGIT, cluster=None),
    variant(LOGIT, group="state", cluster=None),
    *(
        variant(ATE, method=method, estimand=estimand, clip=0.3)
        for method in ("aipw", "wls", "ipw", "regression")
        for estimand in ("ate", "att")
    ),
    variant(ATE, normalize=True, cluster="unit"),
    variant(ATE, method="ipw", normalize=False, outcome_model=Ridge(), covariates="x0", cv=None),
    *(variant(DID, method=method) for method in ("dr", "ipw", "regression")),
]


@pytest.fixture
def data():
    data, rng = make_panel(n_units=80), np.random.default_rng(1)
    index = data["x0"] + rng.logistic(size=len(data))
    return data.assign(
        state=data["unit"] // 8,  # These have more rows than the recursion takes.
        d=index > 0,
        late=data["time"] > 3,
        w=1.5 + np.sin(data["unit"] // 8),
    )


def fit(model, data, cov_type="bootstrap"):
    model = variant(model, cov_type=cov_type, n_bootstrap=12, random_state=0)
    return model.fit(data, data["d" if isinstance(model, ConditionalLogit) else "y"], data["w"])


def refit_plainly(monkeypatch):
    for kind in (LogitFit, AdjustedFit):
        monkeypatch.setattr(kind, "batch_refit", lambda *_: None)


@pytest.mark.sampled
@pytest.mark.parametrize("cov_type", ["jackknife", "bootstrap"])
@pytest.mark.parametrize("model", MODELS, ids=range(len(MODELS)))
def test_batches_equal_plain_refits(model, data, cov_type, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_Refits, "__call__", lambda *_: pytest.fail("a replicate was refitted"))
        fast = fit(model, data, cov_type)
    refit_plainly(monkeypatch)
    expected = fit(model, data, cov_type)._estimates.vcov
    assert_allclose(fast._estimates.vcov, expected, atol=1e-7 * np.abs(expected).max())


HARD = {
    "a lost category": lambda d: d.assign(kind=d["kind"].where(d["state"] == 0, "b")),
    "a lost arm": lambda d: d.assign(d=d["d"] & (d["state"] < 2)),
    "separation": lambda d: d.assign(x1=np.where(d["state"] < 2, d["x1"], d["d"])),
    "collinearity": lambda d: d.assign(x1=np.where(d["state"] == 0, d["x1"], d["x0"])),
    "near collinearity": lambda d: d.assign(
        x1=d["x0"] + np.where(d["state"] < 2, 4e-7, 2e-8) * d["x1"]
    ),
    "an omitted column": lambda d: d.assign(x1=d["x0"]),
    "large means": lambda d: d.assign(x1=d["x1"] + 1e6, y=d["y"] + 1e6),
}


@pytest.mark.slow
@pytest.mark.parametrize("change", HARD)
@pytest.mark.parametrize(
    "model",
    [LOGIT, variant(LOGIT, alpha=1.0), ATE, variant(ATE, method="wls", clip=0), variant(ATE, cv=2)],
    ids=["logit", "penalised", "aipw", "unclipped", "folds"],
)
def test_hard_replicates_end_as_their_plain_refits_do(model, data, change, monkeypatch):
    data = HARD[change](data)
    fast = fit(model, data).bootstrap_
    refit_plainly(monkeypatch)
    plain = fit(model, data).bootstrap_
    assert_allclose(fast.replicates, plain.replicates, rtol=1e-6, atol=1e-8)
    assert fast.failures == plain.failures


def test_a_tight_limit_on_steps_holds_in_the_replicates(data):
    model = variant(LOGIT, max_iter=fit(LOGIT, data).n_iter_)
    model.set_params(cov_type="bootstrap", n_bootstrap=60, random_state=0).fit(data, data["d"])
    assert any("max_iter" in reason for reason in model.bootstrap_.failures)


@pytest.mark.slow
@pytest.mark.parametrize("model", [LOGIT, ATE], ids=["logit", "aipw"])
def test_batches_do_not_depend_on_the_workers_and_show_progress(model, data, capsys):
    y, options = data["d" if model is LOGIT else "y"], {"n_bootstrap": 300, "random_state": 0}
    alone = bootstrap(model, data, y, **options)
    shared = bootstrap(model, data, y, n_jobs=2, verbose=1, **options)
    assert_array_equal(alone.replicates, shared.replicates)
    assert "300/300" in capsys.readouterr().err
