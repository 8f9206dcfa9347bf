"""randomization_test, and the textbook standard error of one treated cluster."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from causaldata import organ_donations
from numpy.testing import assert_allclose
from sklearn.base import clone

import skdid
from skdid import SyntheticDiD, TwoStageDiD, WithinFE, randomization_test
from skdid.datasets import make_staggered_panel
from skdid.exceptions import InferenceWarning, InputError, ParameterError
from skdid.inference._resampling.assignments import Assignments
from tests.cases import make_case
from tests.samples import TIMING, make_panel

TWO_WAY = {"absorb": ["unit", "time"], "covariates": ["treated", "x0"], "cluster": "unit"}


def block(n_units, n_treated, seed=0):
    data = make_staggered_panel(
        n_units, 6, cohorts=[4], n_covariates=1, effect=0, random_state=seed
    )
    data["y"] -= data.pop("effect") * data["treated"]
    return assign(data.eval("w = 1 + (unit + time) % 3"), range(n_treated))


def assign(data, units):
    chosen = data["unit"].isin(units)
    return data.assign(cohort=4 * chosen, treated=1 * (chosen & (data["time"] >= 4)))


@pytest.mark.sampled
@pytest.mark.parametrize(
    "model",
    [
        WithinFE(**TWO_WAY),
        WithinFE(**TWO_WAY | {"covariates": "~ treated * x0"}),
        TwoStageDiD(**TIMING),
    ],
)
def test_it_is_every_assignment_refitted_and_its_interval_inverts_it(model):
    data = block(8, 2)

    def p_value(y):
        found = []
        for units in combinations(range(8), 2):
            fit = clone(model).fit(assign(data, units), y, "w")
            found.append(abs(fit.lincom("treated")["statistic"]))
        return np.mean(np.array(found) >= found[0])

    test = randomization_test(model, data, "y", "treated", alpha=0.2, sample_weight="w")
    assert (test.enumerated, test.n_draws, test.smallest_p_value) == (True, 28, 1 / 28)
    assert test.p_value == pytest.approx(p_value(data["y"]))
    inside, outside = (
        p_value(data["y"] - (test.ci_high + gap) * data["treated"]) for gap in (-1e-4, 1e-4)
    )
    assert inside > 0.2 >= outside


def test_an_estimator_that_is_not_linear_is_refitted_for_each_value():
    data, model = block(10, 1), SyntheticDiD(**TIMING, cov_type="none")
    test = randomization_test(model, data, "y", alpha=0.25)
    assert test.name.endswith("estimate")
    shifted = (data["y"] - (test.ci_low + gap) * data["treated"] for gap in (0.01, -0.01))
    with pytest.warns(InferenceWarning, match=r"cannot fall below 0.100"):
        inside, outside = [randomization_test(model, data, y, alpha=None).p_value for y in shifted]
    assert inside > 0.25 >= outside


@pytest.mark.slow
@pytest.mark.parametrize("n_treated", [1, 2, 6])
def test_it_holds_its_size_with_few_treated(n_treated):
    """The units' noise differs tenfold. One treated of 50 can reach only 4%."""
    n_draws = 1500
    data, rng, rejected = block(50, 1), np.random.default_rng(77), []
    for seed in range(n_draws):
        y = rng.normal(size=(50, 6)).cumsum(axis=1) * np.geomspace(1, 10, 50)[:, None]
        drawn, model = assign(data, rng.permutation(50)[:n_treated]), WithinFE(**TWO_WAY)
        options = {"n_draws": 59, "alpha": None, "random_state": seed}
        rejected.append(
            randomization_test(model, drawn, y.ravel(), "treated", **options).p_value <= 0.05
        )
    expected = 0.04 if n_treated == 1 else 0.05
    assert abs(np.mean(rejected) - expected) < 2.6 * np.sqrt(0.05 / n_draws)


def test_assignments_keep_the_paths_within_each_stratum():
    paths, strata = np.array([0, 1, 1, 2, 0, 0, 1]), np.array([5, 5, 5, 5, 9, 9, 9])
    for most, enumerated in ((36, True), (35, False)):
        found = Assignments.of(paths, strata, most, 0)
        drawn = np.array([paths[found.donors(index)] for index in range(found.size)])
        assert (found.total, len(np.unique(drawn, axis=0)) == 36) == (36, enumerated)
        assert (np.sort(drawn[:, :4]) == [0, 1, 1, 2]).all()
        assert (np.sort(drawn[:, 4:]) == [0, 0, 1]).all()


def test_pairs_and_mirror_images():
    data = (
        assign(block(12, 1), range(0, 12, 2)).eval("pair = unit // 2").eval("y = y + 50 * treated")
    )
    test = randomization_test(WithinFE(**TWO_WAY), data, "y", "treated", strata="pair")
    assert (test.n_draws, test.p_value, test.smallest_p_value) == (64, 2 / 64, 2 / 64)
    with pytest.raises(InputError, match="strata='time' is missing or varies"):
        randomization_test(WithinFE(**TWO_WAY), data, "y", "treated", strata="time")


