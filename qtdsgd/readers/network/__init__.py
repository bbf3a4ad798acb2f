"""Readers of graphs, link costs, speeds and availability."""
