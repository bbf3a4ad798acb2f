"""Figures, tables and the page that present a comparison."""
