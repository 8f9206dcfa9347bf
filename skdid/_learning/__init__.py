"""The only place that clones, seeds, fits or unwraps a user's learner, Pipeline or search."""
