"""An event study whose terms are combinations of contrasts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from skdid._data.panel import Lags
from skdid._data.sample import Sample
from skdid._linalg.groups import Groups
from skdid._linalg.precision import rounding_of_changes
from skdid._utils.typing import Bools, Floats, Ints
from skdid.did._switching.contrasts import Contrast, ContrastScores
from skdid.inference._fit import Context, Fit

#: A parameter's weight on each of its contrasts.
Combination = Mapping[Contrast, float]


@dataclass(frozen=True, eq=False, kw_only=True)
class SwitchFit(Fit):
    scores: ContrastScores
    #: In the units of the time column.
    event_times: Ints
    #: The number of switches behind each coefficient.
    n_switchers: Ints
    #: The contrasts of event time 0.
    first_effect: Combination
    #: The weight of each coefficient in the overall effect, if that is a combination of them.
    overall_shares: Floats | None

    @classmethod
    def of(
        cls,
        sample: Sample,
        lags: Lags,
        terms: Mapping[int, Combination],
        overall: Combination,
        pooled_over: int | None = None,
    ) -> SwitchFit:
        """`terms` are by event time in periods. `pooled_over` ends an overall effect of its own."""
        periods = sorted(terms)
        combinations = [*(terms[period] for period in periods), overall]
        contrasts = list(dict.fromkeys(part for parts in combinations for part in parts))
        shares = np.array([[parts.get(part, 0.0) for part in contrasts] for parts in combinations])
        event_times = np.array(periods) * lags.step
        largest_residual = max(contrast.largest_residual for contrast in contrasts)
        return cls(
            sample=sample,
            names=(*(f"event_time={time}" for time in event_times), sample.name("treatment")),
            n_coef=len(periods),
            params=shares @ [contrast.value for contrast in contrasts],
            scores=ContrastScores(sample, lags, contrasts, shares),
            contexts=(*(Context() for _ in periods), Context(against=(pooled_over,))),
            headline=len(periods),
            all_of_interest=True,
            fits_exactly=bool(largest_residual <= rounding_of_changes(sample.y)),
            event_times=event_times,
            n_switchers=np.array([sum(part.n_switchers for part in terms[p]) for p in periods]),
            first_effect=terms.get(0, {}),
            overall_shares=_in_terms(overall, combinations[:-1]) if pooled_over is None else None,
        )

    def lone_terms(self, cluster: Groups | None) -> Bools:
        lone = self.scores.rest_on_one_cluster(cluster or self.scores.smallest_groups)
        return lone & (np.arange(lone.size) != self.headline)

    @property
    def mend_for_lone_terms(self) -> str:
        return "Rely on the terms that have more switchers and controls, or on the overall effect."


def _in_terms(overall: Combination, terms: Sequence[Combination]) -> Floats:
    """No two terms share a contrast, and the overall effect takes each term whole."""
    firsts = (next(iter(term.items())) for term in terms)
    return np.array([overall.get(contrast, 0.0) / share for contrast, share in firsts])
