"""GMM for a residual function that the user writes."""
