"""Every estimator on designs that nobody chose. docs/contributing.md describes the checks."""

import pytest

from tests.generated import (
    checks,
    conditional,
    layouts,
    learner_checks,
    learning,
    papers,
    rewritings,
    shortcuts,
    staggered,
    switching,
)
from tests.generated.checks import CHECKS, GENERATORS, generators_of, run

#: How many designs each check draws for a staggered estimator, and how many for any other.
SLOW = {
    checks.known_truth: (150, 20),
    checks.same_thing_twice: (25, 6),
    checks.every_covariance: (12, 3),
    checks.no_error_is_rounding: (50, 10),
    checks.advice_works: (40, 8),
    checks.nothing_silent: (6, 3),
    checks.a_refit_repeats_the_fit: (20, 20),
    checks.incomplete_rows_get_nan: (20, 4),
}
#: Refusing must not be a way to pass. The awkward designs leave about a quarter without an answer.
LEAST_SHARE_JUDGED = 0.5
#: These have no lags of their own, and take no kernel with some or all of their options.
WITHOUT_LAGS = (
    "CallawaySantAnna",
    "SunAbraham",
    "SyntheticDiD",
    "DifferenceInDifferences",
    "DonaldLang",
    "ConditionalLogit",
    "JIVE",
)

every_estimator = pytest.mark.parametrize("name", GENERATORS)
every_check = pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)


def count_of(counts, name):
    return counts[0] if name in staggered.ESTIMATORS else counts[1]


@every_estimator
def test_some_known_truths(name):
    judged = [run(checks.known_truth, name, seed) for seed in range(count_of((12, 2), name))]
    assert any(judged)


@pytest.mark.sampled
@every_estimator
@every_check
def test_one_design(check, name):
    run(check, name, 0)


@pytest.mark.slow
@every_estimator
@every_check
def test_many_designs(check, name):
    judged = [run(check, name, 100 + seed) for seed in range(count_of(SLOW[check], name))]
    if check is not checks.nothing_silent or name not in WITHOUT_LAGS:
        assert sum(judged) >= LEAST_SHARE_JUDGED * len(judged)


every_learner_check = pytest.mark.parametrize(
    "check", learner_checks.CHECKS, ids=lambda check: check.__name__
)


@pytest.mark.sampled
@pytest.mark.parametrize("name", learning.SLOTS)
@every_learner_check
def test_one_design_with_learners(check, name):
    run(check, name, 0)


@pytest.mark.slow
@every_learner_check
def test_many_designs_with_learners(check):
    """Well calibrated learners may be flagged, and bad ones refused, in under 5% of the designs."""
    judged = [run(check, name, 100 + seed) for name in learning.SLOTS for seed in range(20)]
    assert sum(judged) > 0.95 * len(judged)


@pytest.mark.sampled
@pytest.mark.parametrize("name", rewritings.ON_DASK)
def test_one_layout(name):
    run(layouts.any_layout_equals_memory, name, 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", rewritings.ON_DASK)
def test_many_layouts(name):
    judged = [run(layouts.any_layout_equals_memory, name, 100 + seed) for seed in range(20)]
    assert sum(judged) >= 0.4 * len(judged)


every_conditional_check = pytest.mark.parametrize(
    "check", conditional.CHECKS, ids=lambda check: check.__name__
)


@pytest.mark.parametrize("name", conditional.ESTIMATORS)
@every_conditional_check
def test_one_design_whose_effects_vary(check, name):
    assert run(check, name, 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", conditional.ESTIMATORS)
@every_conditional_check
def test_many_designs_whose_effects_vary(check, name):
    assert all(run(check, name, 100 + seed) for seed in range(8))


@pytest.mark.slow
def test_the_power_of_many_designs():
    """About half of the estimators have instruments, or are not linear in y."""
    check = conditional.one_fit_gives_the_power_at_all_effects
    judged = [run(check, name, 100 + seed) for name in GENERATORS for seed in range(2)]
    assert sum(judged) >= 0.4 * len(judged)


every_paper_check = pytest.mark.parametrize(
    "check", papers.CHECKS, ids=lambda check: check.__name__
)


@every_paper_check
def test_some_designs_of_papers(check):
    assert any([run(check, name, 0) for name in list(generators_of(check))[::4]])  # noqa: C419


@pytest.mark.slow
@every_paper_check
def test_many_designs_of_papers(check):
    names = generators_of(check)
    seeds = range(100, 100 + 50 // len(names))
    judged = [run(check, name, seed) for name in names for seed in seeds]
    assert sum(judged) >= LEAST_SHARE_JUDGED * len(judged)


every_switching_check = pytest.mark.parametrize(
    "check", switching.CHECKS, ids=lambda check: check.__name__
)


@pytest.mark.parametrize("name", switching.ESTIMATORS)
@every_switching_check
def test_some_designs_that_switch(check, name):
    assert any([run(check, name, seed) for seed in range(2)])  # noqa: C419


@pytest.mark.slow
@pytest.mark.parametrize("name", switching.ESTIMATORS)
@every_switching_check
def test_many_designs_that_switch(check, name):
    judged = [run(check, name, 100 + seed) for seed in range(25)]
    assert sum(judged) >= LEAST_SHARE_JUDGED * len(judged)


@pytest.mark.parametrize("n_designs", [2, pytest.param(30, marks=pytest.mark.slow)])
@pytest.mark.parametrize("check", shortcuts.CHECKS, ids=lambda check: check.__name__)
def test_the_slower_ways(check, n_designs):
    judged = [run(check, shortcuts.CHECKS[check], seed) for seed in range(n_designs)]
    assert sum(judged) >= LEAST_SHARE_JUDGED * len(judged)
