"""Chooses columns on a sketch."""
