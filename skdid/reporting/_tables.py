"""Regression tables for papers, through the maketables package."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._core.presentation.table_plugin import STAT_ROWS
from skdid._data.schema import Schema
from skdid._interface import Fitted
from skdid._learning.parts import is_ours
from skdid._learning.wrappers import fitted_estimator
from skdid._utils.extras import optional
from skdid._utils.params import check_option
from skdid.exceptions import ParameterError
from skdid.inference._estimates import FEW_CLUSTERS, ONE_CLUSTER, SKEWED
from skdid.reporting._models import check_exponentiate, named_models, summary_of

#: What maketables calls each format.
_TYPES = {"latex": "tex", "html": "gt", "word": "docx"}
#: Stands for a brace while the HTML is made, where two of them would start the markup of a unit.
_BRACE = "\ue000"


class _Footnote(NamedTuple):
    sign: str
    latex_sign: str
    text: str


_FOOTNOTES = {
    FEW_CLUSTERS: _Footnote(
        "\N{DOUBLE DAGGER}",
        r"$^\ddagger$",
        "Few clusters or rows carry the term, so its standard error is likely too small.",
    ),
    ONE_CLUSTER: _Footnote(
        "\N{DAGGER}",
        r"$^\dagger$",
        "The term lies in a single cluster, so its standard error is too small.",
    ),
    SKEWED: _Footnote(
        "\N{SECTION SIGN}",
        r"$^\S$",
        "The errors are too skewed for the rows that carry the term, so its test is unreliable.",
    ),
}
_LATEX_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)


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
    names = _Names(kind, labels=dict(given.pop("labels", None) or {}))
    views = [
        _view(model, names, exponentiate)
        if is_ours(model)
        else _view_of_other(model, names, maketables)
        for model in finals.values()
    ]
    given["felabels"] = _effect_labels(ours, views, names) | dict(given.get("felabels") or {})
    if ours:  # maketables would take the labels from the first model alone.
        labels = ours[0].__maketables_stat_labels__ | {"scale": "Shown as"}
        given["model_stats_labels"] = labels | dict(given.get("model_stats_labels") or {})
    wanted = {key for view in views for key in view.__maketables_default_stat_keys__}
    statistics = [key for key in ("scale", *STAT_ROWS) if key in wanted]
    # Without labels, maketables leaves the terms as they are. It would split them at any colon.
    defaults: dict[str, Any] = {"cat_template": "", "labels": {}, "model_stats": statistics}
    if isinstance(models, Mapping):
        defaults["model_heads"] = list(map(names.escape, finals))
    table = maketables.ETable(views, **defaults | given)
    if kind == "latex" and not given.get("notes"):
        table.notes = table.notes.replace("<", "$<$")
    _mark_doubts(table, list(finals.values()), kind)
    _label_terms(table, ours, names)
    rendered = table.make(type=_TYPES[kind])
    return rendered.as_raw_html().replace(_BRACE, "{") if kind == "html" else rendered


def _effect_labels(
    ours: list[Fitted], views: list[SimpleNamespace], names: _Names
) -> dict[str, str]:
    """Label the fixed effects, by the names that maketables reads from the views."""
    labels = {}
    for view in views:
        for effect in (view.__maketables_fixef_string__ or "").split("+"):
            labels[effect] = names.of(effect)
    for model in ours:
        for effect in model._description.effects:
            # A plus sign separates the effects, so the plug-in spells out one within a name.
            labels[effect.replace("+", " plus ")] = names.of(effect)
    return labels


def _label_terms(table: Any, ours: list[Fitted], names: _Names) -> None:
    columns = {name for model in ours for name in _variables(model._schema)}
    rows = [
        (part, names.of_term(row, columns) if part == "coef" else row)
        for part, row in table.df.index
    ]
    table.df.index = pd.MultiIndex.from_tuples(rows)


class _Names:
    """Turns names into the text of one format. The user's labels are markup already."""

    def __init__(self, kind: str, labels: dict[str, str]) -> None:
        self.kind = kind
        self.labels = labels

    def escape(self, text: Any) -> str:
        if self.kind == "html":
            return str(text).replace("{", _BRACE)
        if self.kind == "latex":
            return str(text).translate(_LATEX_ESCAPES)
        return str(text)

    def of(self, name: str) -> str:
        return self.labels.get(name, self.escape(name))

    def of_term(self, term: str, columns: set[str]) -> str:
        """Write a product of columns with a cross. Any other colon is part of a name."""
        if term in columns or term in self.labels:
            return self.of(term)
        parts = term.split(":")
        # A dummy ends in "=level", and one of a basis's columns in "[number]".
        variables = [re.sub(r"=.*|\[\d+\]$", "", part) for part in parts]
        if columns.issuperset(variables):
            return " \N{MULTIPLICATION SIGN} ".join(map(self.of, parts))
        return self.of(term)


def _variables(schema: Schema) -> Iterator[str]:
    """Name the columns of a fit, and the factors of its products."""
    terms = dict(schema.terms)
    for role in schema.roles:
        if role in terms:
            yield from (variable.name for term in terms[role] for variable in term.variables)
        else:
            yield from schema.names_of(role)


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
    rows = {
        term: position for position, (part, term) in enumerate(table.df.index) if part == "coef"
    }
    footnotes = {}
    for column, model in enumerate(models):
        if not is_ours(model):
            continue
        for term, doubt in model._estimates.doubts().items():
            if doubt and term in rows and term in model.summary().index:
                footnote = _FOOTNOTES[doubt]
                sign = footnote.latex_sign if kind == "latex" else footnote.sign
                table.df.iloc[rows[term], column] += sign
                footnotes[sign] = f"{sign} {footnote.text}"
    table.notes = " ".join([table.notes, *footnotes.values()])
