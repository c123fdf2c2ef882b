"""The public functions hand on every keyword of their signatures."""

import inspect

import pytest

import mpivcs
from mpivcs import api


@pytest.mark.parametrize("function", [mpivcs.select_columns, mpivcs.cur, mpivcs.partition])
def test_every_keyword_reaches_the_run_under_its_own_name(function, monkeypatch):
    monkeypatch.setattr(api, "_run", lambda command, A, comm, keywords: keywords)
    names = inspect.signature(function).parameters.keys() - {"A", "comm"}
    given = {name: object() for name in names}
    assert function(None, **given) == given
