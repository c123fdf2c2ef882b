"""Checkpoints that the release d6090cb left within its work on a sample, or within the last pass.

They are never regenerated: a failure here asks for a migration.

Each `version-3/stopped/NAME.tar.xz` is a checkpoint directory. One process passed
`CountedBlock(repeating(shape), by_rows=True)` with the least `memory` that the release accepted,
and sent itself SIGUSR1 halfway through a sweep. `NAME.json` has the call, the `key` of that sweep,
and what the release returned on resuming.
"""

import json
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

import mpivcs
from tests.formats.test_stopped_checkpoints import ROOT, CountedBlock, matrix
from tests.launch import run_python
from tests.literal import true_error
from tests.memory import least_memory

STOPPED = Path(__file__).with_name("version-3") / "stopped"
SAMPLED_ROWS = 1201  # One is for the mean.


def repeating(shape):
    """Large enough to be sampled. It repeats itself, so that its checkpoints pack well."""
    m, n = shape
    return matrix((61, 45))[np.ix_(np.arange(m) % 61, np.arange(n) % 45)].astype(np.float32)


def unpack(name, folder):
    with tarfile.open(STOPPED / f"{name}.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)


def case_of(name):
    return json.loads((STOPPED / f"{name}.json").read_text())


def resume(case, folder, comm=None):
    """The result, and how often the matrix was read, with too little memory to hold it."""
    A, call = repeating(case["shape"]), getattr(mpivcs, case["function"])
    options = case["options"] | {"comm": comm}
    memory = least_memory(call, CountedBlock(A, True, comm), **options)
    result = call(block := CountedBlock(A, True, comm), checkpoint=folder, memory=memory, **options)
    return result, (comm.allreduce(block.count) if comm else block.count) / A.size


def assert_resumed(case, result, reads):
    A, release = repeating(case["shape"]).astype(float), case["release"]
    A = np.nan_to_num(A - A.mean(axis=0))
    C = A[:, result.columns]
    np.testing.assert_allclose(result.C, C, atol=1e-4)
    coefficients = np.linalg.pinv(C) @ A
    np.testing.assert_allclose(result.coefficients, coefficients, atol=1e-4)
    residuals = np.linalg.norm(A - C @ coefficients, axis=0)
    rounding = 1e-4 * np.sum(A**2, axis=0).max()  # Of a subtraction in single precision.
    np.testing.assert_allclose(result.column_errors**2, residuals**2, atol=rounding)
    np.testing.assert_array_equal(result.labels >= 0, A.any(axis=0))
    error = true_error(A, result.columns)
    if isinstance(result, mpivcs.CUR):
        np.testing.assert_allclose(result.R, A[result.rows], atol=1e-4)
        error = np.linalg.norm(A - C @ result.U @ result.R) / np.linalg.norm(A)
    assert result.relative_error == pytest.approx(error, rel=1e-3)
    assert result.relative_error <= 1.02 * release["relative_error"]
    assert result.svd_error_estimate == pytest.approx(release["svd_error_estimate"], rel=0.02)

    # The checksum takes one read. The work on the sample may be done again, and then the pass.
    allowed = 2 + SAMPLED_ROWS / len(A) + 0.02
    assert reads <= max(allowed, release["reads"] + 0.02), "finished work was done again"


@pytest.mark.parametrize("name", ["wide-sketch", "wide-fit", "tall-survey", "tall-fit"])
def test_a_stopped_run_goes_on_in_one_process(name, tmp_path):
    unpack(name, tmp_path)
    assert_resumed(case_of(name), *resume(case_of(name), tmp_path))


@pytest.mark.thorough
def test_a_stopped_run_goes_on_on_other_ranks(tmp_path):
    names = ["wide-sketch", "wide-fit"]
    for name in names:
        unpack(name, tmp_path / name)
    run_python("-m", "mpi4py", "-m", __name__, tmp_path, *names, ranks=2, cwd=ROOT, timeout=60)
    for name in names:
        result = mpivcs.load(tmp_path / f"{name}.nc")
        assert result.n_ranks == 2
        assert_resumed(case_of(name), result, float((tmp_path / f"{name}.reads").read_text()))


def resume_on_all_ranks(folder, names):
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    for name in names:
        result, reads = resume(case_of(name), folder / name, comm)
        result.save(folder / f"{name}.nc", comm=comm)
        if comm.rank == 0:
            (folder / f"{name}.reads").write_text(str(reads))


if __name__ == "__main__":
    resume_on_all_ranks(Path(sys.argv[1]), sys.argv[2:])
