"""Observed covariates as yardsticks for an unobserved confounder."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skdid._core.adjustment.nuisance import ROLES
from skdid._data.columns import Raw
from skdid._data.sample import Sample
from skdid._utils.messages import listing, quiet, warn
from skdid.exceptions import DataWarning, ParameterError
from skdid.inference._fit import Fit, Refit


def benchmark_sets(benchmark: Any) -> Iterator[list[str]]:
    """Yield the covariates' names in each benchmark. Those of an array are given by position."""
    if benchmark is None:
        return
    entries = benchmark if isinstance(benchmark, list | tuple) else [benchmark]
    for entry in entries:
        names = entry if isinstance(entry, list | tuple) else [entry]
        yield [name if isinstance(name, str) else f"x{name}" for name in names]


def made_from(sample: Sample, names: list[str], effect_terms: Collection[str]) -> set[str]:
    """Name the regressors that some covariates enter. None may be a term of the effect itself."""
    present = dict.fromkeys(column.name for column in sample.columns(*ROLES))
    all_regressors: set[str] = set()
    for name in names:
        regressors = _regressors_with(sample, name)
        if regressors.isdisjoint(present) or not regressors.isdisjoint(effect_terms):
            others = (column for column in present if column not in effect_terms)
            raise ParameterError(
                f"The benchmark {name!r} is no covariate. Choose among {listing(others, 20)}."
            )
        all_regressors |= regressors
    return all_regressors


def _regressors_with(sample: Sample, name: str) -> set[str]:
    """Name a covariate itself, and the products and terms of formulas that contain it."""
    regressors = {name}
    covariate_terms = [term for role, terms in sample.terms if role in ROLES for term in terms]
    for term in covariate_terms:
        for variable in term.variables:
            if name in (variable.name, *map(str, variable.labels)):
                regressors |= {term.name, *term.names}
    return regressors


def warn_of_derived(sample: Sample, names: list[str]) -> None:
    """Find, by their names, the columns that a Pipeline made from a benchmark."""
    # A mention has no letter or digit next to it: "num__age^2" mentions "age", and "wage" does not.
    mention = re.compile("|".join(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])" for name in names))
    others = (column.name for column in sample.columns(*ROLES) if column.name not in names)
    derived = list(filter(mention.search, others))
    if derived and not sample.terms:
        warn(
            f"The benchmark {listing(names)} leaves in {listing(derived)}. If the Pipeline made "
            f"those from it, it looks far too weak: write benchmark={[[*names, *derived]]!r}.",
            DataWarning,
        )


def as_strong_as(
    label: str, outcome_gain: float, treatment_gain: float, multiple: float, linear: bool
) -> tuple[float, float]:
    """Turn a covariate's gains in fit into a confounder's shares of the outcome and the treatment.

    For least squares, these are the benchmark bounds of Cinelli and Hazlett (2020).
    """
    r2_outcome = multiple * outcome_gain
    r2_treatment = multiple * treatment_gain
    if linear and r2_treatment < 1:  # Given treatment, the confounder is related to the covariate.
        partial_r2 = treatment_gain / (1 + treatment_gain)
        r2_covariate = multiple * partial_r2 * treatment_gain / (1 - multiple * partial_r2)
        inflation = (np.sqrt(multiple) + np.sqrt(r2_covariate)) ** 2 / (1 - r2_covariate)
        r2_outcome = inflation * outcome_gain
    if max(r2_outcome, r2_treatment) >= 1:
        raise ParameterError(
            f"No confounder can be as strong as {label}: it would explain more than is left of the "
            f"{'treatment' if r2_treatment >= 1 else 'outcome'}. Lower multiple."
        )
    return r2_outcome, r2_treatment


def refit_without(sample: Sample, names: set[str], estimate: Refit) -> Fit:
    """Refit with some covariates constant, so that learners still find all their columns."""
    first_row = np.zeros(sample.n_rows, dtype=np.intp)

    def made_constant(column: Any) -> list[Any]:
        # A raw column may have missing values, so it repeats its first value that is there.
        row = column.series.notna().to_numpy().argmax() if isinstance(column, Raw) else 0
        return [column.take(first_row + row)]

    def refit(substitute: Callable[[Any], list[Any]]) -> Fit:
        with quiet():
            roles = _substituted(sample.roles, names, substitute)
            raw = _substituted(sample.raw, names, substitute)
            return estimate(replace(sample, roles=roles, raw=raw))

    try:
        return refit(made_constant)
    except ValueError:  # Some learners refuse a constant column, so it is left out for them.
        return refit(lambda column: [])


def _substituted(
    roles: Mapping[str, tuple[Any, ...]], names: set[str], substitute: Callable[[Any], list[Any]]
) -> dict[str, tuple[Any, ...]]:
    """Replace each of the named covariates by the columns that `substitute` gives for it."""
    changed = dict(roles)
    for role in ROLES:
        if role in roles:
            columns = []
            for column in roles[role]:
                columns += substitute(column) if column.name in names else [column]
            changed[role] = tuple(columns)
    return changed
