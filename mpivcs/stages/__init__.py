"""The stages of a run. Each takes frozen values and returns others, and none imports another."""
