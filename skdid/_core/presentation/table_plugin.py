"""The attributes by which the maketables package reads a fitted estimator."""

from typing import Any

import numpy as np
import pandas as pd

from skdid._core.presentation.covariances import covariance_in_words
from skdid._data.schema import OWN_COVARIATES, Schema
from skdid._interface import Description
from skdid.inference._estimates import Estimates

_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "ci_low": "ci95l",
    "ci_high": "ci95u",
}

#: The last rows of a table, in their order.
STAT_ROWS = (
    *("scale", "controls", "instruments", "offset", "weights", "event"),
    *("N", "n_differences", "n_clusters", "control_mean", "outcome_mean"),
    *("r2", "r2_within", "pseudo_r2", "effective_f", "ll", "se_type"),
)


def as_coef_table(summary: pd.DataFrame) -> pd.DataFrame:
    table = summary.copy()
    table.loc[table["df"].isna(), ["std_error", "statistic"]] = np.nan  # It is too small.
    return table[list(_COLUMNS)].rename(columns=_COLUMNS)


class TablePlugin:
    """Before `fit`, each of these raises an AttributeError, so that none seems to exist."""

    _schema: Schema
    _estimates: Estimates
    _weighted: bool
    #: The roles whose effects the estimator removes.
    _effect_roles: tuple[str, ...] = ("absorb", "absorb_slopes")
    #: What the exponentials of the coefficients are, if they have a meaning.
    _ratio_name: str | None = None
    #: What the estimates are, if not coefficients.
    _scale: str | None = None

    def _covariance_remark(self) -> str:
        """Say what a fitted estimator's covariance includes beyond what its name tells."""
        return ""

    @property
    def _description(self) -> Description:
        schema = self._schema
        return Description(
            effects=[name for role in self._effect_roles for name in schema.names_of(role)],
            controls=self._controls(),
            weights=schema.weights or ("sample_weight" if self._weighted else None),
            ratio_name=self._ratio_name,
            covariance_remark=self._covariance_remark(),
            coded_as_one=[f"{x}={pair[1]}" for x, pair in schema.codings().items() if pair[1] != 1],
        )

    def _controls(self) -> list[str]:
        """Name the covariates that have no row in the table of estimates."""
        terms = self._estimates.names
        members = self._estimates.members
        names = (x for role in ("covariates", *OWN_COVARIATES) for x in self._schema.names_of(role))
        return [
            name
            for name in dict.fromkeys(names)
            if not any(t == members(name)[0] or t.startswith(f"{name}=") for t in terms)
        ]

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return as_coef_table(self._estimates.summary(0.05))

    @property
    def __maketables_depvar__(self) -> str:
        return str(self._schema.outcome)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        # maketables splits this at plus signs.
        return "+".join(name.replace("+", " plus ") for name in self._description.effects) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        clusters = ", ".join(self._schema.names_of("cluster")) or None
        return {"vcov_type": self._estimates.cov_type, "clustervar": clusters}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key in STAT_ROWS if self.__maketables_stat__(key) is not None]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {
            "controls": "Controls",
            "instruments": "Instruments",
            "offset": "Offset",
            "weights": "Weights",
            "scale": "Shown as",
            "se_type": "Standard errors",
            "control_mean": "Control mean",
            "outcome_mean": "Mean of outcome",
            "event": "Coded as one",
            "n_differences": "Differences",
            "n_clusters": "Clusters",
            "effective_f": "Effective F",
            "ll": "Log-likelihood",
        }

    def __maketables_stat__(self, key: str) -> Any:
        if key == "se_type":
            return covariance_in_words(self._estimates.cov_type, self._schema.names_of("cluster"))
        if key == "scale":
            return self._scale
        if key == "weights":
            return self._description.weights
        if key == "controls":
            return ", ".join(self._controls()) or None
        if key in ("instruments", "offset"):
            names = self._schema.names_of(key) or self._schema.names_of(key.removesuffix("s"))
            return ", ".join(names) or None
        if key == "event":
            return ", ".join(self._description.coded_as_one) or None
        if key == "effective_f":
            table = getattr(self, "first_stage_", None)
            return float(np.min(table["effective_f"])) if isinstance(table, pd.DataFrame) else None
        attribute = {
            "N": "n_obs_",
            "n_differences": "n_differences_",
            "n_clusters": "n_clusters_",
            "ll": "log_likelihood_",
            "control_mean": "control_mean_",
            "outcome_mean": "outcome_mean_",
            "r2": "r2_",
            "adj_r2": "r2_adjusted_",
            "r2_within": "r2_within_",
            "pseudo_r2": "pseudo_r2_",
            "deviance": "deviance_",
        }.get(key)
        return getattr(self, attribute, None) if attribute else None
