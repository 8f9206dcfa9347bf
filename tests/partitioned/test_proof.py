"""What a fit on Dask proves about its partitions, and the input rules that need all of them."""

from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skdid import ConditionalLogit, DoublyRobustATE, TwoStageDiD, WithinFE
from skdid._data.partitioned import layout, proof
from skdid._data.partitioned.first_look import Seen
from skdid._data.partitioned.partitions import Partitions
from skdid.exceptions import InputError, ParameterError
from tests.partitioned.frames import assert_same_fit, split

pytestmark = pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")

FE = {"absorb": ["unit", "time"], "covariates": ["treated", "x0"], "cluster": "unit"}


def from_parts(parts):
    meta = dd.utils.clear_known_categories(parts[0][:0])
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(list(map(dask.delayed, parts)), meta, verify_meta=False)


@pytest.mark.parametrize("absorb", [["unit", "time"], "time"])
def test_a_first_look_that_is_wrong_costs_only_time(data, monkeypatch, absorb):
    monkeypatch.setattr(Seen, "is_apart", True)
    assert_same_fit(WithinFE(**FE | {"absorb": absorb}), data, split(data, "period"))


@pytest.mark.parametrize("n_split", [0, 1, 20_000])
def test_the_driver_keeps_no_hash_for_each_row_of_split_units(monkeypatch, n_split):
    ids = [np.append(np.arange(n_split), np.arange(20_000) + 10**6 * j) for j in range(1, 6)]
    parts = Partitions.of(from_parts([pd.DataFrame({"unit": own}) for own in ids]), ["unit"])
    compared = []

    def are_disjoint(sets, original=proof._are_disjoint):
        compared.append(sum(map(len, sets)))
        return original(sets)

    monkeypatch.setattr(proof, "_are_disjoint", are_disjoint)
    assert proof.is_whole(parts, "unit") == (n_split == 0)
    assert max(compared) <= 100_005


def test_partitions_that_depend_on_the_columns_read(data):
    frame = split(data, "period").repartition(partition_size="10KB")
    assert frame[["unit"]].optimize().npartitions != frame.optimize().npartitions
    assert_same_fit(WithinFE(**FE), data, frame)
    fitted = ConditionalLogit(group="unit", covariates=["x0", "x1", "region"]).fit(data, "d")
    with pytest.raises(InputError, match="other rows of its 'unit'"):
        fitted.predict_proba(split(data, "period").repartition(partition_size="6KB"))


