"""Labelled columns, as Stata's and SPSS's readers give them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import get_scorer, log_loss, roc_auc_score

import skdid
from skdid.exceptions import DataWarning, InputError
from tests.cases import SPECIFICATIONS, make_case
from tests.files import through_spss, through_stata


def ordered(values, labels, categories=None):
    return pd.Categorical(np.array(labels, object)[values], categories or labels, ordered=True)


#: Each turns 0 and 1 into labels.
CODINGS = {
    "words": lambda v: np.array(["Not treated", "Treated"])[v],
    "case and control": lambda v: np.array(["control", "case"])[v],
    "any negation": lambda v: np.array(["Not a member", "Member"])[v],
    "numbered words": lambda v: np.array(["2. No", "1. Yes"])[v],
    "negation against the order": lambda v: ordered(
        v, ["Non-member", "Member"], ["Member", "Non-member"]
    ),
    "first words against the order": lambda v: ordered(
        v, ["No, never", "Yes, once"], ["Yes, once", "No, never"]
    ),
    "one first word twice": lambda v: ordered(v, ["Treatment B", "Treatment A"]),
    "order": lambda v: ordered(v, ["Placebo", "Aspirin"]),
    "order of 1 and 2": lambda v: ordered(v, [1, 2]),
    "unused category": lambda v: ordered(v, ["Old", "New"], ["Old", "Refused", "New"]),
    "words against the order": lambda v: ordered(v, ["No", "Yes"], ["Yes", "No"]),
    "one word against the order": lambda v: ordered(
        v, ["Never treated", "Drug"], ["Drug", "Never treated"]
    ),
}
BINARY_ROLES = [
    ("DoublyRobustATE", "coin"),
    ("DifferenceInDifferences", "side"),
    ("DifferenceInDifferences", "late"),
    ("TripleDifference", "coin"),
    ("TwoStageDiD", "treated"),
]


@pytest.mark.sampled
@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize(("name", "column"), BINARY_ROLES)
def test_binary_roles(name, column, coding):
    model, X, y = make_case(name)
    if name == "TwoStageDiD":
        model.set_params(cohort=None, treatment=column)
    expected, predicted = model.fit(X, y).summary(), model.predict(X)
    data, ones = X.assign(**{column: CODINGS[coding](X[column])}), X[column] == 1
    pd.testing.assert_frame_equal(model.fit(data, y).summary(), expected)
    assert_allclose(model.predict(data[ones]), predicted[ones])
    assert f"Coded as one in {column}: {data[column][ones].iloc[0]}," in skdid.report(model)


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
@pytest.mark.parametrize("name", SPECIFICATIONS)
@pytest.mark.parametrize("coding", ["any negation", "order", "words against the order"])
def test_outcomes(name, coding):
    model, X, y = make_case(name)
    y = 1 * (y > y.mean())
    expected, score = model.fit(X, y).summary(), model.score(X, y)
    labelled = pd.Series(CODINGS[coding](y), name="union")
    pd.testing.assert_frame_equal(model.fit(X, labelled).summary(), expected)
    assert model.score(X, labelled) == score
    assert f"in union: {labelled[y == 1].iloc[0]}," in skdid.report(model)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
@pytest.mark.parametrize("store", [through_stata, through_spss])
@pytest.mark.parametrize("name", ["ConditionalLogit", "DoublyRobustATE", "TwoStageDiD"])
def test_files_whose_labels_sort_against_their_codes(name, store, tmp_path):
    model, X, y = make_case(name)
    data = X.assign(y=1 * (y > y.mean()), cohort=X["cohort"].astype(int))
    waves = dict(enumerate(["Start", "Spring", "Summer", "Fall", "Winter", "Late", "End"], 1))
    labels = {"y": {0: "Stayed", 1: "Moved"}, "coin": {0: "Placebo", 1: "Aspirin"}, "time": waves}
    stored = store(data, tmp_path, labels | {"cohort": {0: "Never treated"} | waves})
    expected = model.fit(data, "y").coef_
    pipeline = skdid.covariate_pipeline("passthrough", model)
    for each in (model, pipeline):
        assert_allclose(
            skdid.compare([each.fit(stored, "y")], "estimate")[: len(expected)].T, [expected]
        )
        assert_allclose(
            skdid.bootstrap(each, stored, stored["y"], n_bootstrap=2).estimates[:1], expected[0]
        )
    curve = skdid.specification_curve(model, {}, stored, stored["y"], model.coef_names_[0])
    assert curve["estimate"][0] == pytest.approx(expected[0])


def test_a_polars_enum_is_ordered():
    model, X, y = make_case("DoublyRobustATE")
    labels = np.array(["Placebo", "Aspirin"])
    data = pl.from_pandas(X).with_columns(coin=pl.Series(labels[X["coin"]], dtype=pl.Enum(labels)))
    assert model.fit(data, y).effect_ == model.fit(X, y).effect_


@pytest.mark.parametrize("labels", [("control", "case"), ("No", "Yes")])
def test_the_logits_predictions_suit_scikit_learns_metrics(labels):
    model, X, y = make_case("ConditionalLogit")
    index, chances = model.fit(X, y).decision_function(X), model.predict_proba(X)
    chosen, words = model.predict(X), np.array(labels)[y]
    model.fit(X, words)
    assert (model.event_, list(model.classes_)) == (labels[1], sorted(labels))
    assert_array_equal(model.predict(X), np.array(labels)[chosen])
    assert get_scorer("roc_auc")(model, X, words) == pytest.approx(roc_auc_score(y, index))
    assert get_scorer("neg_log_loss")(model, X, words) == pytest.approx(-log_loss(y, chances))


def test_a_logit_says_when_only_the_alphabet_chose_its_event():
    model, X, y = make_case("ConditionalLogit")
    with pytest.warns(DataWarning, match=r"'moved' do not say.*'Stayed' is taken.*'Moved' would"):
        model.fit(X.assign(moved=np.array(["Stayed", "Moved"])[y]), "moved")


@pytest.mark.parametrize(
    "spoil",
    [
        lambda v: np.array(["Placebo", "Aspirin"])[v],
        lambda v: pd.Categorical(np.array(["Placebo", "Aspirin"])[v]),
        lambda v: ordered(v + (v.index == 0), ["No", "Yes", "Refused"]).insert(0, "Refused")[:-1],
        lambda v: v + 1,
        lambda v: ordered(v, ["Refused", "Yes"]),
    ],
)
def test_labels_that_do_not_tell_are_refused(spoil):
    model, X, y = make_case("DoublyRobustATE")
    with pytest.raises(InputError, match=r"'coin' must be binary.*Recode"):
        model.fit(X.assign(coin=spoil(X["coin"])), y)


def test_a_number_with_a_few_labels_is_not_made_into_dummies_in_silence(panel, tmp_path):
    stored = through_stata(panel.drop(columns="kind"), tmp_path, {"firm": {8: "Refused"}})
    with pytest.warns(DataWarning, match=r"'firm' has numbers beside labels.*to_numeric"):
        skdid.WithinFE(covariates="firm").fit(stored, "y")
    with pytest.raises(InputError, match=r"'firm' must hold numbers, but has 'Refused'.*coerce"):
        skdid.WithinFE(covariates="x0").fit(stored, "firm")
