"""What every other package may use: errors, limits, random streams, stacks and settings."""
