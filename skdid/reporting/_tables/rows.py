"""Rows that join a regression table, or leave it for its notes."""

from __future__ import annotations

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from skdid._core.presentation.table_plugin import as_coef_table
from skdid._utils.extras import optional
from skdid._utils.messages import listing
from skdid.exceptions import ParameterError
from skdid.reporting._models import has_estimates
from skdid.reporting._tables.names import Names

#: The statistics that are text, and so too wide to repeat in every column.
_TEXT = ("scale", "controls", "instruments", "offset", "weights", "event", "se_type")
_METHODS = {"romano_wolf": "Romano-Wolf", "holm": "Holm", "bh": "Benjamini-Hochberg"}
#: The options that shape a cell, and so hold in every panel.
_CELL_OPTIONS = ("coef_fmt", "signif_code", "digits")


def move_text_to_notes(
    table: Any, labels: Mapping[str, str], models: Mapping[Any, Any], names: Names
) -> None:
    """Say once what all columns share. Labels that are coded as one need no column of their own."""
    ours = list(filter(has_estimates, models.values()))
    sentences = []
    for key in _TEXT if len(models) > 1 else ():
        row = ("stats", labels.get(key))
        is_row = [entry == row for entry in table.df.index]
        if not any(is_row):
            continue
        cells = set(table.df[is_row].iloc[0])
        if key == "event":
            codings = (x for model in ours for x in model._description.coded_as_one)
            cells = {names.escape(", ".join(dict.fromkeys(codings)))}
        if len(cells) == 1:
            sentences.append(f"{row[1]}: {cells.pop()}.")
            table.df = table.df[np.logical_not(is_row)]
    if any(model.__maketables_stat__("scale") for model in ours):
        sentences.append("Marginal effects are averages over the observations that a fit used.")
    table.notes = " ".join([table.notes, *sentences])


def add_adjusted(
    table: Any, adjusted: pd.DataFrame, models: Mapping[Any, Any], names: Names
) -> None:
    """Put each outcome's p-values below the coefficients."""
    if not (isinstance(adjusted, pd.DataFrame) and {"p_value", "p_adjusted"} <= set(adjusted)):
        raise ParameterError("adjusted must be the table that skdid.multiple_test returns.")
    by_name = adjusted.set_axis(adjusted.index.map(str))
    outcomes = [_outcome_of(label, model, by_name) for label, model in models.items()]
    if not any(outcomes):
        raise ParameterError(
            f"adjusted has the outcomes {listing(adjusted.index)}, and no model has its estimate "
            "for one of them. Give multiple_test the models' estimator, data and weights."
        )
    method = _METHODS.get(adjusted.attrs.get("method", ""), "Adjusted")
    rows = {}
    for column, label in (("p_value", "p-value"), ("p_adjusted", f"{method} p-value")):
        rows["adjusted", label] = [_p_value(by_name[column].get(x), names) for x in outcomes]
    _insert_after_coefficients(table, rows)
    terms = ", ".join(map(names.of, adjusted.attrs.get("terms", ())))
    subject = f"The p-values are for {terms}, and the" if terms else "The"
    table.notes += f" {subject} adjusted ones allow for {adjusted['p_value'].count()} outcomes."
    if adjusted.attrs.get("method") == "romano_wolf":
        table.notes += " Both come from a bootstrap."


def _outcome_of(label: Any, model: Any, adjusted: pd.DataFrame) -> str | None:
    """Find a model's row. Another model of the same outcome, with other estimates, has none."""
    if not has_estimates(model):
        return str(label) if str(label) in adjusted.index else None
    known = [x for x in (model._schema.outcome, str(label)) if x in adjusted.index]
    if not known:
        return None
    estimates = model._estimates
    terms = [term for term in adjusted.attrs.get("terms", ()) if term in estimates.names]
    if terms and "estimate" in adjusted:
        j = estimates.names.index(terms[0])
        gap = abs(estimates.params[j] - adjusted.loc[known[0], "estimate"])
        is_seeded = getattr(model, "random_state", None) is not None
        is_random = not is_seeded and getattr(model, "folds_", None) is not None
        if gap > 1e-6 * (abs(estimates.params[j]) + np.nan_to_num(estimates.stderr[j])):
            return known[0] if is_random else None
    return known[0]


