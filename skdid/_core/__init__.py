"""The base classes, and the fits that several families of estimators share."""
