"""Threads for passes over long columns, during which numpy and scipy release the GIL."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import TypeVar

import numpy as np
from joblib import cpu_count

from skdid._utils.messages import around_threads
from skdid._utils.typing import Floats

Item = TypeVar("Item")
Result = TypeVar("Result")

MIN_ROWS = 100_000
#: With more columns than this, a pass is limited by arithmetic and the cache, and not by memory.
WIDE = 32
_MAX_THREADS = 4  # More would wait on memory.


def row_blocks(n_rows: int, size: int = 8192) -> list[slice]:
    """Split the rows into runs that fit the cache."""
    return [slice(start, start + size) for start in range(0, n_rows, size)]


class Scratch(threading.local):
    """Memory that each thread uses again for block after block.

    A fresh array for each block can cost more than the arithmetic, in page faults. It does in
    Dask's workers, which give freed memory back to the system at once.
    """

    _memory = np.empty(0)

    def arrays(self, n: int, shape: tuple[int, ...]) -> Floats:
        size = n * math.prod(shape)
        if self._memory.size < size:
            self._memory = np.empty(size)
        return self._memory[:size].reshape(n, *shape)


def each(
    task: Callable[[Item], Result], items: Iterable[Item], n_rows: int, width: int = 1
) -> list[Result]:
    """Map `task` over independent items. The results do not depend on the number of threads.

    If the task multiplies matrices of a large `width`, BLAS's own threads do the work instead.
    joblib polls for results every 10 ms, which is longer than most of these passes take.
    """
    items = list(items)
    n_threads = min(len(items), _allowed_threads()) if n_rows >= MIN_ROWS and width <= WIDE else 1
    if n_threads < 2:
        return [task(item) for item in items]
    queue = deque(enumerate(items))
    results = {}

    def work() -> None:
        while True:
            try:
                position, item = queue.popleft()
            except IndexError:
                return
            results[position] = task(item)

    with around_threads():
        # The caller works too, so a helper that is busy or slow to wake delays nothing.
        pool = _pool(os.getpid())
        helpers = [pool.submit(copy_context().run, work) for _ in range(n_threads - 1)]
        try:
            work()
        finally:
            queue.clear()
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
    return [results[position] for position in range(len(items))]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the helpers of this process. Threads do not survive a fork."""
    return ThreadPoolExecutor(max(min(_n_cores(), _MAX_THREADS) - 1, 1), thread_name_prefix="skdid")


def _allowed_threads() -> int:
    """Obey OMP_NUM_THREADS, which joblib and Dask set in their workers."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return min(int(limit) if limit.isdigit() else _n_cores(), _MAX_THREADS)


@cache
def _n_cores() -> int:
    return int(cpu_count())
