from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.launch import run_mpivcs


@dataclass
class Problem:
    """A float64 input, for which every number of ranks must choose the same columns."""

    path: Path
    r: int

    @classmethod
    def write(cls, folder, shape, r):
        rng = np.random.default_rng(0)
        modes = rng.standard_normal((shape[0], 3 * r)) * 0.95 ** np.arange(3 * r)
        with h5py.File(folder / "input.h5", "w") as file:
            values = modes @ rng.standard_normal((3 * r, shape[1]))
            file.create_dataset("A", data=values, chunks=(1, shape[1]))
        return cls(folder / "input.h5", r)

    @property
    def arguments(self):
        return [str(self.path), "-r", str(self.r)]

    @cached_property
    def columns_of_one_process(self):
        result = self.path.with_name("one-process.nc")
        run_mpivcs("select", *self.arguments, "-o", result)
        return columns_in(result)


def columns_in(result):
    with h5py.File(result) as file:
        return file["columns"][:].tolist()


@pytest.fixture(scope="session")
def problem(tmp_path_factory):
    return Problem.write(tmp_path_factory.mktemp("problem"), (60, 901), r=12)


@pytest.fixture(scope="session")
def long_problem(tmp_path_factory):
    """Takes long enough for a signal to find it at work."""
    return Problem.write(tmp_path_factory.mktemp("long"), (400, 40000), r=50)


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    """The working directory of the test and of all that it starts."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
