"""Least squares that predicts each row from the other rows, or from the other clusters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from skdid._core.regression.linear import Equation
from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import Groups, reciprocal, weighted
from skdid._linalg.hat import MAX_LEVELS, Hat
from skdid._linalg.leave_out import solve_by_cluster, two_way_leverage
from skdid._linalg.tall import cross, times
from skdid._utils.caching import cached_property
from skdid._utils.typing import Bools, Floats, Ints
from skdid.exceptions import TooLargeError
from skdid.inference._covariances.adjusted import left_out_residuals

#: A leverage this near to one is one, up to rounding.
_LEVERAGE_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Projection:
    """The projection H on some columns of an equation, and on its absorbed effects."""

    equation: Equation
    #: The columns that are not redundant, and the root of their inverse Gram matrix.
    kept: Ints
    root: Floats
    #: What is left out at once. None is single rows.
    groups: Groups | None

    @classmethod
    def of(cls, equation: Equation, columns: Ints, groups: Groups | None) -> Projection:
        solution = equation.regress(columns)
        return cls(equation, solution.kept, solution.inverse_root, groups)

    @property
    def absorber(self) -> Absorber:
        return self.equation.absorber

    @property
    def rank(self) -> int:
        return self.kept.size + self.absorber.rank

    @property
    def design(self) -> Floats:
        return self.equation.partialled.columns(self.kept)

    @cached_property
    def hat(self) -> Hat:
        """Effects that nest in the groups cannot be left out, and are taken out within each."""
        groups = self.groups

        def drops_out(factor: Groups) -> bool:
            return groups is not None and factor.nests_in(groups)

        try:
            return Hat.of(self.design, self.root, self.absorber, drops_out, most_explicit=0)
        except TooLargeError as error:
            raise TooLargeError(
                "JIVE needs the leverage of the instruments and the absorbed effects. Apart from "
                f"the one with most levels, they may have at most {MAX_LEVELS:,} levels together. "
                "Absorb coarser effects, or fit separate parts of the data, such as courts."
            ) from error

    @cached_property
    def _one_minus_leverage(self) -> Floats:
        absorber = self.absorber
        is_plain_two_way = len(absorber.factors) == len(absorber.plain) == 2
        if not is_plain_two_way:
            return 1 - self.hat.diagonal()
        lead, other = sorted(absorber.factors, key=lambda factor: -factor.size)
        of_columns = Hat(self.design, self.root, absorber.weights, (), (), ()).diagonal()
        return 1 - of_columns - two_way_leverage(lead, other, absorber.weights)

    def fits_exactly(self) -> Bools:
        """Flag the rows of leverage one, which the other rows cannot predict."""
        if self.groups is not None:
            return np.zeros(self.groups.codes.size, dtype=bool)
        return self._one_minus_leverage < _LEVERAGE_TOLERANCE

    def residuals_of_outcomes(self) -> Floats:
        """Return (I - H) times each endogenous regressor, and last times y."""
        data = self.equation.partialled
        columns = np.append(self.equation.endogenous, -1)
        basis = data.triangle[:, self.kept] @ self.root
        slopes = self.root @ basis.T @ data.triangle[:, columns]
        combinations = np.eye(data.triangle.shape[1])[:, columns]
        combinations[self.kept] -= slopes
        return data.combine(combinations)

    def residuals(self, values: Floats) -> Floats:
        """Return (I - H) times any columns, which it overwrites."""
        self.absorber.sweep(values)
        coordinates = self.root.T @ cross(self.design, values, self.absorber.weights)
        values -= times(self.design, self.root @ coordinates)
        return values

    def left_out(self, values: Floats) -> Floats:
        """Multiply each group's rows by (I - H_gg)^-1.

        That turns residuals into the errors of predictions from the other groups.
        """
        if self.groups is None:
            return weighted(values, reciprocal(self._one_minus_leverage))
        solved = solve_by_cluster(self.hat, self.groups, values)
        return left_out_residuals(self.hat, self.groups, values) if solved is None else solved

    def factors_of(self, values: Floats, groups: Groups) -> list[Any]:
        """Return blocks F(v), with a row for each group, for which F(u) F(v)' has u_g'W H v_h."""
        hat = self.hat
        scaled = weighted(values, self.absorber.weights)
        blocks = [hat.without_lead().sums(groups, scaled)]
        if hat.lead:
            blocks += [groups.table(hat.lead, scaled * entries) for entries in hat.lead_entries.T]
        return blocks
