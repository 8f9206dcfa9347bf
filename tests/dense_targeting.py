"""The statistics of a ranking, straight from their definitions."""

import numpy as np
import pandas as pd


def areas(scores, priority, weights):
    """Return the AUTOC and the Qini coefficient. Rows that tie get their mean score and weight."""
    _, tie, counts = np.unique(-priority, return_inverse=True, return_counts=True)
    totals = np.bincount(tie, weights)
    ranked = np.repeat(np.bincount(tie, weights * scores) / totals, counts)
    shares = np.repeat(totals / counts, counts) / weights.sum()
    curve = np.cumsum(shares * ranked) / np.cumsum(shares) - shares @ ranked
    return np.array([shares @ curve, shares @ (np.cumsum(shares) * curve)])


def regression(design, y, weights, clusters):
    """Return the last coefficient, and its standard error under CR0."""
    bread = np.linalg.inv(design.T @ (design * weights[:, None]))
    coef = bread @ design.T @ (weights * y)
    terms = pd.Series((design @ bread)[:, -1] * weights * (y - design @ coef))
    return coef[-1], np.linalg.norm(terms.groupby(clusters).sum())


def summary(scores, priority, weights, clusters, cost):
    """The areas' standard errors come from leaving out one cluster after another."""
    clusters = pd.factorize(np.asarray(clusters))[0]
    estimates = areas(scores, priority, weights)
    kept = (clusters != cluster for cluster in np.unique(clusters))
    gaps = [areas(scores[rows], priority[rows], weights[rows]) - estimates for rows in kept]
    ones = np.ones((scores.size, 1))
    rows = [
        *zip(estimates, np.linalg.norm(gaps, axis=0), strict=True),
        regression(np.column_stack([ones, priority]), scores, weights, clusters),
        regression(ones, (priority > cost) * (scores - cost), weights, clusters),
    ]
    names = ["autoc", "qini", "calibration", "policy_gain"]
    return pd.DataFrame(rows, names, ["estimate", "std_error"])
