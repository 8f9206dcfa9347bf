"""An untidy panel, the ways to split it, and the comparison of a Dask fit with one in memory."""

import warnings
from dataclasses import asdict, is_dataclass

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from skdid._learning.builtin import Known
from skdid.datasets import make_staggered_panel

BY_ROW = {"sample_mask_", "propensity_", "outcome_predictions_"}
#: One covariate lies this far from zero, beside a spread of one.
OFFSET = 1e6
#: The offset magnifies rounding, and partitions add their hundreds of rows in another order.
TOLERANCE = 200 * OFFSET * np.finfo(float).eps


def untidy_panel(seed=0, n_units=90):
    """It has text ids, gaps, missing values, zero weights, singletons and very rare levels."""
    data = make_staggered_panel(n_units, 7, n_covariates=2, missing_share=0.1, random_state=seed)
    rng, unit, n = np.random.default_rng(seed), data["unit"].to_numpy(), len(data)
    z0, z1, shock = rng.normal(size=(3, n))
    data = data.assign(
        name=[f"u{u:04}" for u in unit],
        state=[f"s{u % 11}" for u in unit],
        region=np.where(unit < 3, "rare", rng.choice(["north", "south", "west"], n)),
        x1=(OFFSET + data["x1"]).mask(rng.random(n) < 0.03),
        z0=z0,
        z1=z1,
        w=z0 + 0.5 * z1 + shock,
        y_iv=data["y"] + z0 + 0.5 * z1 + 2 * shock,
        chose=np.where(data["x0"] + rng.logistic(size=n) > 0.5, "yes", "no"),
        d=1 * (data["x0"] / 2 + rng.logistic(size=n) > 0),
        arm=rng.choice(["a", "b", "c"], n),
        weight=rng.lognormal(size=n) * (rng.random(n) > 0.02),
        unit_weight=rng.lognormal(size=unit.max() + 1)[unit],
    )
    return data[~data["unit"].isin([7, 50]) | (data["time"] == 1)].reset_index(drop=True)


def split(data, how, rows=None):
    """Split by unit, by period, at random, or sorted with cuts inside units. Some are empty.

    `rows` are split in the place of `data`, which then only says where each goes.
    """
    keys = {
        "unit": data["unit"] * 3 // (data["unit"].max() + 1),
        "hashed": data["unit"] % 3,
        "period": data["time"] // 3,
        "random": np.random.default_rng(0).integers(3, size=len(data)),
        "cut": np.searchsorted([len(data) // 3, len(data) // 3 + 2], np.arange(len(data))),
    }[how]
    data = data if rows is None else rows
    parts = [part for _, part in data.groupby(np.asarray(keys))]
    parts = [data[:0], *parts[:2], data[:0], *parts[2:]]
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=data[:0])


def fitted(model, data, y, weights=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = clone(model).fit(data, y, sample_weight=weights)
    return model, [(w.category, str(w.message)) for w in caught]


def assert_same_fit(model, data, frame, y="y", weights=None, reworded=()):
    """Compare every fitted attribute and warning, but those that have a word of `reworded`."""
    (small, expected), (large, found) = (fitted(model, x, y, weights) for x in (data, frame))

    def plain(messages):
        return [
            (kind, text.partition(" Use ")[0] if "likely too narrow" in text else text)
            for kind, text in messages
            if not any(word in text for word in reworded)
        ]

    assert plain(found) == plain(expected)
    n_notes = [len(plain((None, note) for note in own.notes_)) for own in (large, small)]
    assert n_notes[0] == n_notes[1]
    names = {name for name in vars(small) if name.endswith("_")}
    assert names == {name for name in vars(large) if name.endswith("_")}
    for name in names - {"notes_"} - set(reworded):
        if name in BY_ROW:
            assert getattr(large, name) is None
        else:
            assert_close(getattr(large, name), getattr(small, name), name)
    assert_close(large.summary(), small.summary(), "summary")
    return small, large


def assert_close(found, expected, name):
    if isinstance(expected, Known):
        found, expected = found.get_params(), expected.get_params()
    elif isinstance(expected, BaseEstimator):
        found, expected = found.coef_, expected.coef_
    elif is_dataclass(expected):
        found, expected = asdict(found), asdict(expected)
    if isinstance(expected, dict):
        assert list(found) == list(expected), name
        for key in expected:
            assert_close(found[key], expected[key], f"{name}[{key}]")
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_close(*pair, name)
    elif isinstance(expected, pd.Series | pd.DataFrame):
        assert list(found.index) == list(expected.index), name
        assert_close(found.to_numpy(), expected.to_numpy(), name)
    elif np.asarray(expected).dtype.kind == "f":
        np.testing.assert_allclose(found, expected, rtol=TOLERANCE, atol=TOLERANCE, err_msg=name)
    else:
        np.testing.assert_array_equal(found, expected, err_msg=name)
