"""The jackknife and the bootstrap."""
