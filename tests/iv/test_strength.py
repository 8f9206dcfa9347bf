"""Measures of the instruments' strength, and the test that needs none."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skdid import TSLS, WithinFE, anderson_rubin_test
from tests import dense
from tests.samples import load_card

Z = ["z0", "z1", "z2"]


def test_statas_effective_f_on_mroz(mroz):
    instruments, covariates = ["age", "kidslt6", "kidsge6"], ["exper", "expersq"]
    model = TSLS(endog="educ", instruments=instruments, covariates=covariates).fit(mroz, "lwage")
    found = model.first_stage_.loc["educ", ["effective_f", "f_statistic"]]
    assert_allclose(found, [4.552, 5.021], atol=5e-4)


def test_ivmodels_anderson_rubin_set_on_card():
    covariates = ["exper", "expersq", "black", "smsa", "south"]
    model = TSLS(endog="educ", instruments="nearc4", covariates=covariates, cov_type="iid")
    test = anderson_rubin_test(model, load_card(), "lwage")
    assert test.statistic == pytest.approx(6.8811083133, rel=1e-9)
    assert_allclose(test.confidence_set, [(0.0383986008, 0.2611836536)], rtol=1e-8)


def test_the_critical_value_of_the_effective_f(data):
    """Montiel Olea and Pflueger's Table 1 has 23.11 for one instrument, and 17.67 for three."""
    for instruments, cov_type, expected in (("z0", "HC1", 23.11), (Z, "iid", 17.67)):
        model = TSLS(endog="a", instruments=instruments, covariates="x0", cov_type=cov_type)
        found = model.fit(data, "y").first_stage_["effective_f_critical"].item()
        assert found == pytest.approx(expected, abs=0.005)
    model.set_params(cov_type="auto", cluster="state").fit(data, "y")
    first = WithinFE(covariates=[*Z, "x0"], cluster="state").fit(data, "a")
    exogenous = dense.full_design(data, ["x0"], [])
    z = data[Z].to_numpy() - exogenous @ np.linalg.lstsq(exogenous, data[Z], rcond=None)[0]
    values = np.linalg.eigvals(first.vcov_[:3, :3] @ z.T @ z).real
    df = values.sum() ** 2 * 21 / (values @ values + 20 * values.sum() * values.max())
    found = model.first_stage_["effective_f_critical"].item()
    assert found == pytest.approx(stats.ncx2.ppf(0.95, df, 10 * df) / df)


@pytest.mark.parametrize("options", [{"cov_type": "iid"}, {"cluster": "state"}], ids=str)
def test_sanderson_windmeijer_by_its_two_regressions(data, options):
    roles = {"instruments": Z, "covariates": "x0", "absorb": "unit", **options}
    found = TSLS(endog=["a", "b"], **roles).fit(data, "y", "w").first_stage_
    for own, other in ("ab", "ba"):
        slope = TSLS(endog=other, **roles).fit(data, own, "w").lincom(other)["estimate"]
        left = WithinFE(covariates=[*Z, "x0"], absorb="unit", **options)
        test = left.fit(data, data[own] - slope * data[other], "w").wald_test(Z)
        assert found.loc[own, "sw_f"] == pytest.approx(test.statistic * 3 / 2)
        p_value = stats.f.sf(test.statistic * 3 / 2, 2, test.df_denom)
        assert found.loc[own, "sw_p_value"] == pytest.approx(p_value, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    "options",
    [
        {"cluster": ["unit", "firm"]},
        {"cluster": "state", "cov_type": "jackknife"},
        {"cluster": "state", "cov_type": "jackknife_df"},
        {"cluster": "state", "cov_type": "CR2"},
    ],
    ids=str,
)
def test_the_diagnostics_are_regressions_under_the_fitted_covariance(data, options):
    model = TSLS(endog="a", instruments=Z[:2], covariates="x0", **options).fit(data, "y", "w")
    reduced = WithinFE(covariates=[*Z[:2], "x0"], **options)
    first = reduced.fit(data, "a", "w").wald_test(Z[:2])
    found = model.first_stage_.loc["a", ["f_statistic", "df_denom"]]
    assert_allclose(found, [first.statistic, first.df_denom])
    test = anderson_rubin_test(model, data, "y", 1.5, sample_weight="w")
    expected = reduced.fit(data, data["y"] - 1.5 * data["a"], "w").wald_test(Z[:2])
    assert test.p_value == pytest.approx(expected.p_value)
    assert (test.confidence_set is None) == isinstance(options["cluster"], list)
