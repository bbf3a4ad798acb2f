"""Storage, statistics, figures and the report. Nothing here imports JAX."""
