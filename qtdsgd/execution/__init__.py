"""Devices, memory, chunks of runs, checkpoints and signals."""
