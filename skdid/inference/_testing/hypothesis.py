"""The record that every test returns."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd
from scipy import special


@dataclass(frozen=True)
class HypothesisTest:
    """The result of a test.

    Attributes
    ----------
    name : str
        Which statistic this is.
    statistic : float
        Its value.
    df : float
        Its degrees of freedom; of the numerator, for an F statistic.
    df_denom : float or None
        The degrees of freedom of an F statistic's denominator. None for other statistics.
    p_value : float
        The chance of so extreme a statistic under the null.
    """

    name: str
    statistic: float
    df: float
    df_denom: float | None
    p_value: float

    def summary(self) -> pd.DataFrame:
        """Tabulate the test.

        Returns
        -------
        table : DataFrame
            One row under the test's name, with the columns `statistic`, `df`, `df_denom` and
            `p_value`.
        """
        keys = "statistic", "df", "df_denom", "p_value"
        return pd.DataFrame({key: getattr(self, key) for key in keys}, [self.name], dtype=float)


def f_test(name: str, statistic: float, df: int, df_denom: float) -> HypothesisTest:
    p_value = special.fdtrc(df, df_denom, statistic)
    return HypothesisTest(name, float(statistic), int(df), float(df_denom), float(p_value))


def chi2_test(name: str, statistic: float, df: int) -> HypothesisTest:
    p_value = special.chdtrc(df, max(statistic, 0))
    return HypothesisTest(name, float(statistic), int(df), None, float(p_value))
