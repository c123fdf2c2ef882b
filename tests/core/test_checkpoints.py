"""Jobs that are signalled, crash or are killed, and then resume."""

import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mpivcs
from mpivcs.options.table import taken_by
from tests.launch import run_mpivcs, run_python
from tests.matrices import fast_decay, slow_decay, with_gaps, write_hdf5

INJECT = Path(__file__).with_name("inject.py")
STEPS = ["read", "survey", "sketch", "partition", "merge", "refine", "fit", "write"]
STREAMED = ["--memory", "40M", "--checkpoint-interval", "0"]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    A = with_gaps(slow_decay(500, 12000))
    return write_hdf5(tmp_path_factory.mktemp("data") / "A.h5", A, chunks=(1, 12000))


def select(data, transpose=False, r=8, **options):
    source = mpivcs.open_matrix(data, missing="fill", transpose=transpose)
    return mpivcs.select_columns(source, r, center=True, **options)


@pytest.fixture(scope="module")
def uninterrupted(data):
    return {transpose: select(data, transpose) for transpose in (False, True)}


def command(data, folder):
    options = ["-r", 8, "--center", "--missing", "fill", "--checkpoint", folder / "saved"]
    return ["select", data, *options, "-o", folder / "out.nc"]


def assert_same(result, expected):
    np.testing.assert_array_equal(result.columns, expected.columns)
    np.testing.assert_array_equal(result.labels, expected.labels)
    np.testing.assert_allclose(result.coefficients, expected.coefficients, atol=1e-9)
    assert result.relative_error == pytest.approx(expected.relative_error, rel=1e-9)


def quick_only(cases, *quick):
    return [pytest.param(*c, marks=() if c in quick else pytest.mark.thorough) for c in cases]


@pytest.mark.parametrize(
    ("fault", "rank", "step"),
    quick_only(
        itertools.product(["exception", "SIGKILL"], [0, 1], STEPS),
        ("exception", 1, "sketch"),
        ("SIGKILL", 0, "write"),
    ),
)
def test_a_fault_ends_the_job_and_the_rerun_recovers(
    data, uninterrupted, tmp_path, fault, rank, step
):
    arguments = [INJECT, fault, step, rank, 2, *command(data, tmp_path)]
    arguments += STREAMED if step in ("survey", "sketch", "fit") else []
    done = run_python(*arguments, ranks=2, status=None, timeout=20)
    assert done.returncode not in (0, 2, 75)
    assert fault == "SIGKILL" or "injected" in done.stderr
    assert not list(tmp_path.glob("*.nc"))
    assert_same(select(data, checkpoint=tmp_path / "saved", memory="80M"), uninterrupted[False])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("signals", "rank", "step", "transpose", "resuming_ranks"),
    quick_only(
        [
            ("SIGUSR1", 1, "survey", False, 3),
            ("SIGTERM", 0, "sketch", False, 2),
            ("SIGUSR1+SIGUSR1", -1, "fit", False, 3),
            ("SIGTERM+SIGUSR1", -1, "refine", False, 1),
            ("SIGUSR1", 0, "survey", True, 3),
            ("SIGTERM", 1, "fit", True, 3),
        ],
        ("SIGUSR1+SIGUSR1", -1, "fit", False, 3),
    ),
)
def test_a_signal_saves_and_stops(
    data, uninterrupted, tmp_path, signals, rank, step, transpose, resuming_ranks
):
    arguments = [*command(data, tmp_path), *["--transpose"] * transpose, "--memory"]
    done = run_python(INJECT, signals, step, rank, 2, *arguments, "40M", ranks=2, status=75)
    assert done.stderr.count("run the same command again") == 1
    assert not (tmp_path / "out.nc").exists()
    memory = f"{90 // resuming_ranks}M"
    assert "resuming" in run_mpivcs(*arguments, memory, ranks=resuming_ranks).stderr
    assert_same(mpivcs.load(tmp_path / "out.nc"), uninterrupted[transpose])


@pytest.mark.thorough
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("chunks", [(1, 6000), (300, 50)])
def test_every_pass_resumes_midway_on_other_ranks(tmp_path, chunks, transpose):
    """Stopped again and again, with explicit residuals, and still never starting a pass afresh."""
    data = write_hdf5(tmp_path / "A.h5", fast_decay(300, 6000), chunks=chunks)
    arguments = ["select", data, "-r", 25, "--preset", "fast", "-o", tmp_path / "out.nc"]
    arguments += [
        "--checkpoint",
        tmp_path / "saved",
        "--memory",
        "9M",
        *["--transpose"] * transpose,
    ]
    for step, ranks in (("sketch", 2), ("fit", 3)):
        run_python(INJECT, "SIGUSR1", step, 0, 3, *arguments, ranks=ranks, status=75)
    run_mpivcs(*arguments, ranks=2)
    result = mpivcs.load(tmp_path / "out.nc")
    assert result.passes <= 1
    expected = mpivcs.select_columns(
        mpivcs.open_matrix(data, transpose=transpose), 25, preset="fast"
    )
    np.testing.assert_array_equal(result.columns, expected.columns)
    assert result.relative_error == pytest.approx(expected.relative_error, rel=1e-6)


