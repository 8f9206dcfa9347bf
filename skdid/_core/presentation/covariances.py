"""The covariances' names, as a reader of a table knows them."""

from collections.abc import Sequence

_WORDS = {
    "iid": "conventional",
    "moulton": "Moulton",
    "imputation": "imputation variance",
    "unequal_effects": "robust to unequal effects",
    "placebo": "placebo",
    "jackknife": "jackknife",
    "jackknife_df": "jackknife with adjusted degrees of freedom",
    "bootstrap": "bootstrap",
    "DriscollKraay": "Driscoll-Kraay",
    "NeweyWest": "Newey-West",
    "Conley": "Conley",
    "none": "none",
}


def covariance_in_words(cov_type: str, clusters: Sequence[str]) -> str:
    """Write "clustered by state (CR1)", "robust (HC1)" or "bootstrap, clustered by state"."""
    by = f"clustered by {' and '.join(clusters)}"
    if cov_type.startswith("CR"):
        return f"{by} ({cov_type})"
    if cov_type.startswith("HC"):
        return f"robust ({cov_type})"
    words = _WORDS.get(cov_type, cov_type)
    return f"{words}, {by}" if clusters and cov_type != "none" else words
