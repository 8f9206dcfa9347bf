"""How a fitted estimator, Pipeline or search shows itself in a notebook."""

import sys
from collections.abc import Callable
from html import escape
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.pipeline import Pipeline

from skdid._learning.wrappers import fitted_or_none
from skdid.exceptions import ParameterError

_MOST_ROWS = 60


class ShowsResults:
    """Puts the table of results above scikit-learn's diagram, by IPython's display protocol."""

    @property
    def _repr_html_(self) -> Callable[[], str]:
        diagram = super()._repr_html_  # type: ignore[misc]
        return lambda: _results(self) + diagram()

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        return _with_results(self, super()._repr_mimebundle_(**kwargs))  # type: ignore[misc]


def show_results_of_wrappers() -> None:
    """Ask a running IPython to do the same for scikit-learn's classes, if they end in ours."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if shell is None:
        return
    formatter = shell.display_formatter.mimebundle_formatter
    for kind in (Pipeline, GridSearchCV, RandomizedSearchCV, TransformedTargetRegressor):
        if kind not in formatter:  # A user's own formatter stays.
            formatter.for_type(kind, _bundle_of_wrapper)


def _bundle_of_wrapper(wrapper: Any) -> dict[str, str]:
    bundle = wrapper._repr_mimebundle_()
    return bundle if isinstance(wrapper, ShowsResults) else _with_results(wrapper, bundle)


def _with_results(estimator: BaseEstimator, bundle: dict[str, str]) -> dict[str, str]:
    if "text/html" in bundle:
        bundle["text/html"] = _results(estimator) + bundle["text/html"]
    return bundle


def _results(estimator: BaseEstimator) -> str:
    try:
        model = fitted_or_none(estimator)
    except (ParameterError, NotFittedError, IndexError):  # It ends in something else, or nothing.
        return ""
    if model is None:
        return ""
    table = model.summary()
    doubts = model._estimates.doubts()
    if (doubts[table.index] != "").any():
        table["caution"] = doubts
    facts = [f"{model.n_obs_:,} rows"]
    if model.cov_type_ != "none":
        facts.append(f"95% intervals, {model.__maketables_stat__('se_type')}")
        if model.n_clusters_:
            multiway = len(model._schema.names_of("cluster")) > 1
            dimension = " in the smallest dimension" if multiway else ""
            facts.append(f"{model.n_clusters_:,} clusters{dimension}")
    title = f"{type(model).__name__} of {model._schema.outcome}"
    notes = "".join(f"<li>{escape(note)}</li>" for note in getattr(model, "notes_", ()))
    return (
        f"<p><b>{escape(title)}</b>: {escape('; '.join(facts))}</p>"
        + table.to_html(float_format="{:.4g}".format, max_rows=_MOST_ROWS, border=0)
        + (f"<ul>{notes}</ul>" if notes else "")
    )