def _p_value(value: float | None, names: Names) -> str:
    if value is None or np.isnan(value):
        return "-"
    return f"{value:.3f}" if value >= 0.0005 else names.escape("<") + "0.001"


def _insert_after_coefficients(table: Any, rows: dict[tuple[str, str], list[str]]) -> None:
    new = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows), table.df.columns)
    n_above = int(table.df.index.get_level_values(0).isin(["coef", "adjusted"]).sum())
    parts = [table.df.iloc[:n_above], new, table.df.iloc[n_above:]]
    table.df = pd.concat([part.astype(object) for part in parts])


def add_stages(table: Any, models: list[Any], names: Names, options: Mapping[str, Any]) -> None:
    """Add a panel for each first stage and one for the reduced form, and give all panels titles."""
    by_model = [_stages_of(model, names) for model in models]
    titles = list(dict.fromkeys(title for stages in by_model for title in stages))
    if not titles:
        raise ParameterError(
            "stages needs a TSLS, LIML, IVGMM or DoublyRobustLATE with standard errors among the "
            "models. One that an earlier release stored must be fitted again."
        )
    titles.sort(key=lambda title: title == "Reduced form")
    cell_options = {key: options[key] for key in _CELL_OPTIONS if key in options}
    rows = {}
    for letter, title in enumerate(titles, start=ord("B")):
        present = [j for j, stages in enumerate(by_model) if title in stages]
        cells = _cells([by_model[j][title] for j in present], cell_options)
        for term, row in cells.set_axis(present, axis=1).iterrows():
            filled = row.astype(object).reindex(range(len(models)), fill_value="")
            rows[f"Panel {chr(letter)}: {title}", names.of(term)] = list(filled)
    _insert_after_coefficients(table, rows)
    first = "Panel A: Estimates"
    parts = {"coef": first, "adjusted": first, "fe": "Specification", "stats": "Specification"}
    table.df.index = pd.MultiIndex.from_tuples(
        [(parts.get(part, part), row) for part, row in table.df.index]
    )
    table.rgroup_display = True


def _stages_of(model: Any, names: Names) -> dict[str, pd.DataFrame]:
    """Return, by title, the instruments' coefficients in the form of `summary`."""
    if (compliance := getattr(model, "compliance_", None)) is not None:
        instrument = model._schema.names_of("instrument")
        (treatment,) = model._schema.names_of("treatment")
        first_stages = {treatment: compliance.loc[["first stage"]].set_axis(instrument)}
        reduced = compliance.loc[["reduced form"]].set_axis(instrument)
    elif (reduced := getattr(model, "reduced_form_coef_", None)) is not None:
        first_stages = {x: model.first_stage_coef_.loc[x] for x in model.first_stage_.index}
    else:
        return {}
    stages = {f"First stage, {names.of(name)}": rows for name, rows in first_stages.items()}
    return stages | {"Reduced form": reduced}


def _cells(summaries: list[pd.DataFrame], options: Mapping[str, Any]) -> pd.DataFrame:
    """Let maketables write the cells, so that they look like those of the first panel."""
    views = [
        SimpleNamespace(
            __maketables_coef_table__=as_coef_table(summary),
            __maketables_depvar__="",
            __maketables_stat__=lambda key: None,
        )
        for summary in summaries
    ]
    plain = {"cat_template": "", "labels": {}, "model_stats": ["N"], "show_fe": False}
    return optional("maketables", "tables").ETable(views, **plain, **options).df.loc["coef"]
