"""Which runs race each other, and who wins: scenarios, targets and statistics."""
