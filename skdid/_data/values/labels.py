"""Two labels as 0 and 1: by what their words mean, or else by their declared order."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skdid._data.columns import Numeric, sort_order
from skdid._data.values.parse import as_floats, factorize, finite, is_non_answer, read_numbers
from skdid._utils.messages import listing, pipeline_advice, warn
from skdid.exceptions import DataWarning, InputError

_YES = {"1", "1.0", "y", "t", "yes", "true", "post", "after"}
_YES |= {"treated", "treatment", "case", "event", "exposed", "eligible", "chosen"}
_NO = {
    "0",
    "0.0",
    "n",
    "f",
    "no",
    "false",
    "pre",
    "before",
    "control",
    "comparison",
    "never",
    "none",
}
_NEGATION = re.compile(r"(?:(?:not|no|non|never)(?: an?| yet)? |non|un|in)(.+)")
#: The code that Stata's numlabel and many surveys put before a label.
_CODE = re.compile(r"^[\[(]?\d+[\]).:]? +")

#: The label that is read as 0, and the one that is read as 1.
Pair = tuple[Any, Any]


class NotBinaryError(InputError):
    """A column that must have two values has others."""

    column: str | None = None


def meaning(label: Any) -> int | None:
    """Return 1 for a word such as "treated", 0 for its opposite, and None for any other label."""
    text = _words(label)
    if text in _YES | _NO:
        return int(text in _YES)
    negated = _NEGATION.fullmatch(text)
    if negated and len(negated[1]) > 1 and negated[1] in _YES | {"control"}:
        return int(negated[1] == "control")
    return None


def find_pair(series: pd.Series, name: str) -> Pair | None:
    """Return a column's two labels, if their words or their order tell which is which."""
    ordered = isinstance(series.dtype, pd.CategoricalDtype) and series.cat.ordered
    if not ordered and series.dtype.kind in "biuf":
        return None
    labels = list(factorize(series, name).levels)
    if len(labels) != 2:
        return None
    meanings = [meaning(label) for label in labels]
    are_synonyms = meanings[0] == meanings[1] and meanings[0] is not None
    if are_synonyms or any(map(is_non_answer, labels)):
        return None
    has_text = any(isinstance(label, str) for label in labels)
    if has_text or None not in meanings:
        meanings = [leaning(label) for label in labels]
    else:
        meanings = [None, None]  # Beside a 2, a 1 does not mean yes.
    is_swapped = _first_is_one(labels, meanings, ordered)
    if is_swapped is None:
        return None
    return (labels[1], labels[0]) if is_swapped else (labels[0], labels[1])


def _first_is_one(labels: list[Any], meanings: list[int | None], ordered: bool) -> bool | None:
    """Decide by a negation, by the words' meanings, or by the order. None if nothing tells."""
    first, second = meanings
    second_negates = _negates(labels[1], labels[0])
    if second_negates or _negates(labels[0], labels[1]):
        return second_negates if first is None or second is None else first > second
    # One known word decides only against a declared order. Alone, it could be one arm of many.
    if first != second and (ordered or None not in meanings):
        return first == 1 or second == 0
    return False if ordered else None


def read_binary(series: pd.Series, name: str, pair: Pair | None = None) -> Numeric:
    """Read 0/1, booleans, known words, or the labels of `pair`."""
    values = None if pair else as_floats(series, name)
    if values is None:
        factor = factorize(series, name)
        known = list(pair or ())
        meanings = [known.index(x) if x in known else meaning(x) for x in factor.levels]
        # An unknown label becomes -1, which is refused below. The last entry is for missing rows.
        by_level = [-1 if number is None else number for number in meanings]
        values = np.array([*by_level, np.nan])[factor.codes]
    column = finite(values, name)
    is_other = (values != 0) & (values != 1)
    if column.has_missing:
        is_other &= ~np.isnan(values)
    if is_other.any():
        levels = factorize(series, name).levels
        mend = f"The fit read {listing(pair)} as 0 and 1." if pair else _advice_to_recode(levels)
        error = NotBinaryError(
            f"Column {name!r} must be binary (0/1, True/False, words such as yes/no, or two "
            f"ordered categories), but has the values {listing(levels)}. {mend}{pipeline_advice()}"
        )
        error.column = name
        raise error
    return column


