"""Coding short text, such as state, zip and ticker codes, without hashing strings.

Up to eight bytes are one integer, and integers are hashed and sorted several times as fast.
"""

from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from skdid._utils.threads import MIN_ROWS

_WORD = 8
_FIRST_BYTES = np.array([2 ** (8 * n) - 1 for n in range(_WORD + 1)], dtype=np.uint64)
#: Multiplying by an odd number keeps integers apart, and spreads them over a hash table.
_SPREAD = 0x9E3779B97F4A7C15


def factorize_short(series: pd.Series) -> tuple[Any, pd.Index, Any] | None:
    """Return each row's code, the sorted texts, and the code of each of those.

    A missing value becomes empty text. The result is None unless the column is long, held in
    Arrow, and all short text.
    """
    if len(series) < MIN_ROWS or (words := _as_words(series)) is None:
        return None
    words *= np.uint64(_SPREAD)
    codes, found = pd.factorize(words)
    found = (found * np.uint64(pow(_SPREAD, -1, 2**64))).astype("<u8")
    order = np.argsort(found.view(">u8"))  # UTF-8 sorts as its characters do.
    texts = b"\0".join(found[order].view(f"S{_WORD}").tolist()).decode().split("\0")
    return codes, pd.Index(texts, dtype=object), order


def _as_words(series: pd.Series) -> Any:
    """Read each text's bytes as an integer, the first byte lowest."""
    if not (isinstance(series.dtype, pd.StringDtype) and series.dtype.storage != "python"):
        return None
    arrow = import_module("pyarrow")
    array = arrow.array(series.array).cast(arrow.large_string())
    array = (array.combine_chunks() if hasattr(array, "chunks") else array).fill_null("")
    _, offsets, data = array.buffers()
    if data is None:
        return None
    bounds = np.frombuffer(offsets, np.int64, len(array) + 1, 8 * array.offset)
    lengths, text = np.diff(bounds), np.frombuffer(data, np.uint8)[bounds[0] : bounds[-1]]
    if lengths.max() > _WORD or np.count_nonzero(text) < text.size:  # Zeros are our padding.
        return None
    padded = np.append(text, np.zeros(_WORD, np.uint8))
    from_each_byte = np.ndarray(text.size + 1, "<u8", padded, strides=(1,))
    return from_each_byte[bounds[:-1] - bounds[0]] & _FIRST_BYTES[lengths]