def test_rows_that_change_their_partition_on_each_pass(data):
    calls = []

    def part(side):
        calls.append(side)
        return data[(data["unit"] + (len(calls) - 1) // 2) % 2 == side]

    frame = dd.from_delayed([dask.delayed(part)(side) for side in (0, 1)], meta=data[:0])
    assert_allclose(*(WithinFE(**FE).fit(X, "y").summary() for X in (frame, data)))


@pytest.mark.parametrize(
    ("column", "change", "message"),
    [
        ("x0", lambda x, rng: x + rng.normal(size=len(x)), "other values in 'x0'"),
        ("y", lambda x, rng: (x + rng.normal(size=len(x))).astype("Float64"), "values in 'y'"),
        ("region", lambda x, rng: x.where(rng.random(len(x)) < 0.9, "west"), "values in 'region'"),
        ("treated", lambda x, rng: rng.permutation(np.array(x)), "paired otherwise"),
    ],
)
def test_a_column_that_changes_between_passes(data, column, change, message):
    rng = np.random.default_rng(0)
    frame = split(data, "unit").map_partitions(
        lambda rows: rows.assign(**{column: change(rows[column], rng)})
    )
    with pytest.raises(InputError, match=message):
        WithinFE(**FE | {"covariates": ["treated", "x0", "region"]}).fit(frame, "y")


def test_the_order_of_the_rows_may_change(data):
    frame = split(data, "unit").map_partitions(lambda rows: rows.sample(frac=1))
    assert_same_fit(WithinFE(**FE), data, frame)


WAVES = ["Start", "Spring", "Summer", "Fall", "Winter", "Late", "End"]


def with_waves(data, orders):
    """Give each partition the waves that its own order lists."""
    data = data.assign(time=np.array(WAVES)[data["time"] - 1])
    parts, seen = [], set()
    for order in orders:
        rows = data[data["time"].isin(set(order) - seen)]
        parts.append(rows.assign(time=pd.Categorical(rows["time"], order, ordered=True)))
        seen |= set(order)
    return data.assign(time=pd.Categorical(data["time"], WAVES, ordered=True)), from_parts(parts)


def test_ordered_categories_are_united_in_the_order_that_they_imply(data):
    model = TwoStageDiD(unit="unit", time="time", treatment="treated", covariates="x0")
    model.set_params(aggregate="event_study")
    assert_same_fit(model, *with_waves(data, [WAVES[3:], WAVES[:4]]))
    with pytest.raises(InputError, match="does not read as a period"):
        model.fit(with_waves(data, [WAVES[3:], WAVES[:3]])[1], "y")
    with pytest.raises(InputError, match="categories of 'time' in conflicting ways"):
        model.fit(with_waves(data, [WAVES[:4], WAVES[::-1]])[1], "y")


def test_a_lazy_prediction_keeps_its_model(data):
    frame = split(data, "unit")
    model = DoublyRobustATE(treatment="d", covariates="x0").fit(data, "y")
    lazy = [model.predict(frame), model.predict_effect(frame)]
    expected = [model.predict(data), model.predict_effect(data)]
    model.fit(data, "w")
    assert_allclose([x.compute().sort_index() for x in lazy], expected)


@pytest.mark.parametrize("index", ["unit", ["unit", "time"]])
def test_an_index_plays_its_role(data, index):
    frame = split(data, "unit", data.set_index(index))
    found = WithinFE(**FE).fit(frame, frame["y"])
    assert_allclose(found.summary(), WithinFE(**FE).fit(data, "y").summary())


def verdict(model, X):
    try:
        return model.fit(X, "y").summary().round(7).to_dict()
    except InputError as error:
        return str(error).removeprefix("In partition 1: ")


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("column", "make"),
    [
        ("x0", lambda d: np.where(d.index % 9, "none at all", d.index % 4)),
        ("x0", lambda d: np.where(d.index % 9, "1", "kind " + d["state"])),
        ("x0", lambda d: d["x0"].round(4).map(lambda x: Decimal(str(x)))),
        ("unit", lambda d: (d["unit"] - d["unit"].mean()) / d["unit"].std(ddof=0)),
        ("unit", lambda d: d["unit"] / d["unit"].max()),
        ("unit", lambda d: d["unit"] / 7),
        ("time", lambda d: (d["time"] - d["time"].mean()) / d["time"].std(ddof=0)),
    ],
)
def test_the_rules_of_input_give_the_verdict_of_memory(data, monkeypatch, column, make):
    monkeypatch.setattr(layout, "MAX_CATEGORIES", 100)
    rows = data.assign(**{column: make(data)})
    frame = from_parts([rows[data["unit"] < 40], rows[data["unit"] >= 40]])
    assert verdict(WithinFE(**FE), frame) == verdict(WithinFE(**FE), rows)


def test_ids_that_are_numbers_in_one_file_and_text_in_another(data, monkeypatch):
    monkeypatch.setattr(layout, "FEW_IDS", 5)
    parts = [data[data["time"] < 4], data[data["time"] >= 4].astype({"unit": str})]
    fitted = WithinFE(**FE).fit(from_parts(parts), "y")
    assert "differ only in case, spaces or type" in str(fitted.notes_)


def test_a_formula_of_one_row_gives_the_fit_in_memory(data):
    terms = (
        "x0.clip(-1, 1) + x1.fillna(1e6) + time.isin([2, 3]) + np.round(z0) + I(region == 'west')"
    )
    model = WithinFE(
        absorb="unit", covariates="~ " + " + ".join(f"I({x})" for x in terms.split(" + "))
    )
    assert_same_fit(model, data, split(data, "unit"))
    for term in ("x0.isin(z0)", "x1.fillna(0, limit=1)", "np.where(x0 > 0, 'high', 'low')"):
        with pytest.raises(ParameterError, match="Make it a column first"):
            WithinFE(covariates=f"~ I({term})").fit(split(data, "unit"), "y")
