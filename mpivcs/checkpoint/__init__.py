"""Saves the steps of a run, and gives them back to a run that resumes it."""
