"""Run the generated tests on fresh designs: `python -m tests.generated --seed 7 --designs 5000`."""

import argparse
import sys
import traceback
from itertools import count, islice

import pandas as pd
from joblib import Parallel, delayed

from tests.generated import conditional, layouts, learner_checks, papers, shortcuts, switching
from tests.generated.checks import CHECKS, GENERATORS, generators_of, run


def outcome(check, name, seed):
    try:
        verdict = "judged" if run(check, name, seed) else "not judged"
        report = ""
    except Exception as error:
        verdict = "fault"
        report = "".join(traceback.format_exception(error, limit=-1))
    return {"check": check.__name__, "estimator": name, "verdict": verdict, "report": report}


def main():
    checks = (*CHECKS, *learner_checks.CHECKS, layouts.any_layout_equals_memory)
    checks += (*conditional.CHECKS, conditional.one_fit_gives_the_power_at_all_effects)
    checks += (*papers.CHECKS, *switching.CHECKS, *shortcuts.CHECKS)
    by_name = {check.__name__: check for check in checks}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, required=True, help="the first seed")
    parser.add_argument("--designs", type=int, default=1000)
    parser.add_argument("--checks", nargs="+", choices=by_name, default=list(by_name))
    parser.add_argument("--estimators", nargs="+", choices=GENERATORS, default=list(GENERATORS))
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()

    jobs = (
        delayed(outcome)(by_name[check], name, seed)
        for seed in count(options.seed)
        for check in options.checks
        for name in options.estimators
        if name in generators_of(by_name[check])
    )
    table = pd.DataFrame(Parallel(options.jobs)(islice(jobs, options.designs)))
    faults = table.loc[table["verdict"] == "fault", "report"]
    print(*faults, sep="\n")
    for column in ("check", "estimator"):
        print(pd.crosstab(table[column], table["verdict"]), end="\n\n")
    return int(len(faults) > 0)


if __name__ == "__main__":
    sys.exit(main())
