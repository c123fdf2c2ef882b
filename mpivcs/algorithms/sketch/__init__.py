"""Reduces the matrix to the few rows on which columns are chosen."""
