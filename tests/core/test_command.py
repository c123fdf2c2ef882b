"""`select`, `cur` and `inspect`, as users run them."""

import json
import os
import pty
import subprocess
import sys

import h5py
import numpy as np
import pytest
import xarray

import mpivcs
from tests.launch import ENVIRONMENT, MPIEXEC, run_mpivcs, run_python
from tests.matrices import places, slow_decay, write_hdf5


@pytest.fixture
def data(tmp_path):
    return write_hdf5(tmp_path / "A.h5", slow_decay(30, 80))


@pytest.mark.parametrize(
    "shape",
    [(110, 2200), *(pytest.param(s, marks=pytest.mark.thorough) for s in [(2200, 110), (9, 5)])],
)
@pytest.mark.thorough
def test_seven_ranks_choose_as_one_does(tmp_path, shape):
    A, out = slow_decay(*shape), tmp_path / "out.nc"
    path = write_hdf5(tmp_path / "A.h5", A, chunks=(1, shape[1]))
    run_mpivcs("cur", path, "-r", 4, "--center", "-o", out, ranks=7)
    stored, alone = mpivcs.load(out), mpivcs.cur(A, 4, center=True)
    assert stored.n_ranks == 7
    for name in ("columns", "rows", "labels", "C", "U", "R", "coefficients", "mean", "energy"):
        np.testing.assert_allclose(getattr(stored, name), getattr(alone, name), atol=1e-9)


@pytest.mark.thorough
def test_the_same_command_twice(tmp_path):
    path = write_hdf5(tmp_path / "A.h5", slow_decay(150, 2500, dtype=np.float32))
    command = (
        "select",
        path,
        "-r",
        20,
        "-o",
        tmp_path / "out.nc",
        "--overwrite",
        "--json",
        "--quiet",
    )
    first, second = (run_mpivcs(*command, ranks=2) for _ in range(2))
    assert first.stderr == ""
    assert json.loads(first.stdout)["columns"] == json.loads(second.stdout)["columns"]


def test_log_summary_and_table(data, tmp_path):
    out, table = tmp_path / "out.nc", tmp_path / "out.csv"
    options = ["--method", "cvod", "--dims", "2,3", "--keep", "7", "--candidates", "10-29"]
    done = run_mpivcs("select", data, "-r", 5, "-o", out, "--csv", table, *options, ranks=2)
    assert "\r" not in done.stderr and done.stderr.count("partition took") == 1
    assert done.stdout.count("relative error") == 1 and "of dimensions 2 3" in done.stderr
    assert f"mpivcs plot {out} -o {tmp_path / 'out.png'}" in done.stdout
    result = mpivcs.load(out)
    assert result.columns[0] == 7 and set(result.columns[1:]) <= set(range(10, 30))
    listed = np.loadtxt(table, delimiter=",", skiprows=1)
    np.testing.assert_array_equal(listed.T, [result.columns, result.labels[result.columns]])
    assert f"{result.relative_error:.4g}" in run_mpivcs("inspect", out).stdout


def test_a_result_is_kept_by_its_places(tmp_path):
    coords = {"lat": np.arange(4.0), "lon": np.arange(5.0)}
    field = xarray.DataArray(slow_decay(9, 20).reshape(9, 4, 5), coords, ("time", "lat", "lon"))
    (old := mpivcs.select_columns(field, 2)).save(tmp_path / "old.nc")
    field[:, ::-1].rename("t").to_netcdf(tmp_path / "flipped.nc")
    run_mpivcs("select", "flipped.nc", "-r", 2, "--keep", "old.nc", "-o", "new.nc", cwd=tmp_path)
    assert places(mpivcs.load(tmp_path / "new.nc")) == places(old)


def test_the_table_cannot_replace_the_result(data, tmp_path):
    arguments = (data, "-r", 3, "-o", "o.nc", "--csv", "./o.nc", "--overwrite")
    assert "same file" in run_mpivcs("select", *arguments, cwd=tmp_path, status=2).stderr


def test_a_terminal_gets_a_bar(data, tmp_path):
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "mpivcs", "select", data, "-r", "3", "-o", tmp_path / "o.nc"]
    subprocess.run(
        [MPIEXEC, "-n", "2", *command],
        env={**os.environ, **ENVIRONMENT, "TERM": "xterm"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=terminal,
        timeout=60,
        check=True,
    )
    shown = os.read(screen, 1 << 16).decode()
    assert "\r\033[Ksketch" in shown and "took" not in shown


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-r", 31], "too large"),
        (["-r", 3, "--var", "B"], "'B'"),
        (["-r", 3, "--preset", "fsat"], "Did you mean 'fast'"),
        (["-r", 3, "--centre"], "Did you mean '--center'"),
        (["-r", 3, "--memory", "1K"], "--memory"),
    ],
)
def test_bad_input_is_one_message_and_spares_the_old_result(data, tmp_path, arguments, message):
    out = tmp_path / "out.nc"
    out.write_text("older")
    done = run_mpivcs("select", data, "-o", out, "--overwrite", *arguments, ranks=3, status=2)
    assert done.stderr.count("mpivcs: error") == 1 and message in done.stderr
    assert "Traceback" not in done.stderr
    assert out.read_text() == "older" and len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("output", ["A.h5", "nowhere/out.nc", "."])
def test_the_output_is_checked_before_any_work(data, tmp_path, output):
    done = run_mpivcs("select", data, "-r", 3, "-o", tmp_path / output, status=2)
    assert len(done.stderr.splitlines()) == 1


@pytest.mark.parametrize("shape", [(10**9, 10**9), (10**6, 10**6), (3, 10**13)])
@pytest.mark.thorough
def test_a_small_file_with_an_absurd_shape(tmp_path, shape):
    with h5py.File(tmp_path / "A.h5", "w") as file:
        file.create_dataset("A", shape, "f4", chunks=(1, 1000))[0, :5] = 1
    done = run_mpivcs(
        "select", tmp_path / "A.h5", "-r", 2, "-o", tmp_path / "o.nc", status=2, timeout=20
    )
    assert "Traceback" not in done.stderr


@pytest.mark.thorough
def test_the_refusal_names_a_rank_count_that_does(tmp_path):
    path = write_hdf5(tmp_path / "A.h5", slow_decay(20, 40000, dtype=np.float32))
    command = ("select", path, "-r", 3, "-o", tmp_path / "o.nc", "--memory", "6M")
    ranks = int(run_mpivcs(*command, status=2).stderr.split("run on ")[1].split()[0])
    run_mpivcs(*command, ranks=ranks)


def test_inspect_sizes_a_job(data, tmp_path):
    assert "30 rows" in run_mpivcs("inspect", data).stdout
    matrix = json.loads(run_mpivcs("inspect", data, "-r", 5, "--json").stdout)["matrix"]
    enough = matrix["memory_per_rank"][0]["resident"]
    assert mpivcs.select_columns(mpivcs.open_matrix(data), 5, memory=enough).passes == 1


def test_help_has_examples_and_loads_no_numpy():
    program = """
import sys
from mpivcs.cli.main import build_parser
parser = build_parser()
for name, command in parser._subparsers._group_actions[0].choices.items():
    assert f"mpivcs {name}" in command.format_help().partition("examples:")[2], name
assert "numpy" not in sys.modules and "mpi4py" not in sys.modules
"""
    run_python("-c", program)
    assert run_mpivcs("--version", ranks=2).stdout == f"mpivcs {mpivcs.__version__}\n"
