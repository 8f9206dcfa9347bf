"""What stands in for each row's effect, which nobody observes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skdid._data.columns import Column, values_or_codes
from skdid._data.sample import Sample
from skdid._linalg.groups import weighted
from skdid._utils.messages import listing
from skdid._utils.typing import Floats, Ints
from skdid.exceptions import ParameterError


@dataclass(frozen=True, eq=False)
class PseudoOutcomes:
    """A value for each row, whose weighted mean at any covariates is the effect there."""

    sample: Sample
    names: tuple[str, ...]
    #: A row for each effect. `slopes` holds their derivatives in the outcome.
    values: Floats
    slopes: Floats
    #: What the models leave of each outcome.
    errors: Floats
    #: Multiplies the sample's weights.
    emphasis: Floats | None = None

    @property
    def weights(self) -> Floats | None:
        """They have the mean one, so that a learner's penalty does not depend on any units."""
        weights = self.sample.weights
        if self.emphasis is not None:
            weights = weighted(self.emphasis, weights)
        return None if weights is None else weights / weights.mean()

    def take(self, rows: Ints) -> PseudoOutcomes:
        return replace(
            self,
            sample=self.sample.take(rows),
            values=self.values[:, rows],
            slopes=self.slopes[:, rows],
            errors=self.errors[rows],
            emphasis=None if self.emphasis is None else self.emphasis[rows],
        )

    def combined(self, contrast: dict[str, float]) -> PseudoOutcomes:
        """Make one effect out of all, with these weights by name."""
        weights = np.array([[contrast[name] for name in self.names]])
        values = weights @ self.values
        return replace(self, names=("effect",), values=values, slopes=weights @ self.slopes)

    def refuse_varying_within_effects(self, columns: Sequence[Column], mend: str) -> None:
        """Absorbing mixes the effects of a group's rows, so it blurs how they differ."""
        if not self.sample.has("absorb"):
            return
        lead = max(self.sample.factors("absorb"), key=lambda factor: factor.size)
        varying = [
            column.name for column in columns if not lead.is_constant(values_or_codes(column))
        ]
        if varying:
            raise ParameterError(
                f"{listing(varying)} varies within the absorbed effects of {lead.name!r}, which "
                f"would shrink its part in the effect. {mend}"
            )
