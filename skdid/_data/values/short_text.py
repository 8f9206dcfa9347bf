"""Coding short text, such as state, zip and ticker codes, without hashing strings.

Up to eight bytes are one integer, and integers are hashed and sorted faster.
"""

from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from skdid._utils.threads import MIN_ROWS, row_blocks

_WORD = 8
_FIRST_BYTES = np.array([2 ** (8 * n) - 1 for n in range(_WORD + 1)], dtype=np.uint64)


def factorize_short(series: pd.Series) -> tuple[Any, pd.Index, Any] | None:
    """Return each row's code, the sorted texts, and the code of each of those.

    A missing value becomes empty text. The result is None unless the column is long, held in
    Arrow, and all short text.
    """
    in_arrow = isinstance(series.dtype, pd.StringDtype) and series.dtype.storage != "python"
    if not in_arrow or len(series) < MIN_ROWS:
        return None
    arrow = import_module("pyarrow")
    texts = arrow.array(series.array).cast(arrow.large_string())
    words = [_as_words(part.fill_null("")) for part in getattr(texts, "chunks", [texts])]
    if any(part is None for part in words):
        return None
    coded = arrow.chunked_array(words).dictionary_encode().combine_chunks()
    found = coded.dictionary.to_numpy().astype("<u8")
    order = np.argsort(found.view(">u8"))  # UTF-8 sorts as its characters do.
    levels = b"\0".join(found[order].view(f"S{_WORD}").tolist()).decode().split("\0")
    return coded.indices.to_numpy(), pd.Index(levels, dtype=object), order


def _as_words(texts: Any) -> Any:
    """Read each text's bytes as an integer, the first byte lowest. None if one does not fit."""
    words = np.empty(len(texts), np.uint64)
    _, offsets, data = texts.buffers()
    for rows in row_blocks(len(texts), 2**15):
        n_rows = words[rows].size
        first = texts.offset + rows.start
        bounds = np.frombuffer(offsets, np.int64, n_rows + 1, 8 * first)
        text = np.frombuffer(data or b"", np.uint8)[bounds[0] : bounds[-1]]
        lengths = np.diff(bounds)
        if lengths.max() > _WORD or np.count_nonzero(text) < text.size:  # Zeros are our padding.
            return None
        padded = np.append(text, np.zeros(_WORD, np.uint8))
        from_each_byte = np.ndarray(text.size + 1, "<u8", padded, strides=(1,))
        words[rows] = from_each_byte[bounds[:-1] - bounds[0]] & _FIRST_BYTES[lengths]
    return words
