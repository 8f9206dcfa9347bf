"""The function that users call."""

from __future__ import annotations

import re
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import pandas as pd
from sklearn.base import BaseEstimator

from skdid._core.presentation.table_plugin import STAT_ROWS
from skdid._interface import Fitted
from skdid._utils.extras import optional
from skdid._utils.messages import listing
from skdid._utils.params import check_flag, check_integer, check_option
from skdid.exceptions import ParameterError
from skdid.reporting._balance import BalanceTable
from skdid.reporting._models import (
    check_exponentiate,
    has_estimates,
    named_models,
    results_of,
    sole_term,
)
from skdid.reporting._tables.balance import balance_sheet
from skdid.reporting._tables.doubts import mark_doubts
from skdid.reporting._tables.layout import as_latex
from skdid.reporting._tables.names import BRACE, Names, variables_of
from skdid.reporting._tables.rows import add_adjusted, add_stages, move_text_to_notes
from skdid.reporting._tables.views import effect_labels, view_of, view_of_other

#: What maketables calls each format.
_TYPES = {"latex": "tex", "html": "gt", "word": "docx"}
_DEFAULT_CELL = "Format of coefficient cell: Coefficient   (Std. Error)"


def make_table(
    models: Any,
    kind: str = "latex",
    options: Mapping[str, Any] | None = None,
    *,
    exponentiate: bool = False,
    adjusted: pd.DataFrame | None = None,
    stages: bool = False,
    max_columns: int | None = None,
) -> Any:
    """Make a regression table with the maketables package, in which names stay plain text.

    What all columns have in common, such as their covariance, is said once in the notes. A fitted
    estimator can also go straight into ``maketables.ETable``. That is safe for HTML and Word, but
    copies names such as ``log_wage`` into LaTeX as they are. This escapes them.

    Parameters
    ----------
    models : list or dict of fitted estimators, Pipelines or searches; or a BalanceTable
        The keys of a dict head the columns. Marginal effects, and models of other packages that
        maketables knows, such as statsmodels, linearmodels and pyfixest, may stand among them.
    kind : {"latex", "html", "word"}, default="latex"
        The format.
    options : dict, default=None
        Arguments for ``maketables.ETable``. Labels given here are not escaped. A balance table
        takes `labels`, `digits`, `notes`, `caption` and `tab_label`.
    exponentiate : bool, default=False
        Whether to show odds ratios for `LogitFE` and `ConditionalLogit` and rate ratios for
        `PoissonFE`, with the delta method's standard errors. Other models stay as they are.
    adjusted : DataFrame, default=None
        The result of `multiple_test`. Its p-values, plain and adjusted, go below the estimates.
    stages : bool, default=False
        Whether to add panels for the first stage and the reduced form of instrumented models.
    max_columns : int, default=None
        The most columns that LaTeX sets side by side; further ones follow below. None is as many as
        fit the text of an upright page, in a small font if need be.

    Returns
    -------
    table : str or docx.Document
        The LaTeX or HTML source, or a Word document to `save`.
    """
    check_option("kind", kind, _TYPES)
    check_flag("stages", stages)
    if max_columns is not None:
        check_integer("max_columns", max_columns, 1)
        if kind != "latex":
            raise ParameterError("max_columns is for LaTeX. The other formats fit their own width.")
    given = dict(options or {})
    names = Names(kind, labels=dict(given.pop("labels", None) or {}))
    if isinstance(models, BalanceTable):
        if exponentiate or stages or adjusted is not None:
            raise ParameterError("exponentiate, adjusted and stages are not for a balance table.")
        table = balance_sheet(models, names, given)
    else:
        table = _regression_table(models, names, given, exponentiate, adjusted, stages)
    if kind == "latex":
        return as_latex(table, max_columns)
    rendered = table.make(type=_TYPES[kind])
    return rendered.as_raw_html().replace(BRACE, "{") if kind == "html" else rendered


