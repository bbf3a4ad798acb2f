"""The compiled round, event and evaluation."""
