"""Reading one model, or several, for a table or a picture."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._interface import Fitted
from skdid._learning.wrappers import fitted_estimator
from skdid._utils.params import check_flag
from skdid.exceptions import ParameterError
from skdid.inference._results import Results


def has_estimates(model: Any) -> bool:
    """Tell skdid's estimators and marginal effects from other packages' results."""
    return isinstance(model, Results)


def results_of(model: Any) -> Any:
    """Return the fitted final estimator, or marginal effects as they are."""
    is_derived = has_estimates(model) and not isinstance(model, BaseEstimator)
    return model if is_derived else fitted_estimator(model)


def sole_term(model: Fitted, column: str) -> str | None:
    """Return the term of that name, or else the only one of that column."""
    (term, *others) = model._estimates.members(column)
    return term if term in model._estimates.names and not others else None


def named_models(models: Any, read: Callable[[Any], Any] = results_of) -> dict[Any, Any]:
    """Return the fitted final estimators by label. Unlabelled ones get their class's name."""
    if not isinstance(models, Mapping):
        listed = models if isinstance(models, list | tuple) else [models]
        finals = [read(model) for model in listed]
        kinds = [type(final).__name__ for final in finals]
        counts = Counter(kinds)
        labels = [
            f"{kind} ({position})" if counts[kind] > 1 else kind
            for position, kind in enumerate(kinds, start=1)
        ]
        models = dict(zip(labels, finals, strict=True))
    if not models:
        raise ParameterError("Give at least one fitted model.")
    return {label: read(model) for label, model in models.items()}


def summary_of(model: Fitted, alpha: float, exponentiate: bool) -> pd.DataFrame:
    """Return the summary; with `exponentiate`, in odds or rate ratios where the model has them.

    Their standard errors are the delta method's. Tests and intervals stay those of the log scale.
    """
    table = model.summary(alpha)
    if exponentiate and model._description.ratio_name:
        on_log_scale = ["estimate", "ci_low", "ci_high"]
        with np.errstate(over="ignore"):
            table[on_log_scale] = np.exp(table[on_log_scale])
        table["std_error"] *= table["estimate"]
    return table


def confidence_level(alpha: float) -> str:
    """Write the level of an interval, as in "95%"."""
    return f"{100 * (1 - alpha):g}%"


def check_exponentiate(exponentiate: bool, models: Iterable[Fitted]) -> None:
    check_flag("exponentiate", exponentiate)
    if exponentiate and not any(model._description.ratio_name for model in models):
        raise ParameterError(
            "exponentiate needs a PoissonFE, a LogitFE or a ConditionalLogit among the models."
        )
