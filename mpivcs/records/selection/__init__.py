"""The record of `select`, `cur` and `evaluate`: its file, its summary and its table."""
