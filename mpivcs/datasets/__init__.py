"""Matrices for tests and benchmarks."""
