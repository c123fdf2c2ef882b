"""Checkpoints that release 0.1.0 (commit 5944983) left within a pass, and results of 3 ranks.

They are never regenerated: a failure here asks for a migration.

Each `stopped/NAME.tar.xz` is a checkpoint directory, packed because most of it is zeros and whole
numbers. Each rank passed `CountedBlock(matrix(shape), ...)` with the least `memory` that the
release accepted, and rank 0 sent itself SIGUSR1 from within one of its reads. Blocks on several
ranks are always read by columns, so the cases that are read by rows come from one process.
`NAME.json` has the call, the `key` of the stopped pass, the part of it that is `done`, the whole
passes that come after it, and what the release returned on resuming.

The files in `three-ranks` are from `mpiexec -n 3 mpivcs select` and `cur` on `sea_temperatures()`,
with `-r 4 --center --weights area --missing fill`. The input's path was cut to its name.
"""

import csv
import json
import sys
import tarfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mpivcs
from mpivcs.options.presets import PRESETS
from tests.launch import run_python
from tests.literal import true_error

ROOT = Path(__file__).parents[2]
STOPPED = Path(__file__).with_name("version-1") / "stopped"
THREE_RANKS = STOPPED.with_name("three-ranks")
CASES = [
    "wide-survey",
    "wide-sketch",
    "wide-fit",
    "tall-survey",
    "tall-sketch",
    "tall-fit",
    "wide-sketch-by-rows",
    "tall-fit-by-rows",
    "default-survey",
    "default-sketch",
    "max-error",
    "cur",
    "paper",
    "best",
]


