"""Running many refits on joblib."""

import math
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from joblib import effective_n_jobs, wrap_non_picklable_objects
from sklearn.utils.parallel import Parallel, delayed

from skdid._utils.messages import around_threads
from skdid._utils.threads import row_blocks

Result = TypeVar("Result")

_TASKS_PER_WORKER = 4
_PROGRESS_STEPS = 50


def run(
    job: Callable[[Any], Result],
    items: Sequence[Any],
    n_jobs: int | None,
    verbose: int = 0,
    label: str = "",
) -> list[Result]:
    """Return `job(item)` for each item, in order."""
    return run_in_batches(lambda batch: map(job, batch), items, 1, n_jobs, verbose, label)


def run_in_batches(
    job: Callable[[Sequence[Any]], Iterable[Result]],
    items: Sequence[Any],
    batch_size: int,
    n_jobs: int | None,
    verbose: int = 0,
    label: str = "",
) -> list[Result]:
    """Return a result for each item, from a job that takes them `batch_size` at a time.

    The job holds the data. It is serialised once, into a byte array: joblib maps such an array
    into its worker processes, and its Dask backend scatters it, so no worker receives it twice.
    """
    batches = [items[part] for part in row_blocks(len(items), batch_size)]
    n_workers = min(effective_n_jobs(n_jobs), len(batches))
    if n_workers <= 1:
        done: Iterable[list[Result]] = (list(job(batch)) for batch in batches)
    else:
        n_tasks = max(_TASKS_PER_WORKER * n_workers, _PROGRESS_STEPS if verbose else 0)
        packed = pickle.dumps(wrap_non_picklable_objects(job, keep_wrapper=False), protocol=5)
        payload = np.frombuffer(packed, dtype=np.uint8)
        tasks = row_blocks(len(batches), math.ceil(len(batches) / n_tasks))
        calls = [delayed(_run_packed)(payload, batches[task]) for task in tasks]
        done = _as_done(calls, n_jobs) if verbose else call_all(calls, n_jobs)
    if verbose:
        done = with_progress(done, len(items), label)
    return [result for results in done for result in results]


def call_all(calls: Iterable[Any], n_jobs: int | None) -> list[Any]:
    """Return the results of `delayed` calls, in order."""
    with around_threads():
        return Parallel(n_jobs, batch_size=1)(calls)


def _as_done(calls: list[Any], n_jobs: int | None) -> Iterator[Any]:
    """Yield results as they come. A backend that cannot do that gets a few calls at a time."""
    with around_threads():
        try:
            parallel = Parallel(n_jobs, batch_size=1, return_as="generator")
        except ValueError:
            with Parallel(n_jobs, batch_size=1) as parallel:
                for wave in row_blocks(len(calls), effective_n_jobs(n_jobs)):
                    yield from parallel(calls[wave])
        else:
            yield from parallel(calls)


def _run_packed(payload: Any, batches: Sequence[Any]) -> list[Any]:
    job = pickle.loads(payload.data)
    return [result for batch in batches for result in job(batch)]


def with_progress(done: Iterable[Any], total: int, label: str) -> Iterator[Any]:
    """Show tqdm's bar if it is installed, and else a counter, as batches of results pass."""
    try:
        from tqdm.auto import tqdm
    except ImportError:
        count = 0
        for results in done:
            count += len(results)
            end = "\n" if count == total else ""
            print(f"\r{label}: {count}/{total}", end=end, file=sys.stderr)
            yield results
        return
    with tqdm(total=total, desc=label) as bar:
        for results in done:
            bar.update(len(results))
            yield results