def _advice_to_recode(levels: pd.Index) -> str:
    yes = [level for level in levels if isinstance(level, str) and leaning(level) == 1]
    example = f"{{{yes[0]!r}: 1, ...}}" if yes else "{value: 1, value: 0}"
    return f"Recode it with .map({example}), which makes any other value missing."


def read_outcome(series: pd.Series, name: str, pair: Pair | None) -> Numeric:
    """Read numbers; or labels as 0 and 1."""
    return read_binary(series, name, pair) if pair else read_numbers(series, name)


def find_outcome_pair(series: pd.Series, name: str) -> Pair | None:
    """Return the labels of a regression's outcome. Categories that are numbers stay numbers."""
    pair = find_pair(series, name)
    if pair is None or not any(isinstance(label, str) for label in pair):
        return None
    numeric = pd.to_numeric(np.array(pair, dtype=object), errors="coerce")
    return pair if np.isnan(numeric).any() else None


def find_classes(y: pd.Series, name: str) -> Any:
    """Return the two labels of a classifier's outcome. The second is the event."""
    levels = factorize(y, name).levels
    if levels.dtype.kind == "f":
        finite(levels.to_numpy(), name)
    if len(levels) > 2:
        fractional = levels.dtype.kind == "f" and (levels != np.round(levels)).any()
        # scikit-learn's checks of a classifier look for these words.
        kind = "Unknown label type: continuous. " if fractional else ""
        raise InputError(
            f"{kind}Only binary classification is supported. The outcome {name!r} has the values "
            f"{listing(levels)}: give it two, with one row for each alternative of a choice."
        )
    if len(levels) < 2:
        raise InputError(
            f"The outcome {name!r} has at most one class ({listing(levels)}), and needs two."
        )
    if pair := find_pair(y, name):
        return levels[[list(levels).index(label) for label in pair]].to_numpy()
    levels = levels[sort_order(levels)]
    if levels.dtype.kind not in "biuf" or list(levels) == [1, 2]:  # Surveys often write 1 for yes.
        warn(
            f"The labels of the outcome {name!r} do not say which is the event. "
            f"{listing(levels[1:])} is taken, because it sorts last; {listing(levels[:1])} would "
            "reverse every sign. To choose, give 0 and 1, or ordered categories with the event "
            "second.",
            DataWarning,
        )
    return levels.to_numpy()


def read_classes(y: pd.Series, name: str, classes: Sequence[Any]) -> Numeric:
    """Read the second class as 1 and the first as 0."""
    factor = factorize(y, name)
    known = factor.codes >= 0
    codes = factor.lookup(pd.Index(classes, tupleize_cols=False))
    if (odd := known & (codes < 0)).any():
        raise InputError(
            f"The outcome {name!r} has {listing(factor.levels_of(odd))}, but the classes are "
            f"{listing(classes)}."
        )
    return Numeric(name, np.where(known, codes, np.nan), not known.all())


def leaning(label: Any) -> int | None:
    """Return the meaning of a label, or else of its first word, as in "Control group"."""
    if (whole := meaning(label)) is not None:
        return whole
    first_word = re.split(r"[ ,;:]", _words(label))[0]
    return meaning(first_word) if len(first_word) > 1 and first_word.isalpha() else None


def _words(label: Any) -> str:
    """Write a label in lower case, with single spaces, and without a leading code."""
    words = re.split(r"[\s_]+|(?<=\D)-", str(label).casefold())
    return _CODE.sub("", " ".join(words).strip())


def _negates(first: Any, second: Any) -> bool:
    """Say whether the first label is the second with a "not" before it."""
    if _words(first).startswith("in"):  # Too many words only happen to start so.
        return False
    negated = _NEGATION.fullmatch(_words(first))
    return negated is not None and negated[1] == _words(second)


def control_position(levels: pd.Index, control: Any = None) -> int | None:
    """Find the arm that is named in `control`, or else the only one whose label means untreated."""
    found = [j for j, level in enumerate(levels) if np.ndim(control) == 0 and level == control]
    if not found:
        found = [j for j, level in enumerate(levels) if leaning(level) == 0]
    return found[0] if len(found) == 1 else None
