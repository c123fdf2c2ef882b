import pytest
from hypothesis import settings

from mpivcs.run import memory

# Property tests draw the same cases on every run.
settings.register_profile("mpivcs", derandomize=True, deadline=None, database=None)
settings.load_profile("mpivcs")


@pytest.fixture(params=["as small", "as large"])
def either_size(request, monkeypatch):
    """Small float32 matrices are computed in double. This also takes them the large ones' way."""
    if request.param == "as large":
        monkeypatch.setattr(memory, "SMALL_MATRIX", 0)
