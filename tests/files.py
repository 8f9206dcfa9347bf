"""Round trips through the files in which users keep data."""

import pandas as pd
import pyreadstat


def through_stata(data, folder, labels=None):
    data.to_stata(folder / "d.dta", write_index=False, value_labels=labels)
    return pd.read_stata(folder / "d.dta")


def through_spss(data, folder, labels=None):
    pyreadstat.write_sav(data, str(folder / "d.sav"), variable_value_labels=labels)
    return pd.read_spss(folder / "d.sav")


def through_parquet(data, folder):
    data.to_parquet(folder / "d.parquet")
    return pd.read_parquet(folder / "d.parquet")


def through_csv(data, folder):
    data.to_csv(folder / "d.csv", index=False)
    return pd.read_csv(folder / "d.csv")
