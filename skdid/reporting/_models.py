"""Reading one model, or several, for a table or a picture."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skdid._interface import Fitted
from skdid._learning.wrappers import fitted_estimator
from skdid._utils.params import check_flag
from skdid.exceptions import ParameterError


def named_models(models: Any, read: Callable[[Any], Any] = fitted_estimator) -> dict[Any, Any]:
    """Return the fitted final estimators by label. Unlabelled ones get their class's name."""
    if not isinstance(models, Mapping):
        finals = list(map(read, models if isinstance(models, list | tuple) else [models]))
        kinds = [type(final).__name__ for final in finals]
        counts = Counter(kinds)
        labels = [
            f"{kind} ({i})" if counts[kind] > 1 else kind for i, kind in enumerate(kinds, start=1)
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
        ends = ["estimate", "ci_low", "ci_high"]
        with np.errstate(over="ignore"):
            table[ends] = np.exp(table[ends])
        table["std_error"] *= table["estimate"]
    return table


def check_exponentiate(exponentiate: bool, models: Iterable[Any]) -> None:
    check_flag("exponentiate", exponentiate)
    if exponentiate and not any(model._description.ratio_name for model in models):
        raise ParameterError(
            "exponentiate needs a PoissonFE or a ConditionalLogit among the models."
        )
