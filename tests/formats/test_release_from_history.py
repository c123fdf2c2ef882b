"""The release itself, from git's history, stops within a pass over a file. This code resumes.

A checkpoint knows a file by its path and time, so none of these could be kept in the repository.
"""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.launch import run_python
from tests.matrices import fast_decay, slow_decay, with_spectrum

pytestmark = pytest.mark.thorough

ROOT = Path(__file__).parents[2]
RELEASE = "59449830294562f6922f7dbfaddfd4e992ffb225"
SHAPE = 300, 6000
BY_ROW, BY_COLUMNS = (1, 6000), (300, 50)


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """The keywords that make a launch use the release."""
    git = ["git", "-C", ROOT]
    lookup = [*git, "cat-file", "-e", RELEASE]
    if not shutil.which("git") or subprocess.run(lookup, capture_output=True).returncode:
        pytest.skip("the history lacks the release")
    folder = tmp_path_factory.mktemp("release")
    archive = subprocess.run([*git, "archive", RELEASE], capture_output=True, check=True).stdout
    subprocess.run(["tar", "-xf", "-", "-C", folder], input=archive, check=True)
    launch = {"cwd": folder, "env": {"PYTHONPATH": str(folder)}, "timeout": 60}
    found = run_python("-c", "import mpivcs; print(mpivcs.__file__)", **launch).stdout
    assert Path(found.strip()).is_relative_to(folder)
    return launch


def slow():
    return slow_decay(*SHAPE)


def fast():
    return fast_decay(*SHAPE)


def too_fine_for_single():
    """Above 4 million values, below which float32 data is computed in double anyway."""
    return with_spectrum(300, 14400, 10.0 ** (-np.arange(200) / 2), dtype=np.float32)


def with_loud_columns():
    """The sample misses some of them."""
    A = slow()
    A[:, 100::1500] = 3 * np.random.default_rng(1).standard_normal((300, 4))
    return A


# The data, its chunks, the command, the step and tick of the signal, and the pass that it stops.
CASES = {
    "survey": (slow, BY_ROW, "select -r 8 --center", "survey", 2, "survey along axis 0"),
    "cur": (slow, BY_ROW, "cur -r 8", "fit", 2, "fit.* along axis 0"),
    "transposed": (
        slow,
        BY_ROW,
        "select -r 8 --transpose",
        "sketch",
        2,
        "sample/projection.* along axis 1",
    ),
    "transposed cur": (
        slow,
        BY_COLUMNS,
        "cur -r 8 --transpose --center",
        "fit",
        2,
        "fit.* along axis 0",
    ),
    "double": (
        too_fine_for_single,
        (300, 50),
        "select -r 12",
        "sketch",
        2,
        "in float64/.* along axis 1",
    ),
    "sketch redone": (
        with_loud_columns,
        BY_COLUMNS,
        "select -r 8",
        "sketch",
        2,
        "float64/subspace/product 1/",
    ),
    "explicit": (fast, BY_ROW, "select -r 25", "sketch", 2, "explicit projection/.* axis 0"),
    "max_error": (
        slow,
        BY_COLUMNS,
        "select --max-error 0.3",
        "fit",
        2,
        "trial of .*/fit.* along axis 1",
    ),
    "paper": (
        slow,
        BY_ROW,
        "select -r 8 --preset paper",
        "sketch",
        2,
        "gamma 0/product along axis 0",
    ),
    "best": (
        slow,
        BY_COLUMNS,
        "select -r 8 --preset best --sketch-size 40 --refine 3",
        "sketch",
        2,
        "subspace/product 2/",
    ),
}