def _regression_table(
    models: Any,
    names: Names,
    given: dict[str, Any],
    exponentiate: bool,
    adjusted: pd.DataFrame | None,
    stages: bool,
) -> Any:
    maketables = optional("maketables", "tables")
    finals = named_models(models, _ours_or_other)
    ours = list(filter(has_estimates, finals.values()))
    check_exponentiate(exponentiate, ours)
    views = [
        view_of(model, names, exponentiate)
        if has_estimates(model)
        else view_of_other(model, names, maketables)
        for model in finals.values()
    ]
    options = _options(given, ours, views, names)
    heads = [names.of(str(label)) for label in finals]
    if isinstance(models, Mapping) and heads != [view.__maketables_depvar__ for view in views]:
        options.setdefault("model_heads", heads)
    table = maketables.ETable(views, **options)
    if not given.get("notes"):
        table.notes = table.notes.replace(_DEFAULT_CELL, "Standard errors are in parentheses.")
        table.notes = table.notes.replace("<", "$<$") if names.kind == "latex" else table.notes
    if "model_stats" not in given:
        move_text_to_notes(table, options["model_stats_labels"], finals, names)
    mark_doubts(table, list(finals.values()), names.kind)
    _label_terms(table, ours, names)
    if adjusted is not None:
        add_adjusted(table, adjusted, finals, names)
    if stages:
        add_stages(table, list(finals.values()), names, options)
    return table


def _options(
    given: dict[str, Any], ours: list[Fitted], views: list[SimpleNamespace], names: Names
) -> dict[str, Any]:
    """Complete the user's arguments for maketables."""
    wanted = {key for view in views for key in view.__maketables_default_stat_keys__}
    # Without labels, maketables leaves the terms as they are. It would split them at any colon.
    options: dict[str, Any] = {"cat_template": "", "labels": {}}
    options["model_stats"] = [key for key in STAT_ROWS if key in wanted]
    options |= given
    options["felabels"] = effect_labels(ours, views, names) | dict(given.get("felabels") or {})
    # maketables would take these labels from the first model alone.
    labels = ours[0].__maketables_stat_labels__ if ours else {}
    options["model_stats_labels"] = labels | dict(given.get("model_stats_labels") or {})
    terms = [term for view in views for term in view.__maketables_coef_table__.index]
    for key in ("keep", "drop", "order"):
        if given.get(key):
            is_pattern = key != "order" and not given.get("exact_match")
            options[key] = _as_terms(given[key], is_pattern, ours, terms, required=key == "keep")
    return options


def _as_terms(
    given: Any, is_pattern: bool, ours: list[Fitted], terms: list[str], required: bool
) -> list[str]:
    """Let a column stand for its terms. A pattern matches them as it is."""
    found = [given] if isinstance(given, str) else list(given)
    if is_pattern:
        found = [re.escape(x) if x in terms and not _matches(x, [x]) else x for x in found]
    else:
        members = (m for x in found for model in ours for m in model._estimates.members(x))
        found = list(dict.fromkeys([*members, *found]))
    is_there = any(_matches(x, terms) if is_pattern else x in terms for x in found)
    if required and not is_there:
        raise ParameterError(
            f"keep={given!r} matches no term. The terms are {listing(dict.fromkeys(terms), 30)}."
        )
    return found


def _matches(pattern: str, terms: list[str]) -> bool:
    try:
        return any(re.search(pattern, term) for term in terms)
    except re.error:
        return False


def _label_terms(table: Any, ours: list[Fitted], names: Names) -> None:
    columns = {name for model in ours for name in variables_of(model._schema)}
    for column in columns.intersection(names.labels):
        terms = {sole_term(model, column) for model in ours} - {None}
        if len(terms) == 1:
            names.columns_of_terms[str(terms.pop())] = column
    rows = [
        (part, names.of_term(row, columns) if part == "coef" else row)
        for part, row in table.df.index
    ]
    table.df.index = pd.MultiIndex.from_tuples(rows)


def _ours_or_other(model: Any) -> Any:
    """Unwrap a skdid estimator. Only another package's results are not scikit-learn estimators."""
    return results_of(model) if isinstance(model, BaseEstimator) else model
