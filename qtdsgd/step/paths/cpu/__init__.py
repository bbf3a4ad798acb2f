"""The step for a CPU: work that fits its caches, in the layouts that XLA is fast in."""