def test_gaps_and_workers():
    data, options = make_panel(0, 30), {"n_draws": 30, "random_state": 0, "sample_weight": "w"}
    quick = randomization_test(WithinFE(**TWO_WAY), data, "y", "treated", **options)
    model = WithinFE(**TWO_WAY | {"covariates": "~ treated + x0"})
    slow = randomization_test(model, data, "y", "treated", n_jobs=2, **options)
    assert_allclose(list(vars(quick).values())[4:9], list(vars(slow).values())[4:9], rtol=1e-6)
    with pytest.raises(InputError, match="varies within a cluster and period"):
        randomization_test(model.set_params(cluster="state"), data, "y", "treated")
    with pytest.raises(ParameterError, match="Name the columns"):
        randomization_test(model.set_params(covariates="~ log(w)"), data, "y")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "has_interval"),
    [
        ("CallawaySantAnna", {"covariates": []}, True),
        ("SunAbraham", {}, True),
        ("DifferenceInDifferences", {"cluster": "state"}, True),
        ("TripleDifference", {"cluster": "state"}, True),
        ("DoublyRobustATE", {"cluster": None}, True),
        ("FirstDifference", {"covariates": "treated"}, True),
        ("TSLS", {"absorb": None, "cluster": None, "instruments": "z0"}, True),
        ("DoublyRobustLATE", {"cluster": None}, True),
        ("PoissonFE", {"cluster": "unit", "covariates": "treated"}, False),
        ("ConditionalLogit", {"covariates": "x0"}, False),
    ],
)
def test_it_takes_any_estimator(name, options, has_interval):
    model, X, y = make_case(name)
    model.set_params(**options).fit(X, y)
    term = "d" if name == "TSLS" else None
    test = randomization_test(model, X, y, term, n_draws=39, alpha=0.2, random_state=0)
    usual = model.lincom(term, alpha=0.2)
    assert test.estimate == pytest.approx(usual["estimate"])
    assert test.p_value == pytest.approx(usual["p_value"], abs=0.17)
    width = (test.ci_high - test.ci_low) / (usual["ci_high"] - usual["ci_low"])
    assert 0.5 < width < 2 if has_interval else np.isnan(width)


def test_the_textbook_error_of_one_treated_state_is_marked():
    """Huntington-Klein's The Effect, chapter 18, prints -0.022 (0.006)."""
    data = organ_donations.load_pandas().data
    data["treated"] = (data["State"] == "California") & (data["Quarter_Num"] > 3)
    model = WithinFE(absorb=["State", "Quarter"], covariates="treated", cluster="State")
    with pytest.warns(InferenceWarning, match=r"randomization_test or SyntheticDiD.*CR1_unchecked"):
        assert np.isnan(model.fit(data, "Rate").stderr_).all()
    with pytest.warns(InferenceWarning, match="single cluster"):
        row = model.set_params(cov_type="CR1_unchecked").fit(data, "Rate").summary().iloc[0]
    assert_allclose(row[:2], [-0.022, 0.006], atol=5e-4)
    assert pd.isna(row["p_value"])
    assert "too small" in skdid.make_table([model])
    assert randomization_test(model, data).n_draws == 27


@pytest.mark.parametrize(
    "model",
    [
        skdid.TSLS(endog="took", instruments="coin", covariates="x0"),
        skdid.PartiallyLinear(treatment="took", instruments="coin", covariates="x0"),
    ],
)
def test_an_instrument_is_tested_by_its_own_effect(model):
    _, X, y = make_case("DoublyRobustLATE")
    options, reduced = {"n_draws": 99, "random_state": 0}, WithinFE(covariates=["coin", "x0"])
    test = randomization_test(model, X, y, "took", **options)
    assert test.p_value == randomization_test(reduced, X, y, "coin", **options).p_value
    shifted = (y - (test.ci_low + gap) * X["took"] for gap in (1e-4, -1e-4))
    inside, outside = (randomization_test(reduced, X, own, "coin", **options) for own in shifted)
    assert inside.p_value > 0.05 >= outside.p_value


def test_the_period_is_never_guessed_wrongly():
    data, options = make_panel(0, 30), {"n_draws": 59, "random_state": 0}
    model = WithinFE(**TWO_WAY | {"absorb": ["unit", ("region", "time")]})
    test = randomization_test(model, data, "y", "treated", **options)
    assert test == randomization_test(model, data, "y", "treated", time="time", **options)
    doubled = randomization_test(model, data, "y", {"treated": -2}, **options)
    assert_allclose([doubled.ci_low, doubled.ci_high], [-2 * test.ci_high, -2 * test.ci_low], 1e-6)
    model.set_params(absorb=["unit", "both"])
    with pytest.raises(InputError, match="Name the period in time"):
        randomization_test(model, data.eval("both = 9 * region + time"), "y", "treated")
    with pytest.raises(ParameterError, match="'cohort' changes nothing"):
        randomization_test(WithinFE(**TWO_WAY), data, "y", "treated", treatment="cohort", **options)
    with pytest.warns(InferenceWarning, match="single rows are reassigned"):
        randomization_test(WithinFE(**TWO_WAY | {"cluster": None}), data, "y", "treated", **options)
