"""Reading one model, or several, for a table or a picture."""

from collections import Counter
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from skdid._learning.wrappers import fitted_estimator
from skdid.exceptions import ParameterError


def named_models(models: Any) -> dict[Any, Any]:
    """Return the fitted final estimators by label. Unlabelled ones get their class's name."""
    if not isinstance(models, Mapping):
        finals = list(
            map(fitted_estimator, models if isinstance(models, list | tuple) else [models])
        )
        kinds = [type(final).__name__ for final in finals]
        counts = Counter(kinds)
        labels = [kind + f" ({i})" * (counts[kind] > 1) for i, kind in enumerate(kinds, start=1)]
        models = dict(zip(labels, finals, strict=True))
    if not models:
        raise ParameterError("Give at least one fitted model.")
    return {label: fitted_estimator(model) for label, model in models.items()}


def optional(module: str, extra: str) -> Any:
    """Import a module that only an extra installs."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which the extra '{extra}' installs. Run pip install {package}, "
            f"or pip install '.[{extra}]' in a clone of skdid."
        ) from error
