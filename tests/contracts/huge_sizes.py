"""Set each argument that sets a size to a billion: `python -m tests.contracts.huge_sizes`.

It runs in a process of its own, under caps on memory and processor time, and prints each call that
ends in neither a result nor a refusal.
"""

import inspect
import re
import resource
import signal
import warnings
from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import clone

import skdid
from skdid.exceptions import SkdidError, TooLargeError
from tests.cases import SPECIFICATIONS, make_case

HUGE = 10**9
MOST_BYTES = 3 * 2**30
MOST_SECONDS = 10
MODULES = skdid, skdid.datasets, skdid.model_selection
#: Whole numbers that set no size.
NO_SIZES = ("n_jobs", "verbose", "random_state", "reference")
#: The data or the method cannot have so many of these, so another refusal is as good.
BEYOND_THE_DATA = (
    "steps",
    "cv",
    "anticipation",
    "settle",
    "n_splits",
    "test_periods",
    "gap",
    "n_leads",
    "as time",
)
#: What makes an estimator use a parameter.
SWITCHES = {
    "n_bootstrap": {"cov_type": "bootstrap"},
    "n_repeats": {"cv": 2},
    "horizon": {"aggregate": "event_study"},
    "window": {"aggregate": "event_study"},
}


def size_arguments(item):
    return [
        name
        for name, parameter in inspect.signature(item).parameters.items()
        if name not in NO_SIZES and (name == "cv" or re.match(r"int\b", _annotation(parameter)))
    ]


def _annotation(parameter):
    return getattr(parameter.annotation, "__name__", str(parameter.annotation))


def fit(name, **params):
    model, X, y = make_case(name)
    X = X.assign(lat=X["unit"], lon=X["unit"] % 7)
    return clone(model).set_params(**params).fit(X, y)


def on_fit(function, name, *arguments, **options):
    model, X, y = make_case(name)
    return function(model, X, y, *arguments, **options)


def with_kernel(kind, *columns, **options):
    return fit("WithinFE", cluster=None, cov_type=kind(*columns, **options))


def split(kind, **options):
    return list(kind(**options).split(make_case("TwoStageDiD")[1]))


def search(**options):
    model, X, y = make_case("DoublyRobustATE")
    grid = {"outcome_model": [None]}
    return skdid.model_selection.NuisanceSearchCV(model, grid, **options).fit(X, y)


def cluster_variance(**options):
    _, X, y = make_case("WithinFE")
    model = skdid.WithinFE(covariates="coin", cluster="state")
    return skdid.causal_cluster_variance(model, X, y, cluster_share=1, unit_share=1, **options)


def many_outcomes(**options):
    model, X, y = make_case("TwoStageDiD")
    return skdid.multiple_test(model, X, {"y": y}, **options)


TIMING = {"unit": "unit", "time": "time", "cohort": "cohort"}
#: How to call what is neither an estimator nor a simulator.
CALLERS = {
    "bootstrap": partial(on_fit, skdid.bootstrap, "WithinFE"),
    "wild_cluster_test": partial(on_fit, skdid.wild_cluster_test, "TwoStageDiD"),
    "multiple_test": many_outcomes,
    "make_table": lambda **options: skdid.make_table([fit("WithinFE")], **options),
    "placebo_size": partial(on_fit, skdid.placebo_size, "WithinFE", "x0", resample="rows"),
    "randomization_test": partial(on_fit, skdid.randomization_test, "TwoStageDiD"),
    "power_curve": partial(on_fit, skdid.power_curve, "TwoStageDiD", [1]),
    "evaluate_targeting": partial(on_fit, skdid.evaluate_targeting, "DoublyRobustATE", "x0"),
    "pretrend_test": partial(on_fit, skdid.pretrend_test, "TwoStageDiD"),
    "causal_cluster_variance": cluster_variance,
    "DriscollKraay": partial(with_kernel, skdid.DriscollKraay, "time"),
    "NeweyWest": partial(with_kernel, skdid.NeweyWest, "time", "unit"),
    "Conley": partial(with_kernel, skdid.Conley, "lat", "lon", 300, time="time"),
    "ForwardSplit": partial(split, skdid.model_selection.ForwardSplit, time="time"),
    "UntreatedKFold": partial(split, skdid.model_selection.UntreatedKFold, **TIMING),
    "NuisanceSearchCV": search,
}


