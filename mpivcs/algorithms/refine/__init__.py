"""Improves a choice of columns by swapping them for others."""
