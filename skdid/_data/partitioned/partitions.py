"""The partitions of a Dask frame: work on each of them, and bringing a unit's rows together."""

from __future__ import annotations

import pickle
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from functools import reduce
from itertools import count
from operator import itemgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from skdid._data.frames.containers import is_dictionary, with_categories
from skdid._data.values.parse import factorize, hashed
from skdid._utils.extras import optional
from skdid._utils.messages import around_threads
from skdid._utils.parallel import with_progress
from skdid._utils.pooling import Merge
from skdid.exceptions import InputTypeError

#: This many results are merged in one task.
_FAN_IN = 4
_SHUFFLED_ROWS = 1_000_000
_HASH = "skdid hash"


@dataclass(frozen=True, eq=False)
class Partitions:
    """Some columns of a Dask frame, as one delayed pandas frame for each partition."""

    frame: Any
    parts: Sequence[Any]
    verbose: int
    passes: Iterator[int]

    @classmethod
    def of(cls, frame: Any, columns: Sequence[Hashable], verbose: int = 0) -> Partitions:
        return cls(frame, [], verbose, count(1)).select(columns)

    def select(self, columns: Sequence[Hashable]) -> Partitions:
        """Read just these columns, where Dask can leave out the others at the source."""
        # Tuning would fuse small partitions, and in another way for each choice of columns.
        with _dask().config.set({"optimization.tune.active": False}):
            return replace(self, parts=only_columns(self.frame, columns).to_delayed())

    def fold(self, task: Callable[[pd.DataFrame, int], Any], merge: Merge, what: str) -> Any:
        """Merge `task(rows, number)` over the partitions, always in the same order."""
        dask = _dask()
        client = _client()
        packed = dask.delayed(optional("cloudpickle", "dask").dumps(task), pure=False)
        results = [dask.delayed(_call)(packed, part, j) for j, part in enumerate(self.parts)]
        label = f"Pass {next(self.passes)}, {what}"
        # On a cluster the driver does the later merges, lest a worker gather what all have found.
        results = _merge_some(results, merge)
        while client is None and len(results) > 1:
            results = _merge_some(results, merge)
        with around_threads():
            if client is None:
                with self._local_progress(label):
                    return results[0].compute()
            done: Iterable[Any] = _in_order(client.compute(results))
            if self.verbose:
                done = with_progress(done, len(results), label)
            return reduce(merge, (result for (result,) in done))

    def _local_progress(self, label: str) -> Any:
        if not self.verbose:
            return nullcontext()
        print(label, file=sys.stderr)
        return optional("dask.diagnostics", "dask").ProgressBar(out=sys.stderr)

    def joined_at_ends(self, key: Hashable, ranges: Sequence[tuple[Any, Any] | None]) -> Partitions:
        """Move the rows of a unit that a sorted frame cuts in two to where that unit begins."""
        dask = _dask()
        pieces = [[part] for part in self.parts]
        # The last unit so far, and the partition in which it begins.
        last = None
        owner = 0
        for j, ends in enumerate(ranges):
            if ends is not None and last is not None and ends[0] == last:
                pieces[owner].append(dask.delayed(_rows_where)(self.parts[j], key, last, True))
                pieces[j] = [dask.delayed(_rows_where)(self.parts[j], key, last, False)]
            if ends is not None and ends[1] != last:
                owner = j
                last = ends[1]
        return replace(self, parts=[dask.delayed(pd.concat)(own) for own in pieces])

    def shuffled(
        self, key: Hashable, columns: Sequence[Hashable], n_rows: int, cleanup: ExitStack
    ) -> Partitions:
        """Shuffle by `key` once, and keep the result for all passes."""
        n_parts = max(len(self.parts), n_rows // _SHUFFLED_ROWS)
        frame = only_columns(self.frame, columns)
        meta = _with_hash(without_rows(frame), key)
        frame = frame.map_partitions(_with_hash, key, meta=meta)
        frame = frame.shuffle(_HASH, ignore_index=True, npartitions=n_parts)
        return replace(self, frame=frame).kept(columns, cleanup, f"Shuffle by {key!r}")

    def kept(self, columns: Sequence[Hashable], cleanup: ExitStack, label: str) -> Partitions:
        """Compute the partitions once, and keep them: in the workers, or on disk."""
        dask = _dask()
        frame = only_columns(self.frame, columns)
        if _client() is not None:
            return replace(self, frame=frame.persist()).select(columns)
        folder = TemporaryDirectory(prefix="skdid-", dir=dask.config.get("temporary-directory"))
        parts = frame.to_delayed()
        root = Path(cleanup.enter_context(folder))
        paths = [root / str(j) for j in range(len(parts))]
        with around_threads(), self._local_progress(label):
            dask.compute(*map(dask.delayed(pd.to_pickle), parts, paths))
        return replace(self, parts=list(map(dask.delayed(_load), paths)))


def without_rows(frame: Any) -> pd.DataFrame:
    """Return a pandas frame with the columns and types of a Dask frame."""
    if not hasattr(frame, "columns"):
        raise InputTypeError(
            "X must be a Dask DataFrame. Make one with .to_frame(), or from an array with "
            "dask.dataframe.from_dask_array(X, columns=names)."
        )
    return with_categories(_declared(frame))


def _declared(frame: Any) -> pd.DataFrame:
    return pd.DataFrame(optional("dask.dataframe.dispatch", "dask").make_meta(frame))


def only_columns(frame: Any, columns: Sequence[Hashable]) -> Any:
    """Select columns; after reading them all, if Dask fails to move the selection to the source."""
    selection = frame[list(columns)]
    try:
        selection.simplify()
    except (KeyError, ValueError):  # It does so after `categorize`.
        selection = frame.map_partitions(itemgetter(list(columns)), meta=_declared(selection))
    if not any(map(is_dictionary, selection.dtypes)):
        return selection
    meta = optional("dask.dataframe.utils", "dask").clear_known_categories(without_rows(selection))
    return selection.map_partitions(with_categories, meta=meta)


def _dask() -> Any:
    return optional("dask", "dask")


def _client() -> Any:
    """Return the `distributed.Client` on which Dask would compute now, if there is one."""
    return getattr(optional("dask.base", "dask").get_scheduler(), "__self__", None)


def _call(packed: bytes, rows: pd.DataFrame, number: int) -> Any:
    """Each task unpacks a copy of its own, so that threads share nothing."""
    return pickle.loads(packed)(rows, number)


def _merge_some(results: Sequence[Any], merge: Merge) -> list[Any]:
    merge_all = _dask().delayed(_merge_all)
    return [merge_all(merge, *results[j : j + _FAN_IN]) for j in range(0, len(results), _FAN_IN)]


def _merge_all(merge: Merge, *results: Any) -> Any:
    return reduce(merge, results)


def _in_order(futures: list[Any]) -> Iterator[list[Any]]:
    """Yield each result, and let the cluster forget it."""
    try:
        for future in futures:
            yield [future.result()]
            future.release()
    finally:
        for future in futures:
            future.release()


def _load(path: Path) -> pd.DataFrame:
    """Unlike `pd.read_pickle`, this leaves the warning filters of other threads alone."""
    with path.open("rb") as file:
        return pickle.load(file)


def _rows_where(rows: pd.DataFrame, key: Hashable, value: Any, equal: bool) -> pd.DataFrame:
    return rows[rows[key].isin([value]) == equal]


def _with_hash(rows: pd.DataFrame, key: Hashable) -> pd.DataFrame:
    """Dask's own hash would part equal ids whose types differ between partitions."""
    ids = factorize(rows[key], str(key))
    hashes = np.append((hashed(ids.levels) >> np.uint64(33)).astype(np.int32), np.int32(0))
    return rows.assign(**{_HASH: hashes[ids.codes]})
