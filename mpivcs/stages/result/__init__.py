"""Turns the fit and its errors into the result that users get."""
