"""Work that the fits of several outcomes have in common, and so do only once.

A `Table` or a `Sample` may carry a `SharedWork`. Each step keeps only its latest result there, so
the memory does not grow with the number of outcomes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from skdid._utils.messages import Message, recording, repeat

Result = TypeVar("Result")


class _Done(NamedTuple):
    inputs: Any
    result: Any
    messages: list[Message]


class SharedWork:
    def __init__(self) -> None:
        self.steps: dict[str, _Done] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker that gets a sample has no use for the results."""
        return SharedWork, ()


def recall(
    shared: SharedWork | None, step: str, inputs: Any, compute: Callable[[], Result]
) -> Result:
    """Return the step's last result if its `inputs` are equal, and say again what it said."""
    if shared is None:
        return compute()
    done = shared.steps.pop(step, None)
    if done is not None and done.inputs == inputs:
        repeat(done.messages)
    else:
        del done  # Its memory is free for the new result.
        with recording() as messages:
            done = _Done(inputs, compute(), messages)
    shared.steps[step] = done
    return done.result
