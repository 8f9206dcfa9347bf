"""Type aliases."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# numpy's stubs infer a different float type for nearly every operation, so this one is left open.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]

#: A pandas, polars or pyarrow frame or column, or anything that numpy reads as an array.
Data: TypeAlias = Any
#: One column of X, or several.
Columns: TypeAlias = Hashable | Sequence[Hashable]
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None
#: From the groups, a column or a tuple of columns, to the variable or the list of variables.
Slopes: TypeAlias = Mapping[Any, Any] | None
#: A user's model for a nuisance function: anything with scikit-learn's `fit` and `predict`.
Learner: TypeAlias = Any
