"""Difference and system GMM from their definitions, with one instrument matrix for each unit."""

import numpy as np
import pandas as pd


def equations(rows, model, exogenous):
    """Yield one unit's equations: each row's outcome, regressors, instruments and errors."""
    values = rows.set_index("time").to_dict()
    pasts = {"y": 2} | dict.fromkeys(model.endog or [], 2)
    pasts |= dict.fromkeys(model.predetermined or [], 1)
    columns = [*list(pasts)[1:], *exogenous]

    def at(name, t):
        return values[name].get(t, np.nan)

    def level(t):
        lags = {f"y_lag{j}": at("y", t - j) for j in range(1, model.lags + 1)}
        return pd.Series({"y": at("y", t)} | lags | {x: at(x, t) for x in columns})

    for t in values["y"]:
        period = None if model.collapse else t
        effect = f"effect {t if model.time_effects else ''}"
        earlier = f"effect {t - 1 if model.time_effects else ''}"
        if (change := level(t) - level(t - 1)).notna().all():
            own = dict(change[exogenous])
            if model.time_effects:
                own |= {effect: 1, earlier: -1} if model.system else {effect: 1}
            depths = range(1, (model.max_lag or 12) + 1)
            lags = {(x, j, period): at(x, t - j) for x in pasts for j in depths if j >= pasts[x]}
            yield dict(change) | own, own | lags, {t: 1, t - 1: -1}
        if model.system and level(t).notna().all():
            own = dict(level(t)[exogenous]) | {effect: 1}
            changes = {(x, 0, period): at(x, t - j + 1) - at(x, t - j) for x, j in pasts.items()}
            yield dict(level(t)) | own, own | changes, {t: 1}


def table(rows):
    keys = list(dict.fromkeys(key for row in rows for key in row))
    return keys, np.nan_to_num([[row.get(key, 0) for key in keys] for row in rows])


def dynamic_gmm(data, model, exogenous, cluster, weights=None):
    """Return the estimates, their covariance, and the two J statistics with their moments."""
    found = [
        (rows[cluster].iloc[0], rows[weights].iloc[0] if weights else 1, unit, *equation)
        for unit, rows in data.groupby("unit")
        for equation in equations(rows, model, exogenous)
    ]
    clusters, w, units, variables, instruments, errors = zip(*found, strict=True)
    root = np.sqrt(w)[:, None]
    names, X = table(variables)
    keys, Z = table(instruments)
    _, M = table(
        [{(u, t): x for t, x in own.items()} for u, own in zip(units, errors, strict=True)]
    )
    y, X, Z = (root * X)[:, 0], (root * X)[:, 1:], root * Z
    dummies = pd.get_dummies(np.array(clusters)).to_numpy(float)

    def spread(coef):
        moments = dummies.T @ (Z * (y - X @ coef)[:, None])
        return moments.T @ moments

    def solve(covariance, kept=slice(None)):
        weight = np.linalg.pinv(covariance[kept][:, kept], 1e-12, hermitian=True)
        slopes, levels = (Z.T @ X)[kept], (Z.T @ y)[kept]
        bread = np.linalg.inv(slopes.T @ weight @ slopes)
        response = bread @ slopes.T @ weight
        left = levels - slopes @ response @ levels
        return response @ levels, response, bread, left @ weight @ left

    one, response, _, _ = solve(Z.T @ M @ M.T @ Z)
    coef, vcov = one, response @ spread(one) @ response.T
    two, _, bread, j = solve(spread(one))
    if model.steps == 2:
        steps = 1e-5 * np.diag(np.sqrt(np.diag(vcov)))
        slopes = [
            (solve(spread(one + h))[0] - solve(spread(one - h))[0]) / (2 * h.sum()) for h in steps
        ]
        d = np.transpose(slopes)
        coef, vcov = two, bread + d @ bread + bread @ d.T + d @ vcov @ d.T
    of_levels = np.array([isinstance(key, tuple) and key[1] == 0 for key in keys])
    estimates = pd.DataFrame({"estimate": coef, "std_error": np.sqrt(np.diag(vcov))}, names[1:])
    return estimates, np.linalg.matrix_rank(Z), j, lambda: j - solve(spread(one), ~of_levels)[3]
