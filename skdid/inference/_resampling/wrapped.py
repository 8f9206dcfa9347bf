"""Refitting a whole Pipeline or search on resampled rows of the user's data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier
from sklearn.model_selection import check_cv
from sklearn.pipeline import Pipeline

from skdid._data.resample import ID_ROLES, Blocks, tagged, take_rows
from skdid._data.table import Table, as_vector
from skdid._learning.learners import fit_weighted
from skdid._learning.wrappers import is_search, layers, unwrap, with_final
from skdid._linalg.groups import Groups
from skdid._utils.parallel import run
from skdid._utils.typing import Data, Floats, Ints
from skdid.exceptions import InputError
from skdid.inference._estimates import Estimates
from skdid.inference._resampling.replicates import Outcome, Plan, Replicates, Replicator, attempt


@dataclass(frozen=True, eq=False)
class CompositeRefits:
    """Draws the blocks that a `Replicator` would, so that one seed gives the same draws."""

    template: Any
    X: Data
    y: pd.Series
    weights: Floats | None
    keys: tuple[str, ...]
    #: The rows of X that can be drawn, and their blocks.
    rows: Ints
    blocks: Blocks
    #: Whether the blocks are clusters, whose copies need fresh ids.
    clustered: bool
    layout: Any
    #: The folds of each search on the original rows, by depth.
    folds: dict[int, list[tuple[Ints, Ints]]]
    n_jobs: int | None
    verbose: int

    @classmethod
    def of(
        cls,
        fitted: Any,
        X: Data,
        y: Data,
        sample_weight: Data,
        groups: Data,
        replicator: Replicator,
        cov_type: str | None,
    ) -> CompositeRefits:
        fit, (final, inner_X) = replicator.fit, unwrap(fitted, X)
        rows, blocks = fit.sample.rows, Groups.of_rows(fit.sample.n_rows)
        if fit.blocks:
            # Incomplete rows travel with their cluster: they may date its treatment.
            raw = final._schema.read(Table.of(inner_X), only=ID_ROLES)
            column = next(c for c in raw.columns(*ID_ROLES) if c.name == fit.blocks.name)
            codes = np.where(column.codes < 0, -1, column.lookup(fit.blocks.levels))
            rows = np.flatnonzero(codes >= 0)
            blocks = Groups(codes[rows], fit.blocks.size)
        folds = {
            depth: list(check_cv(step.cv, y, classifier=is_classifier(step)).split(seen, y, groups))
            for depth, (step, seen) in enumerate(layers(fitted, X))
            if is_search(step)
        }
        template = with_final(
            fitted, cov_type=cov_type or "none", verbose=0, random_state=fit.sample.seed
        )
        table = Table.of(X)
        weights = None
        if np.ndim(sample_weight):
            weights = as_vector(sample_weight, "sample_weight", table).to_numpy(
                float, na_value=np.nan
            )
        return cls(
            template,
            X,
            as_vector(y, "y", table),
            weights,
            fit.keys,
            rows,
            Blocks(blocks),
            bool(fit.blocks),
            _layout(fitted),
            folds,
            replicator.n_jobs,
            replicator.verbose,
        )

    def run(self, plan: Plan) -> Replicates:
        job = _Job(self, plan)
        return Replicates.of(run(job, range(plan.size), self.n_jobs, self.verbose, "Bootstrap"))

    def refit(self, counts: Ints) -> Estimates:
        drawn, copies = self.blocks.expand(counts)
        rows, model = self.rows[drawn], clone(self.template)
        for depth, (step, _) in enumerate(layers(model)):
            if depth in self.folds:
                step.cv = [
                    tuple(np.flatnonzero(np.isin(rows, side)) for side in fold)
                    for fold in self.folds[depth]
                ]
        y = tagged(self.y.iloc[rows], self.blocks.groups.codes[drawn], copies * self.clustered)
        fit_weighted(
            model, take_rows(self.X, rows), y, None if self.weights is None else self.weights[rows]
        )
        if _layout(model) != self.layout:
            raise InputError(
                "The steps gave other columns than on all rows, and an array has no names to match "
                "them by. Use set_output(transform='pandas')."
            )
        return unwrap(model)[0]._estimates


@dataclass(frozen=True, eq=False)
class _Job:
    refits: CompositeRefits
    plan: Plan

    def __call__(self, index: int) -> Outcome:
        return attempt(self.refits.keys, lambda: self.refits.refit(self.plan.counts(index)))


def _layout(fitted: Any) -> Any:
    """Describe what the columns of the final estimator's X are, if only their positions tell."""
    schema = unwrap(fitted)[0]._schema
    if schema.named:
        return None
    pipelines = [step for step, _ in layers(fitted) if isinstance(step, Pipeline)]
    steps = [step for pipeline in pipelines for _, step in pipeline.steps[:-1]]
    named = [step for step in steps if hasattr(step, "get_feature_names_out")]
    return len(schema.labels), list(map(_names_out, named))


def _names_out(step: Any) -> list[str]:
    try:
        return list(step.get_feature_names_out())
    except AttributeError:  # A part of the step has no names to give.
        return []
