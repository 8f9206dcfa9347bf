"""Packages that only an extra installs."""

from importlib import import_module
from typing import Any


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