def whole_numbers(m, n, salt):
    """-1, 0 and 1 from a hash of the position, which no release of NumPy can change."""
    words = np.arange(m * n, dtype=np.uint64) + np.uint64(salt << 32)
    for _ in range(3):
        words = (words ^ (words >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
    return (words >> np.uint64(40)).astype(int).reshape(m, n) % 3 - 1


def matrix(shape):
    """Four patterns and noise, the same to the bit everywhere. Column 5 is missing.

    Four columns hold one pattern each and no noise, so that any good search ends at the same error.
    """
    m, n = shape
    patterns = whole_numbers(m, 4, 1) * [3, 2, 2, 1]
    A = patterns @ whole_numbers(4, n, 2) + whole_numbers(m, n, 3) + np.arange(n) % 2
    A[:, n // 5 * np.arange(1, 5)] = 4 * patterns
    return np.where(np.arange(n) == 5, np.nan, A)


class CountedBlock:
    """A rank's columns, as a lazy array that counts the values that are read from it."""

    def __init__(self, A, by_rows, comm=None):
        self.values = np.array_split(A, comm.size, axis=1)[comm.rank] if comm else A
        self.shape, self.dtype, self.count = self.values.shape, A.dtype, 0
        # A pass can only go on along the side that it began on, and the chunks decide that.
        self.chunks = (1, self.shape[1]) if by_rows else (self.shape[0], 1)

    def __getitem__(self, where):
        self.count += self.values[where].size
        return self.values[where]


def unpack(name, folder):
    """Put the checkpoint into the folder, and return what its JSON file says."""
    with tarfile.open(STOPPED / f"{name}.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # Python 3.11.4 has it.
        archive.extractall(folder)
    return json.loads((STOPPED / f"{name}.json").read_text())


def resume(case, folder, comm=None):
    """The result, and how often the matrix was read.

    The run gets the least memory that it accepts, since one that holds the matrix resumes no pass.
    """
    A, call = matrix(case["shape"]), getattr(mpivcs, case["function"])
    for memory in np.geomspace(1e5, 1e8, 300).astype(int):
        block = CountedBlock(A, case["by_rows"], comm)
        try:
            result = call(block, comm=comm, checkpoint=folder, memory=memory, **case["options"])
        except mpivcs.InputError as error:
            refusal = error
        else:
            return result, (comm.allreduce(block.count) if comm else block.count) / A.size
    raise refusal


def assert_true_to(A, result):
    """`A` is the prepared matrix, without its dropped rows."""
    np.testing.assert_allclose(result.C, A[:, result.columns], atol=1e-9)
    coefficients = np.linalg.lstsq(result.C, A)[0]
    np.testing.assert_allclose(result.coefficients, coefficients, atol=1e-9)
    residuals = np.linalg.norm(A - result.C @ coefficients, axis=0)
    np.testing.assert_allclose(result.column_errors, residuals, atol=1e-4)
    error = true_error(A, result.columns)
    if isinstance(result, mpivcs.CUR):
        assert result.column_error == pytest.approx(error)
        rows = result.rows - np.searchsorted(result.dropped_rows, result.rows)
        np.testing.assert_allclose(result.R, A[rows], atol=1e-9)
        error = np.linalg.norm(A - result.C @ result.U @ result.R) / np.linalg.norm(A)
    assert result.relative_error == pytest.approx(error)


def assert_resumed(case, result, reads):
    A, release = matrix(case["shape"]), case["release"]
    assert_true_to(np.nan_to_num(A - A.mean(axis=0) * case["options"]["center"]), result)
    assert result.relative_error <= 1.02 * release["relative_error"]
    # This one rests on the sketch alone, so it shows a sketch that was put together wrongly.
    assert result.svd_error_estimate == pytest.approx(release["svd_error_estimate"], rel=0.02)
    if case["holds_refined_columns"]:
        assert result.columns.tolist() == release["columns"]

    # The checksum takes one read. The last pass fetches the columns before and after refinement.
    fetched = 2 * len(result.columns) / case["shape"][1]
    left = 1 - case["done"] + case["later_passes"]
    assert reads <= 1 + left + fetched + 0.01, "finished work was done again"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CASES)
def test_a_stopped_pass_goes_on_in_one_process(name, tmp_path):
    case = unpack(name, tmp_path)
    assert_resumed(case, *resume(case, tmp_path))


@pytest.mark.parametrize("name", ["default-survey", "default-sketch", "best", "paper"])
def test_retuning_a_preset_strands_no_checkpoint(name, tmp_path, monkeypatch):
    for preset, numbers in list(PRESETS.items()):
        larger = numbers.smallest_sketch + 7
        retuned = replace(numbers, smallest_sketch=larger, sketch_extra=33, subsample_per_row=3)
        monkeypatch.setitem(PRESETS, preset, retuned)
    case = unpack(name, tmp_path)
    assert_resumed(case, *resume(case, tmp_path))


@pytest.mark.parametrize(
    ("ranks", "names"),
    [(2, ["wide-survey", "tall-sketch", "cur"]), (3, ["wide-sketch", "tall-fit", "best"])],
)
@pytest.mark.thorough
def test_a_stopped_pass_goes_on_on_other_ranks(ranks, names, tmp_path):
    cases = {name: unpack(name, tmp_path / name) for name in names}
    run_python("-m", "mpi4py", "-m", __name__, tmp_path, *names, ranks=ranks, cwd=ROOT, timeout=60)
    for name, case in cases.items():
        result = mpivcs.load(tmp_path / f"{name}.nc")
        assert result.n_ranks == ranks != case["ranks"]
        assert_resumed(case, result, float((tmp_path / f"{name}.reads").read_text()))


def resume_on_all_ranks(folder, names):
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    for name in names:
        case = json.loads((STOPPED / f"{name}.json").read_text())
        result, reads = resume(case, folder / name, comm)
        result.save(folder / f"{name}.nc", comm=comm)
        if comm.rank == 0:
            (folder / f"{name}.reads").write_text(str(reads))


DAYS = np.arange("2020-02-20", "2020-03-07", dtype="datetime64[D]")
LATITUDES, LONGITUDES = np.arange(-50.0, 51, 25), np.arange(0.0, 360, 60)


def sea_temperatures():
    """sst(time, lat, lon) in K, with land at column 5, a lost day and two holes."""
    A = matrix((len(DAYS), 30)) + 280
    A[3] = A[[0, 9], [1, 8]] = np.nan
    return A.reshape(-1, len(LATITUDES), len(LONGITUDES))


@pytest.mark.filterwarnings("error::mpivcs.MpivcsWarning")
@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("command", ["select", "cur"])
def test_a_result_of_three_ranks(command, saved_again, tmp_path):
    result = mpivcs.load(THREE_RANKS / f"{command}.nc")
    if saved_again:
        result.save(tmp_path / "again.nc")
        result = mpivcs.load(tmp_path / "again.nc")
    assert isinstance(result, mpivcs.CUR) == (command == "cur")
    assert (result.n_ranks, result.shape, result.block) == (3, (16, 30), slice(0, 30))
    assert result.dropped_rows.tolist() == [3]
    assert np.flatnonzero(result.labels < 0).tolist() == [5]
    gaps = {"empty_rows": 1, "empty_columns": 1, "dropped_columns": 0, "filled_values": 2}
    assert gaps.items() <= result.gaps.items()
    options = {"r": 4, "center": True, "weights": "area", "missing": "fill"}
    assert options.items() <= result.options.items()

    raw = np.ma.masked_invalid(np.delete(sea_temperatures(), 3, axis=0).reshape(15, 30))
    anomalies = (raw - raw.mean(axis=0)).filled(0)
    lat, lon = (grid.ravel() for grid in np.meshgrid(LATITUDES, LONGITUDES, indexing="ij"))
    np.testing.assert_allclose(result.weights / result.weights.max(), np.cos(np.radians(lat)))
    A = anomalies * result.weights**0.5
    assert_true_to(A, result)

    filled = anomalies + raw.mean(axis=0).filled(np.nan)
    fields = result.reconstruct(filled[:, result.columns])
    assert fields.shape == (15, 5, 6) and np.isnan(fields[:, 0, 5]).all()
    left = np.nansum((fields.reshape(15, 30) - filled) ** 2 * result.weights) ** 0.5
    assert left / np.linalg.norm(A) == pytest.approx(true_error(A, result.columns))

    dataset = result.to_xarray()
    assert dataset["labels"].dims == ("lat", "lon")
    np.testing.assert_array_equal(dataset["chosen_lat"], lat[result.columns])
    np.testing.assert_array_equal(result.coordinates["lon"], lon[result.columns])
    if command == "cur":
        np.testing.assert_array_equal(dataset["chosen_time"], DAYS[result.rows])
    result.to_csv(tmp_path / "chosen.csv")
    table = csv.DictReader((tmp_path / "chosen.csv").read_text().splitlines())
    assert [float(line["lat"]) for line in table] == lat[result.columns].tolist()


if __name__ == "__main__":
    resume_on_all_ranks(Path(sys.argv[1]), sys.argv[2:])
