"""Each setting of a run, and the way from a user's values to checked configs."""
