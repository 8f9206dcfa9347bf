"""Checks of scalar arguments."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from skdid._utils.messages import listing
from skdid._utils.typing import Seed
from skdid.exceptions import ParameterError


def check_option(name: str, value: object, options: Collection[str]) -> None:
    if not (isinstance(value, str) and value in options):
        raise ParameterError(f"{name} must be one of {listing(options, 20)}; got {value!r}.")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ParameterError(f"{name} must be True or False; got {value!r}.")


def is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_integer(name: str, value: Any, minimum: int) -> None:
    if not (is_integer(value) and value >= minimum):
        raise ParameterError(f"{name} must be an integer of at least {minimum}; got {value!r}.")


def check_jobs(n_jobs: Any, verbose: Any) -> None:
    if not (n_jobs is None or (is_integer(n_jobs) and n_jobs)):
        raise ParameterError(f"n_jobs must be None or a non-zero integer; got {n_jobs!r}.")
    if not isinstance(verbose, bool):
        check_integer("verbose", verbose, 0)


def check_number(
    name: str, value: Any, low: float = -np.inf, high: float = np.inf, ends: str = "()"
) -> None:
    """Require a number between `low` and `high`; a bracket in `ends` admits that end."""
    number: Any = value if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        raise ParameterError(
            f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}; got {value!r}."
        )


def as_generator(random_state: Seed) -> np.random.Generator:
    """Read any of scikit-learn's or numpy's ways to give a seed."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1, size=4))
    if not (random_state is None or isinstance(random_state, np.random.Generator)):
        check_integer("random_state", random_state, 0)
    return np.random.default_rng(random_state)


def draw_seed(random_state: Seed) -> int:
    return int(as_generator(random_state).integers(2**31))
