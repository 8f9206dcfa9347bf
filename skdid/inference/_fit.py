"""Point estimates, with all that inference on them needs."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from skdid._data.columns import Factor
from skdid._data.sample import Sample
from skdid._linalg.groups import Groups
from skdid._utils.caching import cached_property
from skdid._utils.typing import Bools, Floats
from skdid.inference._covariances.scores import Scores
from skdid.inference._covariances.wild import Layout, t_statistics

#: The most numbers that the blocks of a shortcut may hold.
MAX_SHORTCUT_FLOATS = 2**26
#: The terms of these roles are always of interest.
_CAUSES = ("endog", "predetermined", "treatment")


#: A parameter's name, followed by the fields of its `Context`.
Key = tuple[Hashable, ...]


class Context(NamedTuple):
    """What fixes a parameter's meaning besides its name. A refit counts only if this is equal."""

    #: What it is measured against: base categories, reference periods, or a cohort of controls.
    against: tuple[Hashable, ...] = ()
    #: The omitted columns whose effects it takes on.
    stands_for: tuple[str, ...] = ()


class Shortcut(NamedTuple):
    """Replicates without refitting: each is a function of a weighted sum of cluster blocks."""

    #: A row for each cluster.
    blocks: Floats
    #: From rows of sums to rows of the estimated parameters; NaN where a refit must decide.
    solve: Callable[[Floats], Floats]


#: Replicates in one computation, by reweighting the fit's own rows. From rows that say how often
#: each cluster is drawn, to rows of the estimated parameters; NaN where a refit must decide.
BatchRefit = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """What an estimator computes from a `Sample`."""

    sample: Sample
    #: The coefficients come first; then any others, such as an intercept or an overall effect.
    names: tuple[str, ...]
    n_coef: int
    #: NaN for a parameter that was omitted. The scores cover the others.
    params: Floats
    scores: Scores
    #: One for each parameter. None if their names say all.
    contexts: tuple[Context, ...] | None = None
    #: The parameter that a causal estimator reports as `effect_`.
    headline: int | None = None
    #: Whether all coefficients are of interest, as event times and subgroups are.
    all_of_interest: bool = False
    #: Whether one function derived these terms from an estimator's, so that no other has them.
    is_derived: bool = False
    #: The moments beyond those that identify the estimate, if their weights were estimated too.
    n_spare_moments: int = 0
    #: False if the scores only describe the design, and give no valid variance.
    has_analytic_variance: bool = True
    #: Without an analytic variance, "auto" is the bootstrap, unless this warning is not empty.
    why_no_bootstrap: str = ""
    #: The terms whose regressors are computed from y.
    outcome_terms: tuple[str, ...] = ()
    #: Whether estimates and residuals are linear in y, and `respond` gives them.
    linear_in_y: bool = False
    #: Whether the residuals are only rounding error.
    fits_exactly: bool = False
    #: Empty if the solver converged; else a sentence or two for the user.
    why_not_converged: str = ""
    #: Fitted attributes of the estimator's own that are known already.
    attributes: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.scores.smallest_groups and not self.blocks:
            raise TypeError(
                "This fit has a score for each group of rows, but resampling would draw single "
                "rows. Declare the groups' role with Role(..., kept_whole=True)."
            )

    @property
    def estimated(self) -> Bools:
        return ~np.isnan(self.params)

    @property
    def is_instrumented(self) -> bool:
        return self.sample.has("instruments") or self.sample.has("instrument")

    @property
    def reported(self) -> Bools:
        """Flag the coefficients and the headline effect."""
        positions = np.arange(self.params.size)
        return (positions < self.n_coef) | (positions == self.headline)

    @cached_property
    def of_interest(self) -> Bools:
        """Flag the effects and their parts; in a plain regression, the first term that was named.

        The others are controls. A category or a product counts with all its columns.
        """
        if self.all_of_interest:
            return self.reported
        if self.headline is not None:
            return np.arange(self.params.size) == self.headline
        if not self.names:
            return np.zeros(0, dtype=bool)
        # A term's stem is its product or transform, or else its column: "region" for "region=2".
        family = {name: key for key, names in self.sample.families.items() for name in names}
        stems = [family.get(name, name.partition("=")[0]) for name in self.names]
        is_named = self.estimated & [name not in self.outcome_terms for name in self.names]
        wanted = {stems[np.argmax(is_named)], *self.outcome_terms[:1]}
        wanted |= {column.name for column in self.sample.columns(*_CAUSES)}
        return np.array([stem in wanted for stem in stems], dtype=bool)

    @property
    def leading(self) -> Bools:
        """Flag the headline effect, or else the terms of interest."""
        if self.headline is None:
            return self.of_interest
        return np.arange(self.params.size) == self.headline

    @property
    def working_weights(self) -> Floats | None:
        """The weights of the least squares problem whose solution the estimate is, or is near."""
        return self.sample.weights

    @property
    def all_contexts(self) -> tuple[Context, ...]:
        return self.contexts or (Context(),) * len(self.names)

    @property
    def keys(self) -> tuple[Key, ...]:
        """Labels that are equal in two fits only if the parameters mean the same."""
        pairs = zip(self.names, self.all_contexts, strict=True)
        return tuple((name, *context) for name, context in pairs)

    @property
    def blocks(self) -> Factor | None:
        """What resampling keeps whole. None is single rows."""
        return self.sample.blocks

    def shortcut(self, cluster: Groups) -> Shortcut | None:
        """Offer replicates from sums by cluster, if the estimate depends on no more."""
        return None

    def batch_refit(self, cluster: Groups) -> BatchRefit | None:
        """Offer replicates by reweighting the rows, if many can be solved at once."""
        return None

    def lone_terms(self, cluster: Groups | None) -> Bools:
        """Flag the parameters besides the headline that measure just one cluster, or one row."""
        return np.zeros(self.params.size, dtype=bool)

    @property
    def mend_for_lone_terms(self) -> str:
        return "Pool them with others, as horizon does in an event study."

    def respond(self, outcomes: Floats) -> tuple[Floats, Floats]:
        """Return the estimates and residuals for each column of `outcomes`, which it overwrites."""
        raise NotImplementedError

    def wild_statistics(
        self, layout: Layout, contrast: Floats, draws: Iterable[Floats]
    ) -> Callable[[float], Floats]:
        """Return the draws' t statistics, without factors, as a function of estimate minus null."""
        return t_statistics(self.scores, layout, contrast, draws)


Refit = Callable[[Sample], Fit]


def line_up(values: Floats, keys: Sequence[Key], wanted: Sequence[Key]) -> Floats:
    """Reorder the values of a refit for the full fit's keys. NaN marks those that were lost."""
    found = dict(zip(keys, values, strict=True))
    return np.array([found.get(key, np.nan) for key in wanted])
