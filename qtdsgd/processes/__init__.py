"""Live runs: one MPI process for each node, which replays the same traced rule."""
