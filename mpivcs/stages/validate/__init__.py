"""Estimates the error on unseen rows and, for the goal `predict`, makes the fit for those."""
