"""Whether the absorbed effects make a fit a difference in differences."""

from __future__ import annotations

from skdid._data.columns import Factor
from skdid._data.sample import Sample
from skdid._utils.messages import warn
from skdid.exceptions import DataWarning


def warn_of_missing_effects(sample: Sample) -> None:
    """Warn if no effect holds the periods' levels, or none holds those of the treated groups."""
    unit = sample.factor("unit")
    time = sample.factor("time")
    categories = [column for column in sample.columns("covariates") if isinstance(column, Factor)]
    effects = [*sample.factors("absorb"), *categories]
    if not any(effect.nests_in(time) for effect in effects):
        _warn(time, "whatever moves all units over time")
    has_unit_effects = any(effect.nests_in(unit) for effect in effects)
    if not has_unit_effects and not any(_is_treated_together(effect, sample) for effect in effects):
        _warn(unit, "any lasting difference between the treated units and the others")


def _is_treated_together(groups: Factor, sample: Sample) -> bool:
    """Say whether each group's rows share their treatment in every period, as a cohort's do."""
    time = sample.factor("time")
    return not groups.nests_in(time) and groups.cross(time).is_constant(sample.values("treatment"))


def _warn(missing: Factor, bias: str) -> None:
    warn(
        f"absorb has no effects of {missing.name!r}, so {bias} counts as an effect of treatment. "
        f"absorb replaces the default effects of units and periods: add {missing.name!r} to it.",
        DataWarning,
    )
