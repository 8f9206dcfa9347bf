"""From covariates, products and formulas to the columns of a regression."""
