"""The least memory that a run asks for: no more than in a release, and yet enough."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray

import mpivcs
from mpivcs.cli.main import main
from mpivcs.runtime.resources import parse_size
from tests.core.random_jobs import random_job, smooth_field
from tests.memory import least_memory, peak_memory


def daily(values):
    time = pd.date_range("1950", periods=len(values))
    return xarray.DataArray(values, {"time": time}, ("time", "x"), name="t")


def constant(m, n):
    return daily(np.broadcast_to(np.float32(1), (m, n)))


@pytest.mark.parametrize(
    ("function", "A", "options", "earlier_mib"),
    [
        (mpivcs.select_columns, constant(3000, 60000), {"anomaly": "dayofyear"}, 762),
        (mpivcs.select_columns, constant(3000, 60000), {"candidates": range(9000)}, 92),
        (mpivcs.select_columns, constant(200, 3000), {"goal": "predict"}, 17),
        (mpivcs.cur, scipy.sparse.eye_array(400, 60000, format="csr"), {}, 160),
    ],
    ids=["dayofyear", "candidates", "short record", "sparse"],
)
def test_a_budget_that_a_release_accepted_is_still_enough(function, A, options, earlier_mib):
    """`earlier_mib` is what the release ce47562 asked for. `keep` is checked after the memory."""
    with pytest.raises(mpivcs.InputError, match="keep"):
        function(A, 30, memory=earlier_mib * 2**20, keep=[10**6], **options)


@pytest.mark.parametrize(
    ("shape", "options"),
    [((2400, 12000), {"anomaly": "dayofyear"}), ((400, 60000), {"candidates": range(1, 9000)})],
    ids=["dayofyear", "candidates"],
)
@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.thorough
def test_the_least_memory_is_enough(shape, options):
    values = np.random.default_rng(0).standard_normal(shape, np.float32)
    values[:, 0] = np.nan  # As land is in a field of the sea.
    A = daily(values)
    least = least_memory(mpivcs.select_columns, A, 30, **options)
    assert peak_memory(lambda: mpivcs.select_columns(A, 30, memory=least, **options)) < least


def at_the_memory_asked_for(run):
    """The peak of `run(memory)` and that memory, once it has followed the refusals' advice."""
    memory = 1024
    for _ in range(3):  # What the gaps or a row of new data need is known only later.
        try:
            return peak_memory(partial(run, memory)), memory
        except mpivcs.InputError as refusal:
            asked = re.search(r"(?:needs|takes) (\S+) (?:of memory )?on each", str(refusal))
            assert asked and parse_size(asked[1]) > memory, refusal
            memory = parse_size(asked[1])
    pytest.fail("The advice does not end.")


@pytest.fixture(scope="module")
def late_imports():
    """They would count towards the first peak."""
    field = smooth_field(np.random.default_rng(0), (40, 6, 6), "u", "f4")
    mpivcs.select_columns(field, 5, goal="predict", min_distance="30km")
    mpivcs.select_columns(field, 9, goal="predict", neighbours=4, sparse=True)
    mpivcs.partition(field, n_sets=2, dims=2)


def seeds(quick, thorough):
    return [*quick, *(pytest.param(seed, marks=pytest.mark.thorough) for seed in thorough)]


@pytest.mark.filterwarnings("ignore::mpivcs.MpivcsWarning")
@pytest.mark.parametrize("seed", seeds(range(304, 308), range(308, 324)))
def test_a_random_job_stays_within_the_memory_that_it_asks_for(seed, tmp_path, late_imports):
    job = random_job(seed)
    job.field.to_netcdf(tmp_path / "field.nc")
    peak, memory = at_the_memory_asked_for(partial(job.run, tmp_path / "field.nc"))
    assert peak <= memory, job


@pytest.mark.filterwarnings("ignore::mpivcs.MpivcsWarning")
@pytest.mark.parametrize("command", ["reconstruct", "verify"])
@pytest.mark.parametrize("seed", seeds([48], [68, 72]))
def test_new_data_stays_within_the_memory_that_it_asks_for(command, seed, tmp_path, capsys):
    job = random_job(seed)
    paths = [str(tmp_path / name) for name in ("result.nc", "new.nc", "field.nc", "out.nc")]
    job.field.isel(time=slice(40)).to_netcdf(paths[1])
    job.field.to_netcdf(paths[2])
    job.run(paths[2], None).save(paths[0])

    def run(memory):
        if main([command, *paths[:2], "-o", paths[3], "--overwrite", f"--memory={memory}"]):
            raise mpivcs.InputError(capsys.readouterr().err)

    run("1G")  # For its late imports.
    peak, memory = at_the_memory_asked_for(run)
    assert peak <= memory, job


def test_the_memory_grows_no_faster_than_the_indices():
    A = np.random.default_rng(0).standard_normal((100, 5000), np.float32)

    def peak_with(count):
        index = {f"i{k}": np.arange(5000) // 50 == k for k in range(count)}
        return peak_memory(lambda: mpivcs.select_columns(A, 5, preset="fast", index=index))

    assert peak_with(100) < 2.5 * peak_with(20)


def test_the_memory_of_a_partition_is_not_members_times_sets():
    A = np.random.default_rng(0).standard_normal((20_000, 20), np.float32)
    options = {"of": "rows", "dims": 3, "init": "random", "restarts": 1, "max_iter": 2}
    peak = peak_memory(lambda: mpivcs.partition(A, n_sets=200, **options))
    assert peak < len(A) * 200 * 8


def test_a_budget_without_room_for_validation_is_accepted_and_the_log_says_so(tmp_path, capsys):
    np.save(tmp_path / "A.npy", np.random.default_rng(0).standard_normal((200, 500)))
    paths = [str(tmp_path / "A.npy"), "-o", str(tmp_path / "out.nc")]
    assert not main(["select", *paths, "-r", "3", "--goal=predict", "--memory=8M"])
    assert re.search(r"may go beyond the 8M per rank; \d+M would", capsys.readouterr().err)
