"""The simulated clock: speeds, failures, event order and link costs. NumPy alone, no JAX."""
