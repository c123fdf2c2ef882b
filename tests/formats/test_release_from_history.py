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

import mpivcs
from tests.launch import run_mpivcs, run_python
from tests.matrices import fast_decay, slow_decay, waves, with_spectrum, write_hdf5
from tests.memory import least_memory
from tests.reads import COUNTS, bytes_in, reads_so_far

pytestmark = pytest.mark.thorough

ROOT = Path(__file__).parents[2]
# By the version of their checkpoints.
RELEASES = {
    1: "59449830294562f6922f7dbfaddfd4e992ffb225",
    2: "ce47562c2465f9aa6cb25b5ec16fd65e0f5e54bb",
    3: "d6090cb2709109bcdb205604e2aa98384bd21693",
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


def stop(release, step, arguments, saved):
    """Returns the manifest of the last step that the release has saved."""
    # After the last pass a run no longer stops when asked, so there it is killed.
    fault, status = ("SIGKILL", None) if step == "validate" else ("SIGUSR1", 75)
    inject = [Path(release["cwd"], "tests/core/inject.py"), fault, step, 0, 2]
    run_python(*inject, *arguments, saved.with_name("none.nc"), ranks=2, status=status, **release)
    assert not saved.with_name("none.nc").exists()
    return json.loads((max(saved.iterdir()) / "manifest.json").read_text())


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
    manifest = stop(release, step, arguments, saved)
    assert manifest["format_version"] == version and re.search(stopped_pass, manifest["key"])

    shutil.copytree(saved, tmp_path / "copy")
    theirs = json.loads(run_mpivcs(*arguments, tmp_path / "old.nc", ranks=2, **release).stdout)
    shutil.rmtree(saved)
    (tmp_path / "copy").rename(saved)
    ours = json.loads(run_mpivcs(*arguments, tmp_path / "new.nc", ranks=2).stdout)
    assert ours["passes"] <= theirs["passes"], "finished work was done again"
    assert ours["relative_error"] <= 1.02 * theirs["relative_error"] or ours["r"] < theirs["r"]


# Version 3 chose on a sample of the rows. The shape, and a memory too small to hold the data.
SAMPLED = {"wide": ((2400, 20480), "64M"), "tall": ((19200, 512), "30M")}
CENTRED, SEARCH = {"r": 8, "center": True}, {"max_error": 0.6, "center": True}
WITHIN_THE_PASS, AFTER_THE_PASS = r"^sample.* checked/.* along axis", r"^sample.* checked$"
# The data, the command, its options, the step that is stopped, and the last key that was saved.
VERSION_3 = [
    ("wide", "select", CENTRED, "survey", r"^sample.* survey/survey along axis"),
    ("wide", "select", CENTRED, "sketch", r"^sample.* sketch r=8 .* along axis"),
    ("wide", "select", CENTRED, "fit", WITHIN_THE_PASS),
    ("wide", "select", CENTRED | {"goal": "predict"}, "validate", AFTER_THE_PASS),
    # With so many columns, the pass did not measure the merged ones too.
    ("wide", "select", {"r": 42}, "validate", r"^sample.* fit r=42 checked$"),
    ("wide", "cur", CENTRED, "fit", WITHIN_THE_PASS),
    # A search wanted so many rows that it took them all.
    ("wide", "select", SEARCH, "fit", r"^fit r=.* along axis"),
    ("tall", "select", CENTRED, "sketch", r"^sample.* sketch r=8 "),
    ("tall", "select", SEARCH, "fit", WITHIN_THE_PASS),
    ("tall", "select", SEARCH, "validate", r"^sample.* merge r="),
    ("tall", "cur", CENTRED, "validate", r"^sample.* fetch rows"),
]


@pytest.fixture(scope="module")
def sampled_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sampled")
    found = {}
    for name, (shape, _) in SAMPLED.items():
        A = waves(*shape, dtype=np.float32)
        A += 0.2
        found[name] = A, write_hdf5(folder / f"{name}.h5", A, chunks=(1, shape[1]))
    yield found
    shutil.rmtree(folder)


def as_flags(options):
    for name, value in options.items():
        yield "-r" if name == "r" else f"--{name.replace('_', '-')}"
        if value is not True:
            yield value


def column_errors(A, columns):
    """By subtraction, which is quick, and leaves enough digits of errors as large as these."""
    explained = np.linalg.qr(A[:, columns])[0].T @ A
    energies = np.einsum("ij,ij->j", A, A)
    return np.sqrt(np.maximum(energies - np.sum(explained**2, axis=0), 0) / energies.sum())


@pytest.mark.skipif(not COUNTS.exists(), reason="the kernel counts no reads")
@pytest.mark.parametrize(("name", "command", "options", "step", "last_key"), VERSION_3)
def test_a_release_stops_after_a_sample_and_this_code_resumes(
    releases, sampled_files, tmp_path, name, command, options, step, last_key
):
    (A, data), (shape, memory) = sampled_files[name], SAMPLED[name]
    saved = tmp_path / "saved"
    arguments = [command, data, *as_flags(options), "--checkpoint", saved, "--memory", memory]
    manifest = stop(releases[3], step, [*arguments, "-o"], saved)
    assert manifest["format_version"] == 3 and re.search(last_key, manifest["key"])
    sizes = manifest["plan"]["sizes"]
    sampled = max(size for name, size in sizes.items() if name.startswith("rows r="))
    share = sampled / len(A) if sampled < len(A) else 0

    function = {"select": mpivcs.select_columns, "cur": mpivcs.cur}[command]
    memory = least_memory(function, data, **options) + int(0.6 * A.nbytes)  # Holds the sample.
    before = reads_so_far()[0] + 2 * bytes_in(saved)  # A checkpoint is verified, and then read.
    result = function(data, checkpoint=saved, memory=memory, **options)
    passes = (reads_so_far()[0] - before) / A.nbytes
    assert "read" not in result.timings, "the matrix was held in memory"
    # The sample may be read again. An unfinished pass may start again, but a finished one may not.
    assert passes < share + (step != "validate") + 0.1, "finished work was done again"

    exact = A - A.mean(axis=0) if options.get("center") else A
    np.testing.assert_allclose(result.C, exact[:, result.columns], atol=1e-4)
    errors, r = column_errors(exact, result.columns), len(result.columns)
    stated = result.column_error if command == "cur" else result.relative_error
    assert stated == pytest.approx(np.linalg.norm(errors), rel=2e-3)
    evenly_spread = np.linalg.norm(column_errors(exact, np.arange(r) * shape[1] // r))
    assert stated < min(1.03 * evenly_spread, options.get("max_error", 1))
    assert (result.labels >= 0).all()
    if command == "cur":
        np.testing.assert_allclose(result.R, exact[result.rows], atol=1e-4)
