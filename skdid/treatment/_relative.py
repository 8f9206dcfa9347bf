"""Effects as shares of the untreated mean."""

import numpy as np
import pandas as pd

from skdid._utils.messages import warn
from skdid.exceptions import DataWarning, IdentificationError, InferenceWarning
from skdid.inference._estimates import Estimates, inference_table

#: If the denominator lies fewer standard errors from zero, a ratio is skewed. A 95% interval from
#: the delta method then misses more often than 6%, and nearly always on one side.
_LEAST_T = 6


def relative_effects(estimates: Estimates, base: int, alpha: float) -> pd.DataFrame:
    """Divide each coefficient by the parameter at the position `base`."""
    mean = estimates.params[base]
    if not mean:
        raise IdentificationError(
            "The untreated mean is zero, so the effect is no share of it. Report the effect itself."
        )
    t = abs(mean) / estimates.stderr[base] if estimates.stderr[base] > 0 else np.inf
    if t < _LEAST_T:
        warn(
            f"The untreated mean, {mean:.3g}, lies only {t:.1f} standard errors from zero, so the "
            "interval of a share of it is unreliable. Report the effect itself.",
            InferenceWarning,
        )
    elif mean < 0:
        warn(
            f"The untreated mean is negative, {mean:.3g}, so a rise is a negative share of it.",
            DataWarning,
        )
    names = estimates.names[: estimates.n_coef]
    ratios = estimates.params[: estimates.n_coef] / mean
    gradients = [
        {name: 1 / mean, estimates.names[base]: -ratio / mean}
        for name, ratio in zip(names, ratios, strict=True)
    ]
    linear = estimates.table(gradients, 0, alpha)
    stderr, df = linear[["std_error", "df"]].to_numpy().T
    return inference_table(names, ratios, stderr, df, alpha)
