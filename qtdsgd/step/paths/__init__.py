"""Faster forms of the step. They change its speed, and its results only by rounding."""
