"""Passes over partitions, which answer the calls of `pooled`.

The driver runs the fit once. Whenever it lacks a pooled value, it starts a pass: each partition
runs the fit from the beginning, takes the earlier answers from the driver's log, and records its
own share of as many further ones as it can. A partition keeps nothing between passes, so memory
does not grow with their number, and a lost task is simply run again.
"""

from __future__ import annotations

import inspect
from collections import deque
from collections.abc import Callable
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from skdid._utils.messages import quiet
from skdid._utils.pooling import Merge, acting_as

#: The calls that led to a step. Equal sites show that all are at the same point of the fit.
Site = tuple[tuple[str, str, int], ...]


class Step(NamedTuple):
    site: Site
    value: Any = None
    merge: Merge | None = None
    #: False if partitions do not get the value: it was gathered, or is not finished yet.
    known: bool = True


def drive(fit: Callable[[], Any], run_pass: Callable[[list[Step]], list[Step]]) -> None:
    """Run the fit on the driver. `run_pass` merges what `follow` gives on every partition."""
    _run(fit, _Driver(run_pass))


def follow(fit: Callable[[], Any], log: list[Step], number: int) -> list[Step]:
    """Run the fit on one partition, and return its shares of the steps that follow the log."""
    participant = _Partition(deque(log), number)
    try:
        with quiet(), np.errstate(all="ignore"):
            _run(fit, participant)
    except _Wait:
        pass
    except Exception:
        # Once there are shares, provisional values may have caused it. The next pass tells.
        if not participant.shares:
            raise
    return participant.shares


def merged(first: list[Step] | None, second: list[Step] | None) -> list[Step] | None:
    """Combine the shares of two sets of partitions, as far as both took the same path.

    None stands for partitions without rows.
    """
    if first is None or second is None:
        return second if first is None else first
    sites = [own[0].site if own else () for own in (first, second)]
    if sites[0] != sites[1]:  # No provisional value can have parted them yet.
        raise _out_of_step({"one partition": sites[0], "another": sites[1]})
    steps = []
    for own, other in zip(first, second, strict=False):
        if own.site != other.site:
            break
        steps.append(own._replace(value=_merge(own.merge, own.value, other.value)))
    return steps


def _merge(merge: Any, first: Any, second: Any) -> Any:
    if isinstance(merge, np.ufunc) and isinstance(first, tuple | list):
        return type(first)(map(merge, first, second))
    return merge(first, second)


def _run(fit: Callable[[], Any], participant: Any) -> None:
    with acting_as(participant):
        fit()


def _site() -> Site:
    frame = inspect.currentframe()
    calls = []
    while frame is not None and frame.f_code is not _run.__code__:
        module = frame.f_globals.get("__name__", "")
        if module != __name__ and module.startswith("skdid."):
            calls.append((module, frame.f_code.co_name, frame.f_lineno))
        frame = frame.f_back
    return tuple(calls)


def _out_of_step(sites: dict[str, Site]) -> RuntimeError:
    places = "".join(f"\n- {who} came to {_describe(site)}" for who, site in sites.items())
    return RuntimeError(
        f"The fit took different paths on a Dask frame:{places}\nCheck that all workers have the "
        "driver's version of skdid. If they do, this is a fault in skdid: please report it."
    )


def _describe(site: Site) -> str:
    calls = [f"{module}.{function}, line {line}" for module, function, line in site]
    return ", called from ".join(calls) or "the end of the fit"


class _Driver:
    number = None

    def __init__(self, run_pass: Callable[[list[Step]], list[Step]]) -> None:
        self._run_pass = run_pass
        #: The answers so far, which each partition replays.
        self._log = list[Step]()
        #: Answers that the last pass brought, for calls that the driver has not reached yet.
        self._ahead = deque[Step]()

    def pool(self, value: Any, merge: Merge, returns: bool) -> Any:
        site = _site()
        if not self._ahead or self._ahead[0].site != site:
            self._ahead.clear()
            with acting_as(None):
                self._ahead.extend(self._run_pass(self._log))
        if not self._ahead or self._ahead[0].site != site:
            reached = self._ahead[0].site if self._ahead else ()
            raise _out_of_step({"the driver": site, "the partitions": reached})
        value = self._ahead.popleft().value
        self._log.append(Step(site, deepcopy(value)) if returns else Step(site, known=False))
        return value

    def settle(self, value: Any, guess: Any) -> Any:
        # Unless the partitions guessed this value, what they did after it is void.
        if guess is None or not np.array_equal(value, guess):
            self._ahead.clear()
        return value

    def once(self, compute: Callable[[], Any]) -> Any:
        # While it runs, partitions must compute it too. Then its result replaces its steps.
        start = len(self._log)
        self._log.append(Step(_site(), known=False))
        value = compute()
        self._log[start:] = [Step(_site(), deepcopy(value))]
        return value


class _Wait(BaseException):
    """Ends a partition's part in a pass. No handler of errors catches it on the way."""


class _Partition:
    def __init__(self, log: deque[Step], number: int) -> None:
        self._log = log
        self.number = number
        self.shares = list[Step]()

    def pool(self, value: Any, merge: Merge, returns: bool) -> Any:
        if self._log:
            step = self._next()
            return step.value if step.known else value
        self.shares.append(Step(_site(), deepcopy(value) if returns else value, merge))
        return value

    def settle(self, value: Any, guess: Any) -> Any:
        if not self.shares:  # Every value so far came from the log, and so is final.
            return value
        if guess is None:
            raise _Wait
        return guess

    def once(self, compute: Callable[[], Any]) -> Any:
        step = self._next() if self._log else None
        return step.value if step and step.known else compute()

    def _next(self) -> Step:
        site = _site()
        if self._log[0].site != site:
            raise _out_of_step({"the driver": self._log[0].site, f"partition {self.number}": site})
        return self._log.popleft()
