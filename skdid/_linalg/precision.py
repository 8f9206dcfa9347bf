"""The rounding error that a column brings with it."""

import numpy as np

from skdid._utils.typing import Floats

_SINGLE = float(np.finfo(np.float32).eps)
_SOME_ROWS = 512
_SHARE_OF_RANGE = 1e-13


def rounding_of(column: Floats) -> float:
    """Bound the typical error of a column that was rounded to single precision; else return zero.

    Its values tell that, also after a container has widened them: all are singles, and some need
    a single's last bits. Small whole numbers, halves and quarters do not, and are exact.
    """
    if not (column.size and _are_singles(column[:4])):  # This settles nearly every column.
        return 0.0
    some = _some(column)
    if not _are_singles(some):
        return 0.0
    last_bits = some.astype(np.float32).view(np.uint32) & 7
    exact = (some == np.round(some)) & (np.abs(some) <= 2**24)
    if not last_bits[~exact].any():
        return 0.0
    return _SINGLE * float(np.sqrt(np.mean(np.square(some))))


def rounding_of_product(column: Floats) -> float:
    """Bound the typical error of a product, of which a factor was rounded to single precision."""
    some = np.nan_to_num(_some(column))
    return _SINGLE * float(np.sqrt(np.square(some).sum() / max(some.size, 1)))


def rounding_of_changes(column: Floats) -> float:
    """Bound the rounding error of what is computed from differences between a column's values."""
    return _SHARE_OF_RANGE * float(np.ptp(column))


def _some(column: Floats) -> Floats:
    """An odd step seldom falls in step with the periods of a sorted panel."""
    return column[:: (column.size // _SOME_ROWS) | 1].astype(float)


def _are_singles(values: Floats) -> bool:
    with np.errstate(over="ignore"):
        return bool((values == values.astype(np.float32)).all())
