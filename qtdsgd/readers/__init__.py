"""Every user's file, from its bytes to a table, a graph or a data set."""
