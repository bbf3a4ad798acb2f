"""A config made into parts, a run's identity, and which runs share a compilation."""
