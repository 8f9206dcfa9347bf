"""How time and memory grow: python -m tests.benchmarks.growth"""

import warnings

import numpy as np

import skdid
from tests.benchmarks import workloads
from tests.benchmarks.measure import race

MAX_TIME_RATIO, MAX_MEMORY_RATIO = 13, 3


def cases(n_units=50_000, n_periods=20, n_covariates=5):
    """Yield each main estimator with only the columns that it uses, and its outcome."""
    data = workloads.staggered_panel(n_units, n_periods, n_covariates)
    X, ids, by_unit = [f"x{j}" for j in range(n_covariates)], ["unit", "time"], {"cluster": "unit"}
    yield skdid.WithinFE(absorb=ids, **by_unit), data[[*ids, "treated", *X]], data["y"]
    yield (
        skdid.TwoStageDiD(unit="unit", time="time", cohort="cohort"),
        data[[*ids, "cohort", *X]],
        data["y"],
    )
    timing, panel = {"unit": "unit", "time": "time", "cohort": "cohort"}, data[[*ids, "cohort", *X]]
    for kind in (skdid.TwoWayEventStudy, skdid.SunAbraham, skdid.CallawaySantAnna):
        yield kind(**timing), panel, data["y"]
    model = skdid.PoissonFE(absorb=ids, **by_unit)
    yield model, data[[*ids, "treated", *X]], np.exp(data["y"] / 4).round()
    model = skdid.TSLS(endog="w", instruments=["z0", "z1"], absorb=ids, **by_unit)
    yield model, data[[*ids, "w", "z0", "z1", *X]], data["y_iv"]
    yield (
        skdid.ConditionalLogit(group="unit"),
        data[["unit", *X]],
        1 * (data["z0"] + data["x0"] / 3 > 0),
    )
    rows = data[["unit", *X]].assign(d=1 * (data["z1"] + data["x0"] / 3 > 0))
    yield skdid.DoublyRobustATE(treatment="d", **by_unit), rows, data["y"]


def measure(rounds=3, **shape):
    for model, X, y in cases(**shape):
        (result,) = race([lambda model=model, X=X, y=y: model.fit(X, y)], rounds)
        yield (
            type(model).__name__,
            result.seconds,
            result.megabytes * 2**20 / (8 * (X.size + y.size)),
        )


def main():
    warnings.simplefilter("ignore")
    base = list(measure())
    print(
        "| Estimator | 0.9 million rows, s | 9 million, s | Time ratio | Peak over the columns | |"
    )
    print("|---|--:|--:|--:|--:|---|")
    for (name, small, _), (_, large, memory) in zip(base, measure(1, n_units=500_000), strict=True):
        verdict = (
            "met"
            if large <= MAX_TIME_RATIO * small and memory <= MAX_MEMORY_RATIO
            else "**missed**"
        )
        print(
            f"| {name} | {small:.3g} | {large:.3g} | {large / small:.1f} | {memory:.1f} | "
            f"{verdict} |",
            flush=True,
        )
    shapes = {
        "200,000 clusters of 5 periods": {"n_units": 200_000, "n_periods": 5},
        "1,000 units of 1,000 periods": {"n_units": 1000, "n_periods": 1000},
        "200 covariates, 180,000 rows": {"n_units": 10_000, "n_covariates": 200},
    }
    print(f"\n| Seconds | {' | '.join(name for name, _, _ in base)} |\n|---|{'--:|' * len(base)}")
    for label, shape in shapes.items():
        print(
            f"| {label} | {' | '.join(f'{s:.2f}' for _, s, _ in measure(1, **shape))} |", flush=True
        )


if __name__ == "__main__":
    main()
