"""Jackknife and bootstrap replicates of both stages, from sums of cluster blocks."""

from dataclasses import replace
from itertools import chain

import numpy as np

from skdid._core.regression.linear import has_small_blocks
from skdid._linalg.groups import Groups, weighted
from skdid._linalg.hat import Hat
from skdid._linalg.solvers import solve_stack
from skdid._utils.typing import Floats
from skdid.did._two_stage.first_stage import FirstStage
from skdid.did._two_stage.gardner import TwoStageScores
from skdid.did._two_stage.second_stage import SecondStage
from skdid.inference._fit import Shortcut


def two_stage_shortcut(scores: TwoStageScores, cluster: Groups, params: Floats) -> Shortcut | None:
    """Reduce each cluster to the normal equations of both stages.

    Effects nested in the clusters do not depend on how often a cluster is drawn, and are swept out.
    With Q the rest of the first stage's design, a replicate moves that stage by
    d = (Q'W Q)^-1 Q'W e1, and a second stage by (X2'W X2)^-1 X2'W (e2 - Q d).
    """
    first = scores.first
    if not has_small_blocks(first.absorber, cluster, first.solution.kept.size + 1 + params.size):
        return None
    design = first.partialled.columns(first.solution.kept)
    root = first.solution.inverse_root
    hat = Hat.of(design, root, first.absorber, lambda factor: factor.nests_in(cluster))
    grams = hat.grams(cluster, first.residuals[:, None])
    p = hat.width  # The number of columns of Q.
    target = _counterfactual(hat, first)
    stage_moments = [_moments(stage, target, cluster, scores.weights) for stage in scores.seconds]
    # Each cluster's matrices are flattened into one row, so that a replicate is a sum of rows.
    parts = [grams, *stage_moments]
    widths = [part.shape[1] * part.shape[2] for part in parts]
    splits = np.cumsum(widths)[:-1]
    flat = [part.reshape(cluster.size, width) for part, width in zip(parts, widths, strict=True)]

    def solve(sums: Floats) -> Floats:
        pieces = zip(np.split(sums, splits, axis=1), parts, strict=True)
        gram, *moments = (piece.reshape(-1, *part.shape[1:]) for piece, part in pieces)
        step = solve_stack(gram[:, :p, :p], gram[:, :p, p:])
        moves = []
        for stage, moment in zip(scores.seconds, moments, strict=True):
            with_q = moment[..., :p]
            with_residuals = moment[..., p : p + 1]
            with_itself = moment[..., p + 1 :]
            # In these coordinates, the whole sample's X2'W X2 is the identity.
            root = np.linalg.cholesky(stage.bread)
            rhs = root.T @ (with_residuals - with_q @ step)
            moves.append(root @ solve_stack(root.T @ with_itself @ root, rhs))
        return params + np.concatenate(moves, axis=1)[..., 0]

    return Shortcut(np.hstack(flat), solve)


def _counterfactual(hat: Hat, first: FirstStage) -> Hat:
    """Return the same columns of Q, for the rows as they would be untreated."""
    if not first.all_rows:
        return hat
    cells = first.absorber.factors[-1]
    blank = replace(cells, codes=np.zeros_like(cells.codes))
    factors = tuple(blank if factor is cells else factor for factor in hat.factors)
    return replace(hat, design=first.counterfactual_design, factors=factors)


def _moments(stage: SecondStage, hat: Hat, cluster: Groups, weights: Floats | None) -> Floats:
    """Return X2'W [Q, e2, X2] for each cluster."""
    second_design = map(stage.fitted, np.eye(len(stage.bread)))
    columns = chain(hat.columns(), [stage.residuals], second_design)
    return np.stack([stage.sums(cluster, weighted(column, weights)) for column in columns], axis=-1)
