"""Copies of the models' plug-in attributes, with their text escaped."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

from skdid._interface import Fitted
from skdid.exceptions import ParameterError
from skdid.reporting._models import summary_of
from skdid.reporting._tables.names import Names


def view_of(model: Fitted, names: Names, exponentiate: bool) -> SimpleNamespace:
    """Copy the plug-in attributes, with their text escaped and with every standard error."""
    scale = model._description.ratio_name if exponentiate else None

    def stat(key: str) -> Any:
        return _cell(
            key, scale if scale and key == "scale" else model.__maketables_stat__(key), names
        )

    view = {name: getattr(model, name) for name in dir(model) if name.startswith("__maketables")}
    summary = summary_of(model, 0.05, exponentiate)[["estimate", "std_error", "ci_low", "ci_high"]]
    view["__maketables_coef_table__"][["b", "se", "ci95l", "ci95u"]] = summary.to_numpy()
    view["__maketables_depvar__"] = names.of(view["__maketables_depvar__"])
    if scale:
        view["__maketables_default_stat_keys__"].insert(0, "scale")
    return SimpleNamespace(**view | {"__maketables_stat__": stat})


def view_of_other(model: Any, names: Names, maketables: Any) -> SimpleNamespace:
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


def effect_labels(ours: list[Fitted], views: list[SimpleNamespace], names: Names) -> dict[str, str]:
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


def _cell(key: str, value: Any, names: Names) -> Any:
    """Escape a statistic that is text, and give all means and R² the same digits."""
    if isinstance(value, float) and ("r2" in key or key.endswith("_mean")) and np.isfinite(value):
        return f"{value:,.3f}"
    return names.escape(value) if isinstance(value, str) else value
