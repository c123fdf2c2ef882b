import warnings

import pytest

from mpivcs.errors import MpivcsWarning


@pytest.fixture(autouse=True)
def unexpected_warnings_fail():
    with warnings.catch_warnings():
        warnings.simplefilter("error", MpivcsWarning)
        yield


@pytest.fixture
def path(tmp_path):
    return tmp_path / "données d'été.nc"
