"""Runs, models and states on disk, in today's format and in older ones."""
