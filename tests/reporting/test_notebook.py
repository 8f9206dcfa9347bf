"""What an estimator shows in a notebook."""

import pytest
import sklearn

from skdid import WithinFE
from tests.cases import SPECIFICATIONS, make_case


def shown(model):
    return model._repr_mimebundle_()["text/html"]


@pytest.mark.parametrize("name", SPECIFICATIONS)
def test_only_a_fitted_estimator_shows_its_results(name):
    model, X, y = make_case(name)
    assert "std_error" not in shown(model)
    row = model.fit(X, y).summary().iloc[0]
    for page in (shown(model), model._repr_html_()):
        assert f"<td>{row['estimate']:.4g}</td>" in page
        assert f"<td>{row['std_error']:.4g}</td>" in page
        assert f"{model.n_obs_:,} rows" in page


def test_names_are_escaped_and_the_text_display_is_obeyed():
    _, X, y = make_case("WithinFE")
    model = WithinFE(covariates=["<i>"]).fit(X.assign(**{"<i>": y**2, "<u>": y}), "<u>")
    assert "<i>" not in shown(model).split("<style>")[0]
    assert "WithinFE of &lt;u&gt;" in shown(model)
    with sklearn.config_context(display="text"):
        assert "text/html" not in model._repr_mimebundle_()


def test_the_heading_says_which_inference_there_is(panel):
    model = WithinFE(covariates="x0", cluster=["unit", "time"]).fit(panel, "y")
    assert f"{panel['time'].nunique()} clusters in the smallest dimension</p>" in shown(model)
    model.set_params(cov_type="none").fit(panel, "y")
    assert f"{len(panel):,} rows</p>" in shown(model)
