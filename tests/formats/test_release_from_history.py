"""Each release itself, from git's history, stops within a pass over a file. This code resumes.

A checkpoint knows a file by its path and time, so none of these could be kept in the repository.
"""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.launch import run_mpivcs, run_python
from tests.matrices import fast_decay, slow_decay, with_spectrum, write_hdf5

pytestmark = pytest.mark.thorough

ROOT = Path(__file__).parents[2]
# By the version of their checkpoints.
RELEASES = {
    1: "59449830294562f6922f7dbfaddfd4e992ffb225",
    2: "ce47562c2465f9aa6cb25b5ec16fd65e0f5e54bb",
}
SHAPE = 300, 6000
BY_ROW, BY_COLUMNS = (1, 6000), (300, 50)


def unpacked(commit, tmp_path_factory):
    """The keywords that make a launch use a release."""
    git = ["git", "-C", ROOT]
    lookup = [*git, "cat-file", "-e", commit]
    if not shutil.which("git") or subprocess.run(lookup, capture_output=True).returncode:
        pytest.skip("the history lacks the release")
    folder = tmp_path_factory.mktemp("release")
    archive = subprocess.run([*git, "archive", commit], capture_output=True, check=True).stdout
    subprocess.run(["tar", "-xf", "-", "-C", folder], input=archive, check=True)
    launch = {"cwd": folder, "env": {"PYTHONPATH": str(folder)}, "timeout": 60}
    found = run_python("-c", "import mpivcs; print(mpivcs.__file__)", **launch).stdout
    assert Path(found.strip()).is_relative_to(folder)
    return launch


@pytest.fixture(scope="module")
def releases(tmp_path_factory):
    return {version: unpacked(commit, tmp_path_factory) for version, commit in RELEASES.items()}


def slow():
    return slow_decay(*SHAPE)


def slow_and_wide():
    return slow_decay(300, 18000)


def fast():
    return fast_decay(300, 18000)


def large_enough_to_sample():
    return slow_decay(2400, 3000).astype(np.float32)


def tall():
    """Version 2 made AᴴA of such a matrix."""
    return slow_decay(40000, 320).astype(np.float32)


def too_fine_for_single():
    """Above 4 million values, below which float32 data is computed in double anyway."""
    return with_spectrum(300, 14400, 10.0 ** (-np.arange(200) / 2), dtype=np.float32)


# The data, its chunks, the command, the step that is stopped, the key of the stopped pass, and
# a memory too small to hold the data.
VERSION_1 = [
    (slow, BY_ROW, "select -r 8 --center", "survey", "survey along axis 0", "16M"),
    (slow, BY_ROW, "cur -r 8", "fit", "fit.* along axis 0", "16M"),
    (slow, BY_ROW, "select -r 8 --transpose", "sketch", "projection.* along axis 1", "16M"),
    (slow, BY_COLUMNS, "cur -r 8 --transpose --center", "fit", "fit.* along axis 0", "16M"),
    (
        too_fine_for_single,
        BY_COLUMNS,
        "select -r 12",
        "sketch",
        "in float64/.* along axis 1",
        "22M",
    ),
    (fast, (1, 18000), "select -r 25", "sketch", "explicit projection/.* axis 0", "40M"),
    (
        slow_and_wide,
        (1, 18000),
        "select --max-error 0.3",
        "fit",
        "trial of .*/fit.* along axis 0",
        "49M",
    ),
    (slow, BY_ROW, "select -r 8 --preset paper", "sketch", "gamma 0/product along axis 0", "16M"),
    (
        slow,
        (300, 10),  # The release did not count the rest of the chosen columns' chunks as read.
        "select -r 8 --preset best --sketch-size 40",
        "sketch",
        "subspace/product",
        "16M",
    ),
]
VERSION_2 = [
    (large_enough_to_sample, (1, 3000), "select -r 8 --center", "survey", "survey", "40M"),
    (large_enough_to_sample, (1, 3000), "select -r 8 --center", "sketch", "projection", "40M"),
    (large_enough_to_sample, (1, 3000), "cur -r 8 --center", "fit", "fit r=8", "40M"),
    (large_enough_to_sample, (2400, 50), "select -r 8 --goal predict", "fit", "fit r=8", "40M"),
    (large_enough_to_sample, (1, 3000), "select --max-error 0.2", "fit", "fit r=", "44M"),
    (tall, (100, 320), "select -r 8", "survey", "survey", "30M"),
    (tall, (100, 320), "select -r 8", "sketch", "gram", "30M"),
]
CASES = [(1, *case) for case in VERSION_1] + [(2, *case) for case in VERSION_2]


@pytest.mark.parametrize(
    ("version", "make", "chunks", "command", "step", "stopped_pass", "memory"), CASES
)
def test_a_release_stops_and_this_code_resumes(
    releases, tmp_path, version, make, chunks, command, step, stopped_pass, memory
):
    release = releases[version]
    A, saved = make(), tmp_path / "saved"
    data = write_hdf5(tmp_path / "A.h5", A, chunks=chunks)
    arguments = [*command.split(), data, "--checkpoint", saved, "--json"]
    arguments += ["--memory", memory, "-o"]
    inject = [Path(release["cwd"], "tests/core/inject.py"), "SIGUSR1", step, 0, 2]
    run_python(*inject, *arguments, tmp_path / "none.nc", ranks=2, status=75, **release)
    manifest = json.loads((max(saved.iterdir()) / "manifest.json").read_text())
    assert manifest["format_version"] == version and re.search(stopped_pass, manifest["key"])

    shutil.copytree(saved, tmp_path / "copy")
    theirs = json.loads(run_mpivcs(*arguments, tmp_path / "old.nc", ranks=2, **release).stdout)
    shutil.rmtree(saved)
    (tmp_path / "copy").rename(saved)
    ours = json.loads(run_mpivcs(*arguments, tmp_path / "new.nc", ranks=2).stdout)
    assert ours["passes"] <= theirs["passes"], "finished work was done again"
    assert ours["relative_error"] <= 1.02 * theirs["relative_error"] or ours["r"] < theirs["r"]
