"""The conditional logit and its exact likelihood."""
