"""Property tests draw the same cases on every run."""

from hypothesis import settings

settings.register_profile("mpivcs", derandomize=True, deadline=None, database=None)
settings.load_profile("mpivcs")
