"""Observed covariates as yardsticks for an unobserved confounder."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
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
    if benchmark is None:
        return
    entries = benchmark if isinstance(benchmark, list | tuple) else [benchmark]
    for entry in entries:
        names = entry if isinstance(entry, list | tuple) else [entry]
        yield [name if isinstance(name, str) else f"x{name}" for name in names]


def made_from(sample: Sample, names: list[str], terms: dict[str, float]) -> set[str]:
    """Name the regressors that some covariates enter."""
    held = [term for role, own in sample.terms if role in ROLES for term in own]
    made = {
        name: {name}.union(
            *(
                {t.name, *t.names}
                for t in held
                if any(name in (v.name, *map(str, v.labels)) for v in t.variables)
            )
        )
        for name in names
    }
    present = dict.fromkeys(column.name for column in sample.columns(*ROLES))
    for name, own in made.items():
        if own.isdisjoint(present) or not own.isdisjoint(terms):
            others = (x for x in present if x not in terms)
            raise ParameterError(
                f"The benchmark {name!r} is no covariate. Choose among {listing(others, 20)}."
            )
    return set().union(*made.values())


def warn_of_derived(sample: Sample, names: list[str]) -> None:
    """Find, by their names, the columns that a Pipeline made from a benchmark."""
    mention = re.compile("|".join(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])" for name in names))
    others = (column.name for column in sample.columns(*ROLES) if column.name not in names)
    if (derived := list(filter(mention.search, others))) and not sample.terms:
        warn(
            f"The benchmark {listing(names)} leaves in {listing(derived)}. If the Pipeline made "
            f"those from it, it looks far too weak: write benchmark={[[*names, *derived]]!r}.",
            DataWarning,
        )


def as_strong_as(
    label: str, outcome: float, treatment: float, multiple: float, linear: bool
) -> tuple[float, float]:
    """Turn a covariate's gains in fit into a confounder's shares."""
    r2_outcome = multiple * outcome
    r2_treatment = multiple * treatment
    if linear and r2_treatment < 1:  # Given treatment, the confounder is related to the covariate.
        share = treatment / (1 + treatment)
        related = multiple * share * treatment / (1 - multiple * share)
        r2_outcome = (np.sqrt(multiple) + np.sqrt(related)) ** 2 / (1 - related) * outcome
    if max(r2_outcome, r2_treatment) >= 1:
        raise ParameterError(
            f"No confounder can be as strong as {label}: it would explain more than is left of the "
            f"{'treatment' if r2_treatment >= 1 else 'outcome'}. Lower multiple."
        )
    return r2_outcome, r2_treatment


def refit_without(sample: Sample, names: set[str], estimate: Refit) -> Fit:
    """Refit with some covariates constant, so that learners still find all their columns."""
    first = np.zeros(sample.n_rows, dtype=np.intp)

    def constant(column: Any) -> Any:
        at = column.series.notna().to_numpy().argmax() if isinstance(column, Raw) else 0
        return column.take(first + at)

    def refit(change: Callable[[Any], list[Any]]) -> Fit:
        def changed(roles: Any) -> Any:
            return {**roles} | {
                role: tuple(x for c in roles[role] for x in (change(c) if c.name in names else [c]))
                for role in ROLES
                if role in roles
            }

        with quiet():
            rows = replace(sample, roles=changed(sample.roles), raw=changed(sample.raw))
            return estimate(rows)

    try:
        return refit(lambda column: [constant(column)])
    except ValueError:  # Some learners refuse a constant column.
        return refit(lambda column: [])
