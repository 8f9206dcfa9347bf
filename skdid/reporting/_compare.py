"""Several models side by side, in a DataFrame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skdid._utils.params import check_option
from skdid.reporting._models import check_exponentiate, named_models, summary_of


def compare(
    models: Any,
    statistics: Sequence[str] = ("estimate", "std_error"),
    alpha: float = 0.05,
    *,
    exponentiate: bool = False,
) -> pd.DataFrame:
    """Put fitted models side by side.

    Parameters
    ----------
    models : list or dict of fitted estimators, Pipelines or searches
        The keys of a dict label the columns.
    statistics : list of str, default=("estimate", "std_error")
        The columns of `summary` to show for each term.
    alpha : float, default=0.05
        One minus the level of any intervals.
    exponentiate : bool, default=False
        Whether to show odds ratios for `LogitFE` and `ConditionalLogit` and rate ratios for
        `PoissonFE`, with the delta method's standard errors. Other models stay as they are.

    Returns
    -------
    table : DataFrame
        A column for each model. The rows are by term and statistic, and end with the numbers of
        rows and clusters. A standard error that leaves out the noise of the single cluster in which
        its term lies is NaN here.

    Examples
    --------
    >>> from skdid import RandomEffects, WithinFE, compare
    >>> from skdid.datasets import make_linear_panel
    >>> data = make_linear_panel(random_state=0)
    >>> fixed = WithinFE(absorb="unit", covariates="x0")
    >>> models = [fixed, RandomEffects(unit="unit", covariates="x0")]
    >>> compare([model.fit(data, data["y"]) for model in models]).loc["x0"].round(2)
               WithinFE  RandomEffects
    statistic
    estimate       1.04           1.03
    std_error      0.05           0.05
    """
    finals = named_models(models)
    check_exponentiate(exponentiate, finals.values())
    summaries = {label: summary_of(model, alpha, exponentiate) for label, model in finals.items()}
    for table in summaries.values():
        table.loc[table["df"].isna(), ["std_error", "statistic"]] = np.nan
    statistics = [statistics] if isinstance(statistics, str) else list(statistics)
    available = list(next(iter(summaries.values())))
    for statistic in statistics:
        check_option("statistics", statistic, available)
    terms = list(dict.fromkeys(term for table in summaries.values() for term in table.index))
    terms.sort(key=lambda term: term == "Intercept")  # It goes last, and the others stay in order.
    rows = [(term, statistic) for term in terms for statistic in statistics]
    columns = {}
    for label, model in finals.items():
        values = summaries[label].reindex(terms)[statistics].to_numpy().ravel()
        columns[label] = [*values, model.n_obs_, model.n_clusters_]
    index = pd.MultiIndex.from_tuples(
        [*rows, ("n_obs", ""), ("n_clusters", "")], names=["term", "statistic"]
    )
    return pd.DataFrame(columns, index, dtype=float)
