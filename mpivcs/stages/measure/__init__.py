"""Measures chosen columns on all of the input, and checks the sample on the way."""
