"""The tolerances by which an effect or a counterfactual is found not to be identified."""

#: Random effects of order one are recovered better than this wherever the data determines them.
LEAK = 1e-7
#: A collinearity among covariates counts as broken where it fails by this many times its rounding.
NOISE_MARGIN = 100
