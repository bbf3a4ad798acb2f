"""Graphs, mixing weights, the gossip product, node speeds and link costs."""
