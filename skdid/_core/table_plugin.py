"""The attributes by which the maketables package reads a fitted estimator."""

from typing import Any

import numpy as np
import pandas as pd

_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "ci_low": "ci95l",
    "ci_high": "ci95u",
}


class TablePlugin:
    """Before `fit`, each of these raises an AttributeError, so that none seems to exist."""

    _schema: Any
    _estimates: Any

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self._estimates.summary(0.05)[list(_COLUMNS)].rename(columns=_COLUMNS)

    @property
    def __maketables_depvar__(self) -> str:
        return str(self._schema.outcome)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        # maketables splits this at plus signs.
        return (
            "+".join(name.replace("+", " plus ") for name in self._schema.names_of("absorb"))
            or None
        )

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        clusters = ", ".join(self._schema.names_of("cluster")) or None
        return {"vcov_type": self._estimates.cov_type, "clustervar": clusters}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        keys = ("N", "n_differences", "n_clusters", "effective_f", "ll", "se_type")
        return [key for key in keys if self.__maketables_stat__(key) is not None]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {
            "n_differences": "Differences",
            "n_clusters": "Clusters",
            "effective_f": "Effective F",
            "ll": "Log-likelihood",
        }

    def __maketables_stat__(self, key: str) -> Any:
        if key == "se_type":
            kind, clusters = self.__maketables_vcov_info__.values()
            return f"{kind} by {clusters}" if clusters else kind
        if key == "effective_f":
            table = getattr(self, "first_stage_", None)
            return float(np.min(table["effective_f"])) if isinstance(table, pd.DataFrame) else None
        attribute = {
            "N": "n_obs_",
            "n_differences": "n_differences_",
            "n_clusters": "n_clusters_",
            "ll": "log_likelihood_",
        }.get(key)
        return getattr(self, attribute, None) if attribute else None
