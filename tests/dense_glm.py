"""Logit, probit and Poisson regressions on explicit dummies, from the textbook formulas."""

import numpy as np
from scipy import linalg, optimize, special, stats

MEANS = {"LogitFE": special.expit, "ProbitFE": special.ndtr, "PoissonFE": np.exp}


def independent(design):
    """Return the positions of the columns that the earlier ones do not span."""
    kept = []
    for j in range(design.shape[1]):
        if np.linalg.matrix_rank(design[:, [*kept, j]], tol=1e-8) > len(kept):
            kept.append(j)
    return kept


def derivatives(name, y, index):
    """Return each row's score in its index, and minus the derivative of that."""
    if name == "ProbitFE":
        sign = 2 * y - 1
        score = sign * np.exp(stats.norm.logpdf(index) - stats.norm.logcdf(sign * index))
        return score, score * (score + index)
    mean = MEANS[name](index)
    return y - mean, mean if name == "PoissonFE" else mean * (1 - mean)


def maximum(name, design, y, weights, offset=0):
    """Return the estimates, and each row's part of their error."""
    params = np.zeros(design.shape[1])

    def loss(params):
        index = design @ params + offset
        if name == "PoissonFE":
            return weights @ special.kl_div(y, np.exp(np.minimum(index, 500)))
        log_chance = special.log_expit if name == "LogitFE" else special.log_ndtr
        return -weights @ log_chance((2 * y - 1) * index)

    for _ in range(300):
        score, curvature = derivatives(name, y, design @ params + offset)
        inverse = linalg.pinvh(design.T * (weights * curvature) @ design, rtol=1e-15)
        step = inverse @ design.T @ (weights * score)
        while loss(params + step) > loss(params) * (1 + 1e-12) + 1e-14:
            step /= 2
        params += step
        if np.abs(step).max() < 1e-11:
            break
    return params, design * (weights * score)[:, None] @ inverse


def clustered(errors, clusters):
    sums = np.array([errors[clusters == cluster].sum(axis=0) for cluster in np.unique(clusters)])
    return np.sqrt(np.square(sums).sum(axis=0))


def separated(design, y):
    """Flag the rows that some direction moves towards their outcome, and none away from it."""
    n, k = design.shape
    found = optimize.linprog(
        np.r_[np.zeros(k), -np.ones(n)],
        np.hstack([-(2 * y - 1)[:, None] * design, np.eye(n)]),
        np.zeros(n),
        bounds=[(None, None)] * k + [(0, 1)] * n,
    )
    return found.x[k:] > 0.5
