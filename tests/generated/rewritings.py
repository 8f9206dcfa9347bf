"""Other ways to say the same design. Each fits one, or returns None if it has none to offer."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from tests.generated.design import attempt, chance, pick, refused

ON_DASK = ("WithinFE", "TSLS", "TwoStageDiD", "ConditionalLogit", "DoublyRobustATE")


def month(number):
    return pd.Period("2009-09", "M") + number


#: Each writes the period with a given number, counted from the first.
CODINGS = {
    "other years": lambda number: 1950 + number,
    "packed months": lambda number: int(month(number).strftime("%Y%m")),
    "pandas periods": month,
    "days": lambda number: pd.Timestamp("2020-02-26") + pd.Timedelta(days=number),
    "days as text": lambda number: CODINGS["days"](number).strftime("%d %b %Y"),
    "ends of months": lambda number: month(number).to_timestamp(how="end").normalize(),
    "packed dates": lambda number: int(month(number).strftime("%Y%m01")),
    "quarters as text": lambda number: str(pd.Period("2009Q3") + number),
    "school years": lambda number: f"{2010 + number}-{2011 + number}",
    "months by name": lambda number: month(number).strftime("%b %Y"),
    "Stata's dates": lambda number: month(number).strftime("05%b%Y").lower(),
    "day first": lambda number: month(number).strftime("13/%m/%Y"),
    "month first": lambda number: month(number).strftime("%m/13/%Y"),
}
#: These are periods only in a column that the fit knows as its time.
NEED_A_TIME = (
    *("ends of months", "quarters as text", "school years", "months by name"),
    *("Stata's dates", "day first", "month first"),
)


def by_hand(design, rng):
    other = design.by_hand(design)
    return other and other.fit()


def other_periods(design, rng):
    time = design.data["time"]
    steps = np.diff(np.unique(time))
    # Only plain numbers count event time in their own units, and a coding shows only over a year.
    if steps.size < 4 or steps.min() > 1:
        return None
    coding = pick(rng, *CODINGS)
    if coding in NEED_A_TIME and not hasattr(design.model, "time"):
        return None
    design = with_periods(design, CODINGS[coding])
    time = design.data["time"]
    if isinstance(time.iloc[0], str) and chance(rng, 0.4):  # This orders them by the alphabet.
        design = design.with_data(design.data.assign(time=pd.Categorical(time, ordered=True)))
    return design.fit()


def with_periods(design, write):
    data = design.data
    first = data["time"].min()

    def recoded(column):
        return column.map({x: write(int(x - first)) for x in column.dropna().unique()})

    data = data.assign(time=recoded(data["time"]))
    if "cohort" in data:
        cohort = recoded(data["start"].replace(np.inf, np.nan))
        if data["unknown"].any():
            cohort = cohort.astype(object).mask(data["unknown"], "Always treated")
        data = data.assign(cohort=cohort)
    return design.with_data(data)


def other_container(design, rng):
    data = with_plain_cohorts(design.data)
    ids = {column: data[column].map("id {:04}".format) for column in ("unit", "state")}
    data = data.assign(**ids)
    convert = pick(
        rng, pl.from_pandas, pa.Table.from_pandas, pd.DataFrame.convert_dtypes, with_arrow_types
    )
    if convert is pd.DataFrame.convert_dtypes:  # It cannot make integers of infinite values.
        data = data.replace(np.inf, 99999)
    return design.with_data(convert(data.reset_index(drop=True))).fit()


def with_arrow_types(data):
    """Store the ids as Arrow's dictionaries, each with a value that no row has."""
    ids = {x: data[x].astype("category").cat.add_categories("unused") for x in ("unit", "state")}
    return pa.Table.from_pandas(data.assign(**ids)).to_pandas(types_mapper=pd.ArrowDtype)


def with_plain_cohorts(data):
    """Write a column that mixes numbers and words as text, which any container can hold."""
    if "cohort" in data and data["cohort"].dtype == object:
        return data.assign(cohort=data["cohort"].map(str, na_action="ignore"))
    return data


def shuffled_among_unused_rows(design, rng):
    """Scale the weights, and add rows with a weight of zero. Folds may depend on the order."""
    if isinstance(getattr(design.model, "cv", None), int):
        return None
    data = design.data.assign(w=design.data["w"] * 1000 if design.weights else 7.0)
    unused = data.sample(5, replace=True, random_state=rng).assign(w=0.0, y=data["y"].max())
    data = pd.concat([data, unused]).sample(frac=1, random_state=rng)
    return attempt(clone(design.model).fit, data, "y", "w")


def in_a_pipeline(design, rng):
    pipeline = make_pipeline(FunctionTransformer(), clone(design.model))
    step = pipeline.steps[-1][0]
    weights = {f"{step}__sample_weight": design.data["w"]} if design.weights else {}
    fitted = attempt(pipeline.fit, design.data.drop(columns="y"), design.data["y"], **weights)
    return fitted if refused(fitted) else fitted[-1]


def in_partitions(design, rng):
    if type(design.model).__name__ not in ON_DASK:
        return None
    data = with_plain_cohorts(design.data).reset_index(drop=True)
    with dask.config.set(scheduler="synchronous"):
        fitted = design.with_data(dd.from_pandas(data, npartitions=pick(rng, 2, 3))).fit()
    return None if refused(fitted) and "Dask" in str(fitted) else fitted


#: With each, whether its fit has the very same notes.
REWRITINGS = {
    by_hand: False,
    other_periods: False,
    other_container: False,
    shuffled_among_unused_rows: False,
    in_a_pipeline: True,
    in_partitions: False,
}
