"""Jackknife and bootstrap replicates: by reweighting the clusters, or else by refitting."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from skdid._data.columns import Numeric
from skdid._data.resample import SampleResampler
from skdid._linalg.groups import Groups, weighted
from skdid._utils.messages import check_memory, counted, quiet
from skdid._utils.parallel import run, run_in_batches, with_progress
from skdid._utils.pooling import is_partitioned, once, settled
from skdid._utils.threads import row_blocks
from skdid._utils.typing import Floats, Ints
from skdid.exceptions import IdentificationError, TooLargeError
from skdid.inference._estimates import Estimates
from skdid.inference._fit import Fit, Key, Refit, Shortcut, line_up

_MAX_JACKKNIFE_ROWS = 1e10
_MAX_PARTITIONED_REFITS = 20
_BATCH_FLOATS = 2**22
_BATCH_ROWS = 2**16


class Plan(Protocol):
    """How often each block enters each replicate."""

    @property
    def size(self) -> int: ...

    def counts(self, index: int) -> Ints: ...

    def sums(self, blocks: Floats) -> Iterator[Floats]:
        """Yield the replicates' weighted sums of the blocks, a batch at a time."""


@dataclass(frozen=True)
class Draws:
    """Sampling with replacement. A replicate depends only on the seed and its own number."""

    n_blocks: int
    size: int
    seed: int

    def counts(self, index: int) -> Ints:
        drawn = np.random.default_rng([self.seed, index]).integers(0, self.n_blocks, self.n_blocks)
        return np.bincount(drawn, minlength=self.n_blocks)

    def sums(self, blocks: Floats) -> Iterator[Floats]:
        for part in row_blocks(self.size, max(_BATCH_FLOATS // max(blocks.shape), 1)):
            yield np.array(list(map(self.counts, range(self.size)[part])), dtype=float) @ blocks


@dataclass(frozen=True, eq=False)
class Deletions:
    """Leaving out one set of blocks after another."""

    sets: Groups

    @property
    def size(self) -> int:
        return self.sets.size

    def counts(self, index: int) -> Ints:
        return (self.sets.codes != index).astype(np.intp)

    def sums(self, blocks: Floats) -> Iterator[Floats]:
        total = blocks.sum(axis=0)
        singly = self.sets.size == len(blocks)
        sets = blocks if singly else self.sets.sums(blocks)
        for part in row_blocks(self.size, max(_BATCH_FLOATS // max(blocks.shape[1], 1), 1)):
            yield total - sets[part]


class Outcome(NamedTuple):
    """One refit: its parameters, their standard errors if asked for, or why it failed."""

    params: Floats
    stderr: Floats
    failure: str = ""


@dataclass(frozen=True, eq=False)
class Replicates:
    """A row for each replicate, with NaN for a parameter that it could not estimate."""

    params: Floats
    stderr: Floats
    failures: Counter[str]

    @classmethod
    def of(cls, outcomes: Iterable[Outcome]) -> Replicates:
        params, stderr, failures = zip(*outcomes, strict=True)
        return cls(np.array(params), np.array(stderr), Counter(filter(None, failures)))


def check_replicates(plan: Plan, n_terms: int) -> None:
    work = f"{plan.size:,} replicates of {counted(n_terms, 'term')}"
    check_memory(4.0 * plan.size * n_terms, work, "Use fewer replicates or terms.")


def attempt(keys: tuple[Key, ...], refit: Callable[[], Fit | Estimates]) -> Outcome:
    """Run one refit, and line up its results with the parameters `keys` of the full fit."""
    missing = np.full(len(keys), np.nan)
    try:
        with quiet():
            result = refit()
    except (ValueError, ArithmeticError) as error:
        return Outcome(missing, missing, f"{type(error).__name__}: {error}")
    failure = result.why_not_converged if isinstance(result, Fit) else result.failure
    if failure:
        return Outcome(missing, missing, failure)
    params = line_up(result.params, result.keys, keys)
    if isinstance(result, Fit):
        return Outcome(params, missing)
    return Outcome(params, line_up(result.stderr, result.keys, keys))


@dataclass(frozen=True, eq=False)
class Replicator:
    """Repeats a fit on resampled blocks: the clusters, or else single rows."""

    fit: Fit
    refit: Refit
    n_jobs: int | None = None
    verbose: int = 0
    #: Gives a refit its standard errors, if those are wanted.
    studentize: Callable[[Fit], Estimates] | None = None

    @property
    def n_blocks(self) -> int:
        return self.fit.blocks.n_groups if self.fit.blocks else self.fit.sample.n_rows

    def jackknife(self) -> Replicates:
        return self.run(Deletions(Groups.of_rows(self.n_blocks)))

    def run(self, plan: Plan) -> Replicates:
        fit = self.fit
        label = "Bootstrap" if isinstance(plan, Draws) else "Jackknife"
        check_replicates(plan, fit.params.size)
        params = np.full((plan.size, fit.params.size), np.nan)
        stderr = params.copy()
        # Reweighting gives no standard errors, and leaves the singular replicates to refits.
        quick = None if self.studentize else self._reweighted(plan, label)
        if quick is not None:
            params[:, fit.estimated] = quick
            pending = np.flatnonzero(np.isnan(quick).any(axis=1))
        else:
            pending = np.arange(plan.size)
        if not pending.size:
            return Replicates(params, stderr, Counter())
        if is_partitioned():
            self._check_partitioned(pending.size)
            found = Replicates.of(
                once(partial(self._weighted_refit, plan, j)) for j in pending.tolist()
            )
        else:
            self._check_size(plan, pending.size)
            resampler = SampleResampler.of(fit.sample, fit.blocks)
            refits = _Refits(resampler, plan, fit.keys, self.refit, self.studentize)
            found = Replicates.of(run(refits, pending.tolist(), self.n_jobs, self.verbose, label))
        params[pending] = found.params
        stderr[pending] = found.stderr
        return replace(found, params=params, stderr=stderr)

    def _reweighted(self, plan: Plan, label: str) -> Floats | None:
        """Return the replicates that need no new sample, with NaN for the others."""
        n_rows = self.fit.sample.n_rows
        blocks = self.fit.blocks or Groups.of_rows(n_rows)
        if (shortcut := self.fit.shortcut(blocks)) is not None:
            if self.fit.blocks and is_partitioned():
                shortcut = shortcut._replace(blocks=self.fit.blocks.in_order(shortcut.blocks))
            return once(partial(self._solved, shortcut, plan, label))
        if (refit := self.fit.batch_refit(blocks)) is None:
            return None
        self._check_size(plan, plan.size)

        def job(batch: Sequence[int]) -> Floats:
            return refit(np.array([plan.counts(index) for index in batch], dtype=float))

        size = max(_BATCH_ROWS // n_rows, 1)
        return np.array(
            run_in_batches(job, range(plan.size), size, self.n_jobs, self.verbose, label)
        )

    def _solved(self, shortcut: Shortcut, plan: Plan, label: str) -> Floats:
        solved: Iterable[Floats] = map(shortcut.solve, plan.sums(settled(shortcut.blocks)))
        if self.verbose:
            solved = with_progress(solved, plan.size, label)
        return np.vstack(list(solved))

    def _weighted_refit(self, plan: Plan, index: int) -> Outcome:
        """Refit with each cluster weighted by its copies, which partitions can do in place."""
        sample = self.fit.sample
        copies = 1.0 * plan.counts(index)[sample.factor("cluster").codes]
        weights = Numeric("sample_weight", weighted(copies, sample.weights))
        drawn = sample.assign("sample_weight", weights).drop(copies == 0)
        return settled(attempt(self.fit.keys, partial(self.refit, drawn)))

    def _check_partitioned(self, n_refits: int) -> None:
        if n_refits > _MAX_PARTITIONED_REFITS or not self.fit.sample.factor("cluster").shared:
            raise TooLargeError(
                f"{n_refits:,} replicates need a fit of their own, and each would take several "
                "passes over a Dask frame. Sums by cluster replace such fits only if the largest "
                "effect nests in the clusters, the other effects have at most a few hundred "
                "levels, and no term rests on a few clusters. Use cov_type='CR1', or coarser "
                "clusters."
            )

    def _check_size(self, plan: Plan, n_refits: int) -> None:
        n_rows = self.fit.sample.n_rows
        if isinstance(plan, Deletions) and n_refits * n_rows > _MAX_JACKKNIFE_ROWS:
            raise TooLargeError(
                f"The jackknife would refit {n_rows:,} rows {n_refits:,} times. Use "
                "cov_type='bootstrap' or an analytic covariance, or coarser clusters."
            )


@dataclass(frozen=True, eq=False)
class _Refits:
    resampler: SampleResampler
    plan: Plan
    keys: tuple[Key, ...]
    refit: Refit
    studentize: Callable[[Fit], Estimates] | None

    def __call__(self, index: int) -> Outcome:
        def refit() -> Fit | Estimates:
            counts = self.plan.counts(index)
            if not counts.any():
                raise IdentificationError("No row is left.")
            fit = self.refit(self.resampler.draw(counts))
            return self.studentize(fit) if self.studentize else fit

        return attempt(self.keys, refit)
