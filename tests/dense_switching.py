"""The estimators for treatments that switch, from their definitions, one unit at a time.

The data has the columns unit, time, dose and y. Periods are successive integers.
"""

from collections import defaultdict

import numpy as np
import pandas as pd


def records(data):
    """Return each unit's doses by period, and the rows with an outcome by unit and period."""
    doses = defaultdict(dict)
    for row in data.dropna(subset="dose").sort_values("time").itertuples():
        doses[row.unit][row.time] = row.dose
    rows = {(row.unit, row.time): row for row in data.dropna(subset=["dose", "y"]).itertuples()}
    return doses, rows


def dose_at(path, period):
    """Carry the last dose that was seen forward. There is none before the first."""
    seen = [own for own in path if own <= period]
    return path[max(seen)] if seen else None


def weighted_mean(members):
    return np.average([m["change"] for m in members], weights=[m["weight"] for m in members])


def centred(member, *pools):
    for pool in pools:
        k = len({other["cluster"] for other in pool})
        if k > 1:
            return (member["change"] - weighted_mean(pool)) * np.sqrt(k / (k - 1))
    return member["change"]


def switching_sums(doses, rows, event_time, cluster, weights):
    """Return the sums behind one term: of differences, of each cluster's scores, and of doses."""
    distance = abs(event_time + 1)
    cells = defaultdict(lambda: defaultdict(list))
    for (unit, t), row in rows.items():
        end = t if event_time >= 0 else t - 2 * distance
        if (unit, t - distance) not in rows or (unit, end) not in rows:
            continue
        path = doses[unit]
        baseline = path[min(path)]
        moves = {s: dose - baseline for s, dose in path.items() if s <= t and dose != baseline}
        if moves and (min(moves) != t - distance + 1 or len({x > 0 for x in moves.values()}) > 1):
            continue
        member = {
            "change": rows[unit, end].y - rows[unit, t - distance].y,
            "weight": getattr(row, weights) if weights else 1,
            "cluster": getattr(row, cluster),
            "first": moves[min(moves)] if moves else 0,
            "excess": abs(row.dose - baseline),
            "exposure": abs(sum(dose_at(path, t - s) - baseline for s in range(distance))),
        }
        cells[baseline, t][np.sign(member["first"])].append(member)
    sums = defaultdict(float)
    scores = defaultdict(float)
    for cell in cells.values():
        controls = cell[0]
        for sign in (1, -1) if controls else ():
            for one in cell[sign]:
                weight = one["weight"]
                sums["value"] += sign * weight * (one["change"] - weighted_mean(controls))
                sums["weight"] += weight
                sums["excess"] += weight * one["excess"]
                sums["exposure"] += weight * one["exposure"]
                alike = [other for other in cell[sign] if other["first"] == one["first"]]
                scores[one["cluster"]] += sign * weight * centred(one, alike, controls + cell[sign])
            ratio = sum(m["weight"] for m in cell[sign]) / sum(m["weight"] for m in controls)
            for one in controls:
                residual = centred(one, controls, controls + cell[sign])
                scores[one["cluster"]] -= sign * ratio * one["weight"] * residual
    return sums, pd.Series(scores, dtype=float)


def switching_did(data, event_times, normalize=False, cluster="unit", weights=None):
    """Return the estimates by event time, then the overall one, and their covariance."""
    doses, rows = records(data)
    found = {e: switching_sums(doses, rows, e, cluster, weights) for e in event_times if e != -1}
    found = {e: parts for e, parts in found.items() if parts[0]["weight"]}
    values = pd.Series({e: sums["value"] for e, (sums, _) in found.items()})
    scores = pd.DataFrame({e: own for e, (_, own) in found.items()}).fillna(0)
    sizes = {e: sums["exposure" if normalize else "weight"] for e, (sums, _) in found.items()}
    later = [e for e in found if e >= 0]
    values["effect"] = values[later].sum()
    scores["effect"] = scores[later].sum(axis=1)
    sizes = pd.Series(sizes | {"effect": sum(found[e][0]["excess"] for e in later)})
    scores /= sizes
    return values / sizes, scores.T @ scores


def kind_of_row(path, t, event_time, settle):
    """Return 1 for an entry, 0 for a clean control, and None for any other row."""
    last = t + max(event_time, 0)
    if settle is None:
        before = {dose for s, dose in path.items() if s < t}
        first = min(path)
    else:
        settle = max(settle, -event_time)
        before = {dose_at(path, s) for s in range(t - settle, t)}
        first = t - settle - 1
        if dose_at(path, first) is None:
            return None
    if before == {0} and {dose_at(path, s) for s in range(t, last + 1)} == {1}:
        return 1
    if settle is not None and event_time < 0:
        last = t - 1
    kept = {dose_at(path, s) for s in range(first, last + 1)}
    return 0 if kept == {0} or (kept == {1} and settle is not None) else None


def local_projection(data, event_times, settle, equal, covariates, cluster="unit", weights=None):
    """Return one regression's estimate, its clusters' scores, its CR1 factor, its entries' weight.

    The outcome is the mean change to the given event times. None if it is not identified.
    """
    doses, rows = records(data)
    found = []
    for (unit, t), row in rows.items():
        kind = kind_of_row(doses[unit], t, event_times[-1], settle)
        if kind is not None and all((unit, t + e) in rows for e in (-1, *event_times)):
            change = np.mean([rows[unit, t + e].y for e in event_times]) - rows[unit, t - 1].y
            found.append(row._asdict() | {"entry": kind, "change": change})
    if not found:
        return None
    table = pd.DataFrame(found).dropna(subset=covariates)
    table["own"] = table[weights] if weights else 1.0
    table["matched"] = table.groupby("time")["entry"].transform("nunique") == 2
    if not table["matched"].any():
        return None
    w = table["own"]
    if equal:
        table = table[table["matched"]]
        totals = table.assign(control=table["own"] * (1 - table["entry"])).groupby("time")
        w = table["own"] * totals["own"].transform("sum") / totals["control"].transform("sum")
    others = np.column_stack([pd.get_dummies(table["time"]), table[covariates]]).astype(float)
    X = np.column_stack([others, table["entry"]])
    rank = np.linalg.matrix_rank(X)
    if rank == np.linalg.matrix_rank(others):
        return None
    root = np.sqrt(w.to_numpy())
    loadings = np.linalg.pinv(X * root[:, None], 1e-10) * root
    params = loadings @ table["change"]
    scores = (loadings[-1] * (table["change"] - X @ params)).groupby(table[cluster]).sum()
    n, g = len(table), len(scores)
    factor = g / (g - 1) * (n - 1) / (n - rank) if g > 1 and n > rank else np.nan
    return params[-1], scores, factor, table.eval("own * entry * matched").sum()
