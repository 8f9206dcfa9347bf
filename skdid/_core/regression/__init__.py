"""Linear equations on a `Sample`, which several families of estimators solve."""