@pytest.fixture
def saved(tmp_path):
    """A small matrix and its finished checkpoint."""
    A = slow_decay(20, 50)
    return A, mpivcs.select_columns(A, 4, checkpoint=tmp_path)


@pytest.mark.parametrize(
    "change", [{"r": 5}, {"seed": 1}, {"center": True}, {"keep": [3]}, {"weights": np.arange(50)}]
)
def test_other_options_are_refused(saved, tmp_path, change):
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(mpivcs.InputError, match=f"another run: it differs in {next(iter(change))}"):
        mpivcs.select_columns(saved[0], **{"r": 4, **change}, checkpoint=tmp_path)
    assert sorted(tmp_path.rglob("*")) == before


def test_other_input_is_refused(saved, tmp_path):
    A = saved[0].copy()
    A[[3, 4], 7] = A[[4, 3], 7]
    with pytest.raises(mpivcs.InputError, match="differs in input"):
        mpivcs.select_columns(A, 4, checkpoint=tmp_path)
    mpivcs.select_columns(write_hdf5(tmp_path / "A.h5", A), 4, checkpoint=tmp_path / "of file")
    with pytest.raises(mpivcs.InputError, match="differs in input"):
        mpivcs.select_columns(write_hdf5(tmp_path / "A.h5", -A), 4, checkpoint=tmp_path / "of file")


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("damage", [flip_a_bit, Path.unlink, lambda path: path.write_bytes(b"")])
@pytest.mark.parametrize("file", ["manifest.json", "rank-0.bin"])
@pytest.mark.parametrize("position", [0, 3, -1])
def test_damage_is_reported_and_repaired(saved, tmp_path, position, file, damage):
    step = sorted(tmp_path.iterdir())[position]
    damage(step / file)
    with pytest.warns(mpivcs.MpivcsWarning, match=f"{step.name} is damaged"):
        assert_same(mpivcs.select_columns(saved[0], 4, checkpoint=tmp_path), saved[1])


def test_a_finished_checkpoint_reads_nothing(data, uninterrupted, tmp_path):
    assert select(data, checkpoint=tmp_path, memory="80M").passes == 3
    again = select(data, checkpoint=tmp_path, memory="80M")
    assert again.passes == 0
    assert_same(again, uninterrupted[False])


@pytest.mark.parametrize(
    "options",
    [{"max_error": 0.12}, {"r": 5, "preset": "paper"}, {"r": 5, "preset": "best", "refine": 2}],
    ids=str,
)
@pytest.mark.thorough
def test_any_prefix_of_a_checkpoint_resumes(tmp_path, options):
    A = slow_decay(300, 320)
    expected = mpivcs.cur(A, checkpoint=tmp_path, **options)
    steps = sorted(tmp_path.iterdir())
    keys = [json.loads((step / "manifest.json").read_text())["key"] for step in steps]
    assert len(set(keys)) == len(keys)
    for kept in (len(steps) - 1, len(steps) // 2, 3):
        for step in sorted(tmp_path.iterdir())[kept:]:
            shutil.rmtree(step)
        assert_same(mpivcs.cur(A, checkpoint=tmp_path, **options), expected)


@pytest.mark.thorough
def test_a_full_disk_gives_a_message_and_keeps_the_checkpoint(data, uninterrupted, tmp_path):
    run_python(INJECT, "SIGUSR1", "refine", 0, 1, *command(data, tmp_path), status=75)
    before = sorted(tmp_path.rglob("*"))
    limited = (
        "import resource, sys; from mpivcs.cli.main import main; from mpi4py import MPI;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000)); sys.exit(main())"
    )
    done = run_python("-c", limited, *command(data, tmp_path), ranks=2, status=2)
    assert "Could not save progress" in done.stderr and done.stderr.count("mpivcs: error") == 1
    assert set(before) <= set(tmp_path.rglob("*")) and not list(tmp_path.glob("*.nc*"))
    assert_same(select(data, checkpoint=tmp_path / "saved"), uninterrupted[False])


@pytest.mark.parametrize("function", [mpivcs.select_columns, mpivcs.evaluate])
def test_other_positions_make_another_run(tmp_path, function):
    def run(latitudes):
        coords = {"lat": ("station", latitudes), "lon": ("station", np.arange(30.0))}
        field = xr.DataArray(slow_decay(40, 30), coords, ("time", "station"))
        if function is mpivcs.evaluate:
            return function(field, [3, 9], checkpoint=tmp_path)
        return function(field, 8, goal="predict", checkpoint=tmp_path)

    latitudes = np.linspace(48, 54, 30)
    np.testing.assert_array_equal(run(latitudes).columns, run(latitudes).columns)
    with pytest.raises(mpivcs.InputError, match="it differs in positions"):
        run(np.roll(latitudes, 7))


def test_only_options_that_change_the_numbers_make_another_run(tmp_path):
    A = slow_decay(40, 30)
    mpivcs.select_columns(A, 4, checkpoint=tmp_path)
    identity = json.loads(next(tmp_path.glob("*/manifest.json")).read_text())["identity"]
    left_out = {"sparse", "memory", "checkpoint", "checkpoint_interval", "io"}
    assert taken_by("select").keys() - identity.keys() == left_out
