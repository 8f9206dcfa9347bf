"""Several models side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import pandas as pd

from skdid._utils.params import check_option
from skdid.reporting._models import named_models, optional

_TYPES = {"latex": "tex", "html": "gt", "word": "docx"}
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)


def compare(
    models: Any, statistics: Sequence[str] = ("estimate", "std_error"), alpha: float = 0.05
) -> pd.DataFrame:
    """Put fitted models side by side.

    Parameters
    ----------
    models : list or dict of fitted estimators, Pipelines or searches
        The keys of a dict label the columns.
    statistics : list of str, default=("estimate", "std_error")
        The columns of `summary` to show for each term.
    alpha : float, default=0.05
        One minus the level of any intervals.

    Returns
    -------
    table : DataFrame
        A column for each model. The rows are by term and statistic, and end with the numbers of
        rows and clusters.

    Examples
    --------
    >>> from skdid import RandomEffects, WithinFE, compare
    >>> from skdid.datasets import make_linear_panel
    >>> data = make_linear_panel(random_state=0)
    >>> fixed = WithinFE(absorb="unit", covariates="x0")
    >>> models = [fixed, RandomEffects(unit="unit", covariates="x0")]
    >>> compare([model.fit(data, data["y"]) for model in models]).loc["x0"].round(2)
               WithinFE  RandomEffects
    statistic
    estimate       1.04           1.03
    std_error      0.05           0.05
    """
    finals = named_models(models)
    summaries = {label: model.summary(alpha) for label, model in finals.items()}
    statistics = [statistics] if isinstance(statistics, str) else list(statistics)
    for statistic in statistics:
        check_option("statistics", statistic, list(next(iter(summaries.values()))))
    terms = list(dict.fromkeys(term for table in summaries.values() for term in table.index))
    terms.sort(key=lambda term: term == "Intercept")
    rows = [(term, statistic) for term in terms for statistic in statistics]
    columns = {
        label: [
            *summaries[label].reindex(terms)[statistics].to_numpy().ravel(),
            model.n_obs_,
            model.n_clusters_,
        ]
        for label, model in finals.items()
    }
    index = pd.MultiIndex.from_tuples(
        [*rows, ("n_obs", ""), ("n_clusters", "")], names=["term", "statistic"]
    )
    return pd.DataFrame(columns, index, dtype=float)


def make_table(models: Any, kind: str = "latex", options: Mapping[str, Any] | None = None) -> Any:
    """Make a regression table with the maketables package, in which names stay plain text.

    A fitted estimator can also go straight into ``maketables.ETable``. That is safe for HTML and
    Word, but copies names such as ``log_wage`` into LaTeX as they are. This escapes them.

    Parameters
    ----------
    models : list or dict of fitted estimators, Pipelines or searches
        The keys of a dict head the columns.
    kind : {"latex", "html", "word"}, default="latex"
        The format.
    options : dict, default=None
        Arguments for ``maketables.ETable``. Labels given here are not escaped.

    Returns
    -------
    table : str or docx.Document
        The LaTeX or HTML source, or a Word document to `save`.
    """
    check_option("kind", kind, _TYPES)
    maketables, finals, given = (
        optional("maketables", "tables"),
        named_models(models),
        dict(options or {}),
    )

    def escape(text: Any) -> str:
        return str(text).translate(_LATEX) if kind == "latex" else str(text)

    names = {name for model in finals.values() for name in _names(model)}
    labels = {name: escape(name) for name in names}
    defaults: dict[str, Any] = {"cat_template": ""}
    if isinstance(models, Mapping):
        defaults["model_heads"] = list(map(escape, finals))
    for key in ("labels", "felabels"):
        given[key] = labels | dict(given.get(key) or {})
    table = maketables.ETable(
        [_escaped(model, escape) for model in finals.values()], **defaults | given
    )
    made = table.make(type=_TYPES[kind])
    return made.as_raw_html() if kind == "html" else made


def _names(model: Any) -> list[str]:
    """List the names that maketables looks up among its labels."""
    parts = [part for term in model.summary().index for part in (term, *term.split(":"))]
    return [
        *parts,
        model.__maketables_depvar__,
        *(model.__maketables_fixef_string__ or "").split("+"),
    ]


def _escaped(model: Any, escape: Any) -> SimpleNamespace:
    """Copy the plug-in attributes, with the text among the statistics escaped."""

    def stat(key: str) -> Any:
        value = model.__maketables_stat__(key)
        return escape(value) if isinstance(value, str) else value

    attributes = {
        name: getattr(model, name) for name in dir(model) if name.startswith("__maketables")
    }
    return SimpleNamespace(**attributes | {"__maketables_stat__": stat})
