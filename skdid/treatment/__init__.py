"""Treatment effects under selection on observables."""

from skdid.treatment._conditional.learner import EffectLearner
from skdid.treatment._conditional.scores import effect_scores
from skdid.treatment._conditional.targeting import Targeting, evaluate_targeting
from skdid.treatment._doubly_robust import DoublyRobustATE
from skdid.treatment._late import DoublyRobustLATE
from skdid.treatment._partially_linear.estimator import PartiallyLinear
from skdid.treatment._projection import EffectProjection, effect_projection
from skdid.treatment._sensitivity import Sensitivity, sensitivity
from skdid.treatment._subgroups import subgroup_effects

__all__ = [
    "DoublyRobustATE",
    "DoublyRobustLATE",
    "EffectLearner",
    "EffectProjection",
    "PartiallyLinear",
    "Sensitivity",
    "Targeting",
    "effect_projection",
    "effect_scores",
    "evaluate_targeting",
    "sensitivity",
    "subgroup_effects",
]
