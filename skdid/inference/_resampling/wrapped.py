"""Refitting a whole Pipeline or search on resampled rows of the user's data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._data.frames.table import Table, with_declared_order
from skdid._data.frames.vectors import as_vector
from skdid._data.resample import Blocks, as_resamplable, tagged, take_rows
from skdid._learning.template import Template
from skdid._learning.wrappers import fitted_estimator
from skdid._linalg.groups import Groups
from skdid._utils.parallel import run
from skdid._utils.typing import Data, Ints
from skdid.inference._estimates import Estimates
from skdid.inference._fit import Key
from skdid.inference._refit import Refitted
from skdid.inference._resampling.replicates import (
    Outcome,
    Plan,
    Replicates,
    Replicator,
    attempt,
    check_replicates,
)


@dataclass(frozen=True, eq=False)
class WrapperRefits:
    """Draws the blocks that a `Replicator` would, so that one seed gives the same draws."""

    template: Template
    X: Data
    y: pd.Series
    weights: Data
    keys: tuple[Key, ...]
    #: The rows of X that can be drawn, and their blocks.
    rows: Ints
    blocks: Blocks
    #: Whether the blocks are clusters, whose copies need fresh ids.
    clustered: bool
    n_jobs: int | None
    verbose: int

    @classmethod
    def of(
        cls,
        model: Refitted,
        X: Data,
        y: Data,
        sample_weight: Data,
        groups: Data,
        replicator: Replicator,
        cov_type: str | None,
    ) -> WrapperRefits:
        fit = replicator.fit
        final = fitted_estimator(model.wrapper)
        rows = fit.sample.rows
        blocks = Groups.of_rows(fit.sample.n_rows)
        if fit.blocks:
            # Incomplete rows travel with their cluster: they may date its treatment.
            ids = fit.sample.id_roles
            raw = final._schema.read(Table.of(model.X), only=ids)
            factors = (factor for role in ids for factor in raw.factors(role))
            column = next(factor for factor in factors if factor.name == fit.blocks.name)
            codes = column.lookup(fit.blocks.levels)
            rows = np.flatnonzero(codes >= 0)
            blocks = Groups(codes[rows], fit.blocks.size)
        seed = fit.sample.seed
        settings = {"cov_type": cov_type or "none", "verbose": 0, "random_state": seed}
        template = Template.of(model.wrapper, X, y, groups, seed, **settings)
        table = Table.of(X)
        return cls(
            template=template,
            X=X,
            y=with_declared_order(as_vector(y, "y", table)),
            weights=as_resamplable(sample_weight, "sample_weight", table),
            keys=fit.keys,
            rows=rows,
            blocks=Blocks(blocks),
            clustered=bool(fit.blocks),
            n_jobs=replicator.n_jobs,
            verbose=replicator.verbose,
        )

    def run(self, plan: Plan) -> Replicates:
        check_replicates(plan, len(self.keys))
        job = _Job(self, plan)
        return Replicates.of(run(job, range(plan.size), self.n_jobs, self.verbose, "Bootstrap"))

    def refit(self, counts: Ints) -> Estimates:
        drawn, copies = self.blocks.expand(counts)
        rows = self.rows[drawn]
        if not self.clustered:  # Copies of a single row keep its ids.
            copies = np.zeros_like(copies)
        y = tagged(self.y.iloc[rows], self.blocks.groups.codes[drawn], copies)
        weights = None if self.weights is None else take_rows(self.weights, rows)
        return self.template.fit(rows, take_rows(self.X, rows), y, weights)._estimates


@dataclass(frozen=True, eq=False)
class _Job:
    refits: WrapperRefits
    plan: Plan

    def __call__(self, index: int) -> Outcome:
        return attempt(self.refits.keys, lambda: self.refits.refit(self.plan.counts(index)))
