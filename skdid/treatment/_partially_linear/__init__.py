"""The partially linear model, with or without instruments."""
