"""Several models side by side."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._core.presentation.table_plugin import STAT_ROWS
from skdid._interface import Fitted
from skdid._learning.parts import is_ours
from skdid._learning.wrappers import fitted_estimator
from skdid._utils.extras import optional
from skdid._utils.params import check_option
from skdid.exceptions import ParameterError
from skdid.inference._estimates import FEW_CLUSTERS, ONE_CLUSTER, SKEWED
from skdid.reporting._models import check_exponentiate, named_models, summary_of

_TYPES = {"latex": "tex", "html": "gt", "word": "docx"}
#: Stands for a brace while the HTML is made, where two of them would start the markup of a unit.
_BRACE = "\ue000"
_DOUBTS = {
    FEW_CLUSTERS: (
        "\u2021",
        r"$^\ddagger$",
        "Few clusters or rows carry the term, so its standard error is likely too small.",
    ),
    ONE_CLUSTER: (
        "\u2020",
        r"$^\dagger$",
        "The term lies in a single cluster, so its standard error is too small.",
    ),
    SKEWED: (
        "\u00a7",
        r"$^\S$",
        "The errors are too skewed for the rows that carry the term, so its test is unreliable.",
    ),
}
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)


def compare(
    models: Any,
    statistics: Sequence[str] = ("estimate", "std_error"),
    alpha: float = 0.05,
    *,
    exponentiate: bool = False,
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
    exponentiate : bool, default=False
        Whether to show odds ratios for `ConditionalLogit` and rate ratios for `PoissonFE`, with the
        delta method's standard errors. Other models stay as they are.

    Returns
    -------
    table : DataFrame
        A column for each model. The rows are by term and statistic, and end with the numbers of
        rows and clusters. A standard error that leaves out the noise of the single cluster in which
        its term lies is NaN here.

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
    check_exponentiate(exponentiate, finals.values())
    summaries = {label: summary_of(model, alpha, exponentiate) for label, model in finals.items()}
    for table in summaries.values():
        table.loc[table["df"].isna(), ["std_error", "statistic"]] = np.nan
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


def make_table(
    models: Any,
    kind: str = "latex",
    options: Mapping[str, Any] | None = None,
    *,
    exponentiate: bool = False,
) -> Any:
    """Make a regression table with the maketables package, in which names stay plain text.

    A fitted estimator can also go straight into ``maketables.ETable``. That is safe for HTML and
    Word, but copies names such as ``log_wage`` into LaTeX as they are. This escapes them.

    Parameters
    ----------
    models : list or dict of fitted estimators, Pipelines or searches
        The keys of a dict head the columns. Models of other packages that maketables knows, such as
        statsmodels, linearmodels and pyfixest, may stand among them.
    kind : {"latex", "html", "word"}, default="latex"
        The format.
    options : dict, default=None
        Arguments for ``maketables.ETable``. Labels given here are not escaped.
    exponentiate : bool, default=False
        Whether to show odds ratios for `ConditionalLogit` and rate ratios for `PoissonFE`, with the
        delta method's standard errors. Other models stay as they are.

    Returns
    -------
    table : str or docx.Document
        The LaTeX or HTML source, or a Word document to `save`.
    """
    check_option("kind", kind, _TYPES)
    maketables = optional("maketables", "tables")
    finals = named_models(models, _ours_or_other)
    ours = list(filter(is_ours, finals.values()))
    check_exponentiate(exponentiate, ours)
    given = dict(options or {})
    names = _Names(kind)
    names.labels = dict(given.pop("labels", None) or {})
    views = [
        _view(m, names, exponentiate) if is_ours(m) else _view_of_other(m, names, maketables)
        for m in finals.values()
    ]
    effects = {e: names.of(e) for model in ours for e in model._description.effects}
    effects = {name.replace("+", " plus "): label for name, label in effects.items()}
    strings = (view.__maketables_fixef_string__ or "" for view in views)
    effects = {e: names.of(e) for text in strings for e in text.split("+")} | effects
    given["felabels"] = effects | dict(given.get("felabels") or {})
    wanted = {key for view in views for key in view.__maketables_default_stat_keys__}
    rows = [key for key in ("scale", *STAT_ROWS) if key in wanted]
    defaults: dict[str, Any] = {"cat_template": "", "labels": {}, "model_stats": rows}
    if ours:  # maketables would take the labels from the first model alone.
        labels = ours[0].__maketables_stat_labels__ | {"scale": "Shown as"}
        given["model_stats_labels"] = labels | dict(given.get("model_stats_labels") or {})
    if isinstance(models, Mapping):
        defaults["model_heads"] = list(map(names.escape, finals))
    # Without labels, maketables leaves the terms as they are. It would split them at any colon.
    table = maketables.ETable(views, **defaults | given)
    if kind == "latex" and not given.get("notes"):
        table.notes = table.notes.replace("<", "$<$")
    _mark_doubts(table, list(finals.values()), kind)
    columns = {name for model in ours for name in _variables(model._schema)}
    table.df.index = pd.MultiIndex.from_tuples(
        [
            (part, names.of_term(row, columns) if part == "coef" else row)
            for part, row in table.df.index
        ]
    )
    made = table.make(type=_TYPES[kind])
    return made.as_raw_html().replace(_BRACE, "{") if kind == "html" else made


class _Names:
    """Turns names into the text of one format. The user's labels are markup already."""

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.labels = dict[str, str]()

    def escape(self, text: Any) -> str:
        if self.kind == "html":
            return str(text).replace("{", _BRACE)
        return str(text).translate(_LATEX) if self.kind == "latex" else str(text)

    def of(self, name: str) -> str:
        return self.labels.get(name, self.escape(name))

    def of_term(self, term: str, columns: set[str]) -> str:
        """Write a product of columns with a cross. Any other colon is part of a name."""
        parts = term.split(":")
        whole = term in columns or term in self.labels
        is_product = not whole and all(
            re.sub(r"=.*|\[\d+\]$", "", part) in columns for part in parts
        )
        return " \u00d7 ".join(map(self.of, parts)) if is_product else self.of(term)


