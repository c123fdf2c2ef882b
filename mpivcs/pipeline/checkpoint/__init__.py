"""Saves the steps of a run, so that another run need not repeat them."""
