"""Whole fields, rebuilt from new readings with the record of a selection."""