def _variables(schema: Any) -> Iterator[str]:
    """Name the columns of a fit, and the factors of its products."""
    terms = dict(schema.terms)
    for role in schema.roles:
        variables = (variable.name for term in terms.get(role, ()) for variable in term.variables)
        yield from variables if role in terms else schema.names_of(role)


def _cell(key: str, value: Any, names: _Names) -> Any:
    """Escape a statistic that is text, and give every R² the same digits."""
    if isinstance(value, float) and "r2" in key and np.isfinite(value):
        return f"{value:.3f}"
    return names.escape(value) if isinstance(value, str) else value


def _ours_or_other(model: Any) -> Any:
    """Unwrap a skdid estimator. Only another package's results are not scikit-learn estimators."""
    return fitted_estimator(model) if isinstance(model, BaseEstimator) else model


def _view(model: Fitted, names: _Names, exponentiate: bool) -> SimpleNamespace:
    """Copy the plug-in attributes, with their text escaped and with every standard error."""
    scale = model._description.ratio_name if exponentiate else None

    def stat(key: str) -> Any:
        return _cell(key, scale if key == "scale" else model.__maketables_stat__(key), names)

    view = {name: getattr(model, name) for name in dir(model) if name.startswith("__maketables")}
    summary = summary_of(model, 0.05, exponentiate)[["estimate", "std_error", "ci_low", "ci_high"]]
    view["__maketables_coef_table__"][["b", "se", "ci95l", "ci95u"]] = summary.to_numpy()
    view["__maketables_depvar__"] = names.of(view["__maketables_depvar__"])
    if scale:
        view["__maketables_default_stat_keys__"].insert(0, "scale")
    return SimpleNamespace(**view | {"__maketables_stat__": stat})


def _view_of_other(model: Any, names: _Names, maketables: Any) -> SimpleNamespace:
    """Read another package's model through maketables, and escape its text too."""
    try:
        reader = maketables.get_extractor(model)
    except TypeError:
        raise ParameterError(
            f"A {type(model).__name__} is neither a skdid estimator nor a fitted model that "
            "maketables knows."
        ) from None
    return SimpleNamespace(
        __maketables_coef_table__=reader.coef_table(model),
        __maketables_depvar__=names.of(reader.depvar(model)),
        __maketables_fixef_string__=reader.fixef_string(model),
        __maketables_vcov_info__=reader.vcov_info(model),
        __maketables_default_stat_keys__=["N", "se_type"],
        __maketables_stat__=lambda key: _cell(key, reader.stat(model, key), names),
    )


def _mark_doubts(table: Any, models: list[Any], kind: str) -> None:
    """Put a sign after each standard error that its fit distrusts, and explain it in the notes."""
    rows = {row: at for at, (part, row) in enumerate(table.df.index) if part == "coef"}
    used = {}
    for column, model in enumerate(models):
        for term, doubt in model._estimates.doubts().items() if is_ours(model) else ():
            if doubt and term in rows and term in model.summary().index:
                sign, latex, sentence = _DOUBTS[doubt]
                sign = latex if kind == "latex" else sign
                table.df.iloc[rows[term], column] += sign
                used[sign] = sentence
    table.notes = " ".join([table.notes, *(f"{sign} {text}" for sign, text in used.items())])