def calls_with_arguments():
    """A new argument joins by itself. A new function fails here until it has a caller."""
    items = {name: getattr(module, name) for module in MODULES for name in module.__all__}
    for name, item in items.items():
        if not callable(item) or name in ("BootstrapResult", "HypothesisTest"):
            continue
        for argument in size_arguments(item):
            if name in SPECIFICATIONS:
                call = partial(fit, name, **SWITCHES.get(argument, {}))
            else:
                call = item if name in skdid.datasets.__all__ else CALLERS[name]
            yield f"{name}: {argument}", partial(call, **{argument: HUGE})


def long_panel(n_units=6000, n_periods=20):
    data = skdid.datasets.make_staggered_panel(n_units, n_periods, n_covariates=2, random_state=0)
    return data.assign(row=np.arange(1, len(data) + 1))


def with_id_as_time(name):
    data = long_panel()
    params = SPECIFICATIONS[name] | {"time": "row"}
    if "cohort" in params:
        params |= {"cohort": None, "treatment": "treated"}
    return getattr(skdid, name)(**params).fit(data, "y")


def with_long_lags(kernel, n_units):
    return skdid.WithinFE(covariates="x0", cov_type=kernel).fit(long_panel(n_units), "y")


def with_formula(covariates):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(50_000, 31))).add_prefix("x")
    levels = {f"g{j}": rng.integers(0, 40, len(data)) for j in range(8)}
    return skdid.WithinFE(covariates=covariates).fit(data.assign(**levels), "x30")


def with_many_event_times(name):
    starts = np.append(np.linspace(10, 5190, 30).round(), np.full(10, np.nan))
    data = pd.DataFrame({"unit": np.repeat(range(40), 5200), "time": np.tile(range(5200), 40)})
    data = data.assign(cohort=starts[data["unit"]], y=np.sin(data.index))
    return getattr(skdid, name)(**TIMING, aggregate="event_study").fit(data, "y")


def calls_with_data():
    for name, params in SPECIFICATIONS.items():
        if "time" in params:
            yield f"{name}: an id as time", partial(with_id_as_time, name)
    for kernel in (skdid.DriscollKraay("row", HUGE), skdid.NeweyWest("row", lags=HUGE)):
        yield f"{kernel}", partial(with_long_lags, kernel, 6000)
        yield f"{kernel}, 60,000 periods", partial(with_long_lags, kernel, 3000)
    columns = [f"x{j}" for j in range(30)]
    for formula in (
        " * ".join(columns),
        f"({' + '.join(columns)})**30",
        f"(x0 + x1)**{HUGE}",
        f"poly(x0, {HUGE})",
        "poly(x0, degree=10**9)",
        f"bs(x0, df={HUGE})",
        f"bs(x0, degree={HUGE})",
        "bs(x0, df=1000, degree=900)",
        f"cr(x0, df={HUGE})",
        f"hashed(g0, levels={HUGE})",
        " + ".join(f"poly({column}, 1000)" for column in columns),
        " + ".join(f"C(g{j}):C(g{j + 1})" for j in range(7)),
    ):
        yield formula[:40], partial(with_formula, f"~ {formula}")
    yield "rows that overflow", partial(skdid.datasets.make_staggered_panel, np.int64(2**62))
    for name in ("TwoStageDiD", "TwoWayEventStudy", "SunAbraham", "CallawaySantAnna"):
        yield f"{name}: 10,000 event times", partial(with_many_event_times, name)


class TooSlow(BaseException):
    """No handler of errors may swallow it."""


def stop(*_):
    raise TooSlow(f"still at work after {MOST_SECONDS} s")


def main():
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    signal.signal(signal.SIGVTALRM, stop)
    calls = [*calls_with_arguments(), *calls_with_data()]
    for label, call in calls:
        signal.setitimer(signal.ITIMER_VIRTUAL, MOST_SECONDS)
        try:
            call()
        except TooLargeError:
            pass
        except (Exception, TooSlow) as error:
            if not (isinstance(error, SkdidError) and label.endswith(BEYOND_THE_DATA)):
                print(f"{label}: {type(error).__name__}: {error}"[:200], flush=True)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    print(f"{len(calls)} calls")


if __name__ == "__main__":
    main()
