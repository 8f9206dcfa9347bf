"""Short text that is read as integers gets the codes that any other text would."""

import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from skdid._data.values import short_text
from skdid._data.values.parse import factorize

ARROW = "string[pyarrow]"
TEXTS = st.lists(st.none() | st.text("ab A0é€😀", max_size=4), min_size=1, max_size=12)


@pytest.fixture(autouse=True, scope="module")
def every_column_is_long():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(short_text, "MIN_ROWS", 1)
        yield


@settings(max_examples=100)
@given(TEXTS, TEXTS, st.booleans())
@example(["x", "12345678", "12345679", "1234567"], ["é", "z"], False)
@example(["x", "123456780", "123456781"], ["12345678"], True)
@example(["x", "a", "a\0"], ["\0"], False)
@example(["x", None], [""], True)
def test_codes_and_levels_in_slices_and_chunks(first, second, chunked):
    values = (first + second)[1:]
    parts = [first, second] if chunked else [first + second]
    series = pd.concat([pd.Series(part, dtype=ARROW) for part in parts]).iloc[1:]
    levels = sorted({value for value in values if value and value.strip()})
    factor = factorize(series, "id")
    assert list(factor.levels) == levels
    assert list(factor.codes) == [levels.index(x) if x in levels else -1 for x in values]
    assert [None if x is pd.NA else x for x in series] == values


def test_only_short_text_in_arrow_is_read_as_integers():
    assert short_text.factorize_short(pd.Series(["12345678", None], dtype=ARROW)) is not None
    assert short_text.factorize_short(pd.Series(["123456789"], dtype=ARROW)) is None
    assert short_text.factorize_short(pd.Series(["1"], dtype="string[python]")) is None


@pytest.mark.parametrize("last", ["z", "a longer id"])
def test_a_long_column_equals_its_python_strings(last):
    ids = pd.Series([*(f"u{i * 7919 % 5003}" for i in range(70_000)), None, last], dtype=object)
    found, expected = (factorize(x.iloc[3:], "id") for x in (ids.astype(ARROW), ids))
    assert found.levels.equals(expected.levels)
    assert (found.codes == expected.codes).all()
