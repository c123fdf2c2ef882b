"""A user's program, that uses all of the public interface of every release.

This file is only ever added to. If a line of it fails, a user's program has broken, and the cure
belongs in the package. It checks meaning against NumPy, and never which columns were chosen, the
wording of a message or the layout of a summary.

    python -m tests.formats.released_program library FOLDER
    python -m tests.formats.released_program commands FOLDER
    python -m tests.formats.released_program networks FOLDER
    mpiexec -n 2 python -m mpi4py -m tests.formats.released_program communicator FOLDER
"""

import contextlib
import csv
import io
import json
import os
import runpy
import signal
import sys
import warnings
from pathlib import Path
from unittest import mock

import h5py
import netCDF4
import numpy as np
import pandas
import scipy.sparse
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import mpivcs
from mpivcs import (
    CUR,
    InputError,
    Interrupted,
    MpivcsWarning,
    Selection,
    cur,
    load,
    open_matrix,
    select_columns,
)
from tests import literal
from tests.literal import true_error
from tests.matrices import clustered, slow_decay

CHOICES = {
    "preset": ["fast", "balanced", "best", "paper"],
    "method": ["cvod", "vqpca", "adapt-cvod", "adapt-vqpca", "none"],
    "selector": ["deim", "qdeim", "cpqr", "lupp", "leverage", "norm", "arp"],
    "init": ["random", "seeded"],
    "missing": ["drop", "fill", "error"],
    "io": ["auto", "independent"],  # "collective" needs files, ranks and a parallel HDF5.
}


def names(text):
    return set(text.split())


OPTIONS = names(
    "r max_error preset method n_sets dims selector sketch_size init tol rtol max_iter refine seed "
    "center weights keep candidates"
)
RUNNING = names("memory checkpoint checkpoint_interval io")
GAPS = names("empty_rows empty_columns dropped_columns filled_values")
STEPS = names("survey sketch partition merge refine fit")
VERSIONS = names("mpivcs numpy scipy h5py mpi4py")
NUMBERS = names(
    "relative_error error_is_estimate error_before_refinement error_before_refinement_is_estimate "
    "error_bound svd_error_lower_bound svd_error_estimate passes n_ranks"
)
ARRAYS = {  # With their dimensions in the result of a field.
    "columns": ("chosen",),
    "C": ("time", "chosen"),
    "coefficients": ("chosen", "flat_column"),
    "labels": ("lat", "lon"),
    "column_errors": ("lat", "lon"),
    "error_curve": ("chosen",),
    "set_dims": ("final_set",),
    "set_errors": ("final_set",),
    "energy": ("iteration",),
    "dims_history": ("iteration", "first_set"),
    "dropped_rows": ("dropped_row",),
    "mean": ("lat", "lon"),
    "weights": ("lat", "lon"),
    "row_weights": ("time",),
    "chosen_mean": ("chosen",),
    "chosen_weights": ("chosen",),
    "rows": ("chosen_row",),
    "U": ("chosen", "chosen_row"),
    "R": ("chosen_row", "flat_column"),
}

# The data: A, as a field of 12 days on a grid of 4 × 6.
A = slow_decay(12, 24) + 5
CENTRED = A - A.mean(axis=0)
FIELD = A.reshape(12, 4, 6)
DAYS, LAT, LON = np.arange(12.0), np.array([-45.0, -15, 15, 45]), np.arange(0.0, 360, 60)
LAT_OF, LON_OF = np.repeat(LAT, 6), np.tile(LON, 4)
WEIGHTS, ROW_WEIGHTS = 1.0 + np.arange(24) % 3, 1.0 + np.arange(12) % 2
LAND = np.arange(24) % 2 == 0
# Day 3 and column 5 are wholly missing, and column 8 has one hole.
GAPPY = A.copy()
GAPPY[3] = GAPPY[:, 5] = GAPPY[0, 8] = np.nan
FILLED = np.ma.masked_invalid(np.delete(GAPPY, 3, axis=0))
FILLED = np.where(FILLED.mask, FILLED.mean(axis=0).filled(0), FILLED.data)
DROPPED = FILLED * (np.arange(24) != 8)


def write_field(path, days=slice(None), extras=False):
    grid = ("time", "lat", "lon")
    variables = {"t2m": (grid, FIELD[days], {"units": "K"})}
    if extras:
        variables["gappy"] = grid, GAPPY.reshape(FIELD.shape)
        variables["people"] = grid[1:], WEIGHTS.reshape(4, 6)
        variables["trust"] = grid[:1], ROW_WEIGHTS
        variables["land"] = grid[1:], LAND.reshape(4, 6).astype("i1")
    coordinates = {
        "time": ("time", DAYS[days], {"units": "days since 2020-01-01"}),
        "lat": ("lat", LAT, {"units": "degrees_north"}),
        "lon": ("lon", LON, {"units": "degrees_east"}),
    }
    xarray.Dataset(variables, coordinates).to_netcdf(path)


def write_inputs():
    write_field("field.nc")
    write_field("many.nc", extras=True)
    write_field("part1.nc", slice(0, 5))
    write_field("part2.nc", slice(5, 12))


def close(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    assert_allclose(actual, expected, rtol=1e-6, atol=1e-6)


def has(mapping, expected):
    """Later releases may add keys."""
    assert {key: mapping[key] for key in expected} == expected, mapping


def refuses(call, *arguments, error=InputError, **keywords):
    try:
        call(*arguments, **keywords)
    except error:
        return
    raise AssertionError(f"no {error.__name__} for {arguments} and {keywords}")


@contextlib.contextmanager
def warns():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    assert any(issubclass(warning.category, MpivcsWarning) for warning in caught)


def check(result, prepared, r=None):
    """All that any result says of the prepared matrix, which lacks the dropped rows."""
    columns, own, norm = result.columns, result.block, np.linalg.norm(prepared)
    r = r or len(columns)
    assert isinstance(result, Selection) and isinstance(repr(result), str)
    assert columns.dtype.kind == "i" and len(set(columns)) == len(columns) == r
    assert result.shape == (len(prepared) + len(result.dropped_rows), prepared.shape[1])
    C = prepared[:, columns]
    coefficients = np.linalg.pinv(C) @ prepared
    close(result.C, C)
    close(result.coefficients, coefficients[:, own])
    close(
        result.column_errors / norm, np.linalg.norm(prepared - C @ coefficients, axis=0)[own] / norm
    )
    close(result.error_curve, [true_error(prepared, columns[: i + 1]) for i in range(r)])
    error = true_error(prepared, columns)
    if isinstance(result, CUR):
        R = prepared[result.rows - np.searchsorted(result.dropped_rows, result.rows)]
        assert len(set(result.rows)) == r
        close(result.R, R[:, own])
        close(result.U, coefficients @ np.linalg.pinv(R))
        close(result.column_error, error)
        close(result.relative_error, np.linalg.norm(prepared - C @ result.U @ R) / norm)
    else:
        close(result.relative_error, error)
    assert not result.error_is_estimate
    assert result.error_before_refinement_is_estimate or (
        error <= result.error_before_refinement + 1e-6
    )

    best = np.linalg.norm(np.linalg.svd(prepared).S[r:]) / norm
    assert 0 <= result.svd_error_lower_bound <= best + 1e-6
    assert abs(result.svd_error_estimate - best) <= 0.25 * best + 1e-6
    assert error <= result.error_bound + 1e-6
    close(result.error_bound, np.linalg.norm(result.set_errors))
    assert result.set_errors.shape == result.set_dims.shape
    assert result.labels.shape == result.column_errors.shape
    assert -1 <= result.labels.min() <= result.labels.max() < len(result.set_dims)
    assert result.dims_history.shape == (len(result.energy), result.options["n_sets"])

    assert result.options.keys() >= OPTIONS | {"missing"} and json.dumps(result.options)
    assert result.gaps.keys() >= GAPS and result.versions.keys() >= VERSIONS
    assert result.versions["mpivcs"] == mpivcs.__version__
    assert min(result.timings.values()) >= 0 and result.passes >= 0 and result.n_ranks >= 1
    return result


def check_csv(path, result):
    header, *lines = csv.reader(Path(path).read_text().splitlines())
    assert header == ["column", "set", "lat", "lon"]
    at = result.columns
    close(np.array(lines, float).T, [at, result.labels[at], LAT_OF[at], LON_OF[at]])


def check_header(attrs, content):
    has(attrs, {"mpivcs_content": content, "format_version": 1})
    assert mpivcs.__version__ in attrs["source"] and attrs["Conventions"].startswith("CF-")


def check_dataset(dataset, result):
    """The result of a whole field, as its file has it."""
    for name, dims in ARRAYS.items():
        if (values := getattr(result, name, None)) is None:
            assert name not in dataset.variables
        else:
            assert dataset[name].dims == dims
            close(dataset[name].values.ravel(), values.ravel())
    close(dataset["lat"], LAT)
    close(dataset["chosen_lat"], LAT_OF[result.columns])
    close(dataset["chosen_lon"], LON_OF[result.columns])
    if isinstance(result, CUR):
        assert_array_equal(dataset["chosen_time"], np.datetime64("2020-01-01") + result.rows)
        close(dataset.attrs["column_error"], result.column_error)
    for name in NUMBERS | {"shape"}:
        close(dataset.attrs[name], getattr(result, name))


def check_file(path, result):
    dataset = xarray.load_dataset(path)
    check_dataset(dataset, result)
    check_header(dataset.attrs, "cur" if isinstance(result, CUR) else "selection")
    for name in ("options", "gaps", "timings", "versions"):
        assert json.loads(dataset.attrs[name]) == getattr(result, name)
    assert json.loads(dataset.attrs["inputs"]) == list(result.description.paths)
    description = json.loads(dataset.attrs["description"])
    has(description, {"variable": "t2m", "transposed": False})
    has(description["attrs"], {"units": "K"})
    has(description["row_grid"], {"dims": ["time"], "shape": [12]})
    has(description["column_grid"], {"dims": ["lat", "lon"], "shape": [4, 6]})
    has(description["column_grid"]["coords"]["lat"], {"variable": "lat"})
    checksums = json.loads(dataset.attrs["checksums"])
    assert checksums["C"] == dataset["C"].values.ravel().view("<u4").sum() % 2**32


# The library


def the_package():
    public = (
        "CUR InputError Interrupted MpivcsWarning Selection cur load open_matrix select_columns"
    )
    assert set(mpivcs.__all__) >= names(public) | {"__version__"}
    assert isinstance(mpivcs.__version__, str)
    assert issubclass(CUR, Selection) and issubclass(MpivcsWarning, UserWarning)
    assert issubclass(InputError, ValueError) and issubclass(Interrupted, Exception)


def every_keyword(choose):
    result = check(choose(A, 4), A, 4)
    assert type(result) is (CUR if choose is cur else Selection)
    defaults = {"preset": "balanced", "method": "adapt-cvod", "seed": 0}
    has(result.options, defaults | {"r": 4, "center": False, "missing": "drop"})
    assert result.options["selector"] == "osinsky"  # Releases up to ce47562 chose by "deim".
    has(result.gaps, dict.fromkeys(GAPS, 0))
    assert result.timings.keys() >= STEPS
    assert (result.block, result.n_ranks, result.coordinates) == (slice(0, 24), 1, {})
    for name in names("mean weights row_weights chosen_mean chosen_weights"):
        assert getattr(result, name) is None
    nothing = dict.fromkeys((OPTIONS | RUNNING | {"rows", "transpose"}) - {"r"})
    for same in (choose(A, 4, None), choose(A=A, r=4, comm=None), choose(A, 4, **nothing)):
        assert_array_equal(same.columns, result.columns)
        assert same.options == result.options

    for name, values in CHOICES.items():
        for value in values:
            result = check(choose(A, 3, refine=2, **{name: value}), A, 3)
            assert name == "io" or result.options[name] == value
    for options in (
        {"n_sets": 3, "sketch_size": 10, "tol": 0.5, "rtol": 0.1, "max_iter": 2, "seed": 7},
        {"method": "cvod", "dims": [1, 3], "sketch_size": 0, "refine": 0},
    ):
        result = check(choose(A, 4, **options), A, 4)
        has(result.options, options)
        assert len(result.energy) <= result.options["max_iter"]
    assert result.set_dims.tolist() == [1, 3]
    close(result.error_before_refinement, result.error_curve[-1])
    check(choose(A, 4, io="collective"), A, 4)  # An array has no use for it.
    check(choose(A, 4, init=np.arange(24) % 2), A, 4)
    for memory in ("512M", "2G", 1 << 28):
        check(choose(A, 4, memory=memory), A, 4)
    assert check(choose(A, max_error=0.3), A).relative_error <= 0.3
    assert check(choose(A, None, max_error=0.2), A).relative_error <= 0.2

    for keep, candidates in (([1], range(0, 24, 2)), (np.arange(24) == 1, LAND)):
        result = check(choose(A, 4, keep=keep, candidates=candidates), A, 4)
        assert result.columns[0] == 1 and LAND[result.columns[1:]].all()
    result = choose(FIELD, 4, center=True, weights=WEIGHTS.reshape(4, 6))
    check(result, CENTRED * WEIGHTS**0.5, 4)
    close(result.mean, A.mean(axis=0))
    close(result.weights, WEIGHTS)
    close(result.chosen_mean, result.mean[result.columns])
    close(result.chosen_weights, WEIGHTS[result.columns])
    result = check(choose(A, 4, weights=ROW_WEIGHTS), A * ROW_WEIGHTS[:, None] ** 0.5, 4)
    close(result.row_weights, ROW_WEIGHTS)

    assert check(choose(A, 4, transpose=True), A.T, 4).description.transposed
    check(choose(FIELD, 4, rows=[0, 1]), FIELD.reshape(48, 6), 4)
    with warns():
        result = check(choose(GAPPY, 4, missing="drop"), DROPPED, 4)
    has(result.gaps, {"empty_rows": 1, "empty_columns": 1, "dropped_columns": 1})
    assert result.dropped_rows.tolist() == [3]
    assert np.flatnonzero(result.labels == -1).tolist() == [5, 8]
    assert np.isnan(result.reconstruct(A[0, result.columns])[[5, 8]]).all()
    has(check(choose(GAPPY, 4, missing="fill"), FILLED, 4).gaps, {"filled_values": 1})
    refuses(choose, GAPPY, 4, missing="error")

    for bad in ({}, {"r": 13}, {"r": 4, "max_error": 0.1}, {"r": 4, "preset": "?"}):
        refuses(choose, A, **bad)
    with warns():
        assert len(choose(A[:, :2] @ A[:2], 4).columns) == 2
    with warns():
        assert choose(A, max_error=0.01, candidates=[0, 1]).relative_error > 0.01


def the_papers_recipe():
    B, labels = clustered(12, 40), np.arange(40) % 3
    for method in ("cvod", "vqpca", "adapt-cvod", "adapt-vqpca"):
        result = select_columns(B, 6, preset="paper", sketch_size=0, method=method, init=labels)
        columns, final_labels, energy = literal.select(B, labels, 6, method, tol=0.1)
        assert_array_equal(result.columns, columns)
        assert_array_equal(result.labels, final_labels)
        close(result.energy, energy)


def own_selector_and_checkpoints():
    def longest(block, d):
        return np.argsort(-np.linalg.norm(block, axis=0))[:d]

    result = select_columns(A, 3, selector=longest, method="none", refine=0, sketch_size=0)
    assert set(check(result, A, 3).columns) == set(longest(A, 3))

    signals = [signal.SIGUSR1, signal.SIGTERM]

    def signalling(block, d):
        if signals:
            signal.raise_signal(signals.pop())
        return longest(block, d)

    for folder in ("stopped", Path("stopped too")):
        options = {"selector": signalling, "method": "none", "checkpoint": folder}
        refuses(select_columns, A, 3, **options, checkpoint_interval=0.5, error=Interrupted)
    check(select_columns(A, 3, **options), A, 3)
    refuses(select_columns, A, 4, **options)


def every_input():
    for matrix in (
        open_matrix("field.nc"),
        open_matrix(Path("many.nc"), "t2m"),
        open_matrix("part*.nc", None, rows=None),
        open_matrix(["part2.nc", Path("part1.nc")], rows="time"),
        open_matrix(paths="many.nc", var="t2m", rows=0, transpose=False, missing="error"),
    ):
        assert matrix.shape == (12, 24) and matrix.dtype == np.float64
        assert check(select_columns(matrix, 3), A, 3).passes >= 1
    for rows in ("time,lat", ["time", "lat"], (0, 1)):
        assert open_matrix("field.nc", rows=rows).shape == (48, 6)
    result = check(select_columns(open_matrix("field.nc", transpose=True), 3), A.T, 3)
    close(result.coordinates["time"], DAYS[result.columns])
    check(select_columns(open_matrix("many.nc", "gappy", missing="fill"), 3), FILLED, 3)
    with warns():
        check(select_columns(open_matrix("many.nc", "gappy", missing="drop"), 3), DROPPED, 3)
    check(select_columns(open_matrix("many.nc", "t2m"), 3, weights="people"), A * WEIGHTS**0.5, 3)
    refuses(open_matrix, "absent.nc")

    np.save("single.npy", A.astype(np.float32))
    assert open_matrix("single.npy").dtype == np.float32
    np.save("A.npy", A)
    scipy.sparse.save_npz("A.npz", scipy.sparse.csr_array(A))
    with h5py.File("field.nc") as hdf5, netCDF4.Dataset("many.nc") as netcdf:
        lazy = hdf5["t2m"], netcdf["t2m"], np.load("A.npy", mmap_mode="r"), open_matrix("A.npz")
        for array in (*lazy, "field.nc", A.tolist(), scipy.sparse.csc_array(A)):
            check(select_columns(array, 3), A, 3)
    masked = np.ma.array(A, mask=np.isnan(GAPPY))
    check(select_columns(masked, 3, missing="fill"), FILLED, 3)
    check(cur(A + 1j * A[::-1], 3), A + 1j * A[::-1], 3)

    data = xarray.load_dataset("many.nc")
    result = select_columns(data["t2m"], 3, weights="area", candidates=data["land"].T == 1)
    check_dataset(check(result, A * result.weights**0.5, 3).to_xarray(), result)
    assert LAND[result.columns].all()


def every_method(choose):
    result = choose(open_matrix("field.nc"), 4, center=True, weights="area")
    close(result.weights / result.weights[0], np.cos(np.radians(LAT_OF)) / np.cos(np.pi / 4))
    prepared = CENTRED * result.weights**0.5
    path, table = f"{choose.__name__}.nc", f"{choose.__name__}.csv"
    for write, name in ((result.save, path), (result.to_csv, table)):
        write(name)
        refuses(write, name)
        write(Path(name), True, None)
        write(path=name, overwrite=True, comm=None)
    check_file(path, result)
    check_csv(table, result)
    refuses(load, "field.nc")

    for same in (result, load(path), load(path=Path(path))):
        assert type(check(same, prepared, 4)) is type(result)
        assert_array_equal(same.columns, result.columns)
        check_dataset(same.to_xarray(), result)
        close(same.coordinates["lat"], LAT_OF[same.columns])
        close(same.coordinates["lon"], LON_OF[same.columns])
        about = same.description
        assert (about.variable, about.attrs["units"], about.transposed) == ("t2m", "K", False)
        assert [Path(name).name for name in about.paths] == ["field.nc"]
        assert (about.row_grid.dims, about.row_grid.shape) == (("time",), (12,))
        assert (about.column_grid.dims, about.column_grid.shape) == (("lat", "lon"), (4, 6))
        lat = about.column_grid.coords["lat"]
        assert (lat.dims, lat.attrs["units"]) == (("lat",), "degrees_north")
        close(lat.values, LAT)

        values = A[:, same.columns]
        fields = rebuilt(same.columns, center=True).reshape(FIELD.shape)
        close(same.reconstruct(values), fields)
        close(same.reconstruct(values=values[0]), fields[0])
        values[0, 0] = np.nan
        with warns():
            assert np.isfinite(same.reconstruct(values)).all()


def rebuilt(columns, center=False):
    """A, by least squares from these columns."""
    B = CENTRED if center else A
    return B[:, columns] @ np.linalg.pinv(B[:, columns]) @ B + (A - B)


def the_estimator():
    from sklearn.base import clone
    from sklearn.pipeline import make_pipeline

    from mpivcs.estimator import ColumnSelector

    assert mpivcs.estimator.ColumnSelector is ColumnSelector
    defaults = {"n_columns": 10, "preset": "balanced", "center": False, "random_state": 0}
    defaults |= dict.fromkeys(names("method n_sets selector refine weights keep candidates"))
    has(ColumnSelector().get_params(), defaults)
    assert len(ColumnSelector(**defaults).fit(A[:6]).columns_) == 6

    options = {"preset": "fast", "method": "vqpca", "n_sets": 3, "selector": "qdeim", "refine": 2}
    problem = {"center": True, "weights": WEIGHTS, "keep": [1], "candidates": LAND}
    selector = clone(ColumnSelector(n_columns=4, random_state=5, **options, **problem))
    assert selector.fit(X=A, y=None) is selector
    result, columns = check(selector.selection_, CENTRED * WEIGHTS**0.5, 4), selector.columns_
    has(result.options, options | {"seed": 5})
    assert columns.tolist() == sorted(result.columns) and columns[~LAND[columns]].tolist() == [1]
    assert selector.relative_error_ == result.relative_error and selector.n_features_in_ == 24
    assert_array_equal(selector.get_support(indices=True), columns)
    assert selector.get_feature_names_out().tolist() == [f"x{j}" for j in columns]
    kept = selector.transform(A)
    close(kept, A[:, columns])
    close(selector.reconstruct(kept), rebuilt(columns, center=True))
    close(selector.reconstruct(X=kept), rebuilt(columns, center=True))
    close(selector.inverse_transform(kept), A * selector.get_support())

    for state in (None, np.random.RandomState(0)):
        pipeline = make_pipeline(ColumnSelector(3).set_params(random_state=state))
        assert pipeline.fit_transform(scipy.sparse.csr_array(A), None).shape == (12, 3)


def library():
    write_inputs()
    the_package()
    for choose in (select_columns, cur):
        every_keyword(choose)
        every_method(choose)
    the_papers_recipe()
    own_selector_and_checkpoints()
    every_input()
    the_estimator()


def communicator():
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    assert comm.size == 2
    if comm.rank == 0:
        write_field("field.nc")
    comm.Barrier()
    own = (slice(0, 9), slice(9, 24))[comm.rank]

    for choose in (select_columns, cur):
        options = {"center": True, "weights": WEIGHTS[own], "keep": [11], "candidates": LAND}
        result = check(choose(A[:, own], 4, comm, **options), CENTRED * WEIGHTS**0.5, 4)
        assert (result.block, result.n_ranks) == (own, 2)
        assert result.columns[0] == 11 and LAND[result.columns[1:]].all()
        assert comm.allgather(result.columns.tolist()) == 2 * [result.columns.tolist()]
        close(result.mean, A.mean(axis=0)[own])
        close(result.weights, WEIGHTS[own])
        close(result.reconstruct(A[:, result.columns]), rebuilt(result.columns, True)[:, own])

        result = check(choose(open_matrix("field.nc"), r=4, comm=comm), A, 4)
        path, table = f"{choose.__name__}.nc", f"{choose.__name__}.csv"
        for write, name in ((result.save, path), (result.to_csv, table)):
            write(name, comm=comm)
            write(name, True, comm)
        whole = check(load(path), A, 4)
        assert_array_equal(whole.labels[result.block], result.labels)
        check_file(path, whole)
        check_csv(table, whole)

        check(choose(open_matrix("field.nc", transpose=True), 4, comm), A.T, 4)
        refuses(choose, A[:, own], 4 + comm.rank, comm)
        assert check(choose(A, 2 + comm.rank), A, 2 + comm.rank).n_ranks == 1

    summary = command("select field.nc -r 3 -o out.nc --json --quiet")
    if comm.rank == 0:
        assert json.loads(summary)["n_ranks"] == check(load("out.nc"), A, 3).n_ranks == 2
    command("select field.nc -r 99 -o never.nc", status=2)
    for line in ("select field.nc -r 3", "cur field.nc -r 3", "reconstruct select.nc field.nc"):
        status = 0 if h5py.get_config().mpi else 2
        command(f"{line} --io collective -o out.nc --overwrite", status)


# The command


def command(line, status=0):
    """What `python -m mpivcs LINE` prints. It runs in this process, which saves a second each."""
    output, errors, ended = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["mpivcs", *line.split()]),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(errors),
    ):
        try:
            runpy.run_module("mpivcs", run_name="__main__")
        except SystemExit as stop:
            ended = stop.code or 0
    assert ended == status, f"{line}: status {ended}\n{errors.getvalue()}"
    return output.getvalue()


def check_summary(text, result):
    summary = json.loads(text)
    has(summary, {name: getattr(result, name) for name in NUMBERS | names("gaps options versions")})
    has(summary, {name: getattr(result, name).tolist() for name in ("columns", "set_dims")})
    has(summary, {"variable": "t2m", "shape": [12, 24], "r": len(result.columns)})
    has(summary, {"iterations": len(result.energy), "inputs": list(result.description.paths)})
    close(summary["coordinates"]["lat"], LAT_OF[result.columns])
    close(summary["coordinates"]["lon"], LON_OF[result.columns])
    assert summary["timings"].keys() >= STEPS
    assert summary["kind"] == ("cur" if isinstance(result, CUR) else "selection")
    if isinstance(result, CUR):
        has(summary, {"rows": result.rows.tolist(), "column_error": result.column_error})
        dates = np.array(summary["row_coordinates"]["time"], "datetime64")
        assert_array_equal(dates, np.datetime64("2020-01-01") + result.rows)


def selecting(name):
    def run(line, prepared=A):
        assert command(f"{name} {line} --output out.nc --overwrite --quiet")
        return check(load("out.nc"), prepared)

    first = f"{name} field.nc -r 4 --center --weights area -o {name}.nc --csv {name}.csv --json"
    summary, result = command(first), load(f"{name}.nc")
    check(result, CENTRED * result.weights**0.5, 4)
    check_summary(summary, result)
    check_summary(command(f"inspect {name}.nc --json"), result)
    check_file(f"{name}.nc", result)
    check_csv(f"{name}.csv", result)
    assert command(f"inspect {name}.nc")
    command(first, status=2)  # The outputs exist.

    for i in range(max(map(len, CHOICES.values()))):
        options = {option: values[i % len(values)] for option, values in CHOICES.items()}
        flags = " ".join(f"--{option} {value}" for option, value in options.items())
        del options["io"]
        has(run(f"field.nc -r 3 --refine 2 {flags}").options, options | {"r": 3, "refine": 2})
    flags = "-k 3 --sketch-size 10 --tol 0.5 --rtol 0.1 --max-iter 2 --seed 7 --memory 512M"
    options = {"n_sets": 3, "sketch_size": 10, "tol": 0.5, "rtol": 0.1, "max_iter": 2, "seed": 7}
    has(run(f"part1.nc part2.nc -r 4 {flags}").options, options)
    for dims in ("1 3", "1,3"):
        result = run(f"part*.nc -r 4 --method cvod --sets 2 --dims {dims}")
        assert result.set_dims.tolist() == [1, 3]
    flags = f"--checkpoint {name}-saved --checkpoint-interval 0.5"
    assert run(f"field.nc --max-error 0.3 {flags}").relative_error <= 0.3
    command(f"{name} field.nc -r 2 {flags} -o never.nc", status=2)  # It is another run's.

    flags = "--var t2m --weights trust --keep 1,5-6 --candidates land"
    result = run(f"many.nc -r 5 {flags}", A * ROW_WEIGHTS[:, None] ** 0.5)
    assert set(result.columns[:3]) == {1, 5, 6} and LAND[result.columns[3:]].all()
    check_file("out.nc", result)
    run("field.nc -r 3 --rows time lat --transpose", FIELD.reshape(48, 6).T)
    run("many.nc -r 3 --var gappy", DROPPED)
    assert xarray.load_dataset("out.nc")["C"].dims == ("kept_row", "chosen")
    for bad in ("field.nc", "absent.nc -r 2", "many.nc -r 2 --var gappy --missing error"):
        command(f"{name} {bad} -o never.nc", status=2)


def lists_of_columns():
    chosen = load("select.nc").columns
    np.save("chosen.npy", chosen)
    np.savetxt("chosen.txt", chosen, "%d")
    for which in ("select.nc", "select.csv", "chosen.npy", "chosen.txt"):
        flags = f"--keep {which} --candidates many.nc:land"
        command(f"select field.nc -r 5 {flags} -o out.nc --overwrite")
        *kept, added = load("out.nc").columns
        assert set(kept) == set(chosen) and LAND[added]


def reconstructing():
    result = load("select.nc")
    expected = rebuilt(result.columns, center=True).reshape(FIELD.shape)
    summary = json.loads(command("reconstruct select.nc field.nc -o fields.nc --json"))
    counts = {"incomplete_rows": 0, "empty_rows": 0}
    has(summary, counts | {"variable": "t2m", "input_variable": "t2m", "shape": [12, 24]})
    close(summary["relative_error"], result.relative_error)
    fields = xarray.load_dataset("fields.nc")
    check_header(fields.attrs, "reconstruction")
    has(fields.attrs, counts | {"relative_error": summary["relative_error"]})
    assert json.loads(fields.attrs["columns"]) == result.columns.tolist()
    assert [Path(name).name for name in json.loads(fields.attrs["inputs"])] == ["field.nc"]
    assert (fields["t2m"].dims, fields["t2m"].attrs["units"]) == (("time", "lat", "lon"), "K")
    close(fields["t2m"], expected)
    command("reconstruct select.nc field.nc -o fields.nc", status=2)

    np.save("stations.npy", A[:, result.columns].T)
    for line in (
        "part1.nc part2.nc --io auto",
        "many.nc --var t2m --rows time --no-transpose --io independent",
        "stations.npy --transpose",
    ):
        os.truncate("fields.nc", 0)
        command(f"reconstruct select.nc {line} --output fields.nc --overwrite --quiet")
        close(xarray.load_dataset("fields.nc")["t2m"], expected)


def inspecting():
    facts = json.loads(command("inspect part1.nc part2.nc -r 3 --json"))
    has(facts, {"files": 2, "format": "NetCDF-4", "bytes": os.path.getsize("part1.nc")})
    assert Path(facts["path"]).name == "part1.nc"
    (variable,) = (variable for variable in facts["variables"] if variable["name"] == "t2m")
    has(variable, {"role": "data", "dims": ["time", "lat", "lon"], "shape": [5, 4, 6]})
    has(variable, {"dtype": "float64", "decoded_dtype": "float64", "units": "K"})
    has(variable, {"matrix_shape": [5, 24], "row_dims": ["time"]})
    has(variable, dict.fromkeys(names("chunks compression long_name problem")))
    has(facts["matrix"], {"variable": "t2m", "shape": [12, 24], "dtype": "float64", "r": 3})
    has(facts["matrix"], {"rows": ["time"], "columns": ["lat", "lon"]})
    need = facts["matrix"]["memory_per_rank"][0]
    assert need["ranks"] == 1 and 0 < need["streamed"] <= need["resident"]

    for preset, missing in zip(CHOICES["preset"], 2 * CHOICES["missing"], strict=False):
        flags = f"--var t2m --rows 0 1 --transpose --preset {preset} --missing {missing} --json"
        has(json.loads(command(f"inspect many.nc {flags}"))["matrix"], {"shape": [6, 48]})
    assert json.loads(command("inspect many.nc --json"))["problem"]  # Which variable?
    assert "t2m" in command("inspect field.nc")
    command("inspect absent.nc", status=2)


def plotting():
    command("plot select.nc -o page.png")
    command("plot select.nc -o page.png", status=2)
    Path("page.pdf").touch()
    assert not command("plot cur.nc --output page.pdf --overwrite --quiet")
    command("plot select.nc -o page.svg")
    for suffix, mark in (("png", b"PNG"), ("pdf", b"%PDF"), ("svg", b"<svg")):
        assert mark in Path(f"page.{suffix}").read_bytes()[:500]


def generating():
    def generate(line):
        assert not command(f"generate {line} --output made.nc --overwrite --quiet")
        made = xarray.load_dataset("made.nc")
        check_header(made.attrs, "generated")
        return made

    command("generate snn --shape 200 300 -o snn.nc")
    command("generate snn --shape 200 300 -o snn.nc", status=2)
    snn = xarray.load_dataset("snn.nc")["A"]
    assert (snn.dims, snn.shape, snn.dtype) == (("row", "column"), (200, 300), np.float64)
    assert snn.min() == 0 < snn.max()
    other = generate("snn --shape 200 300 --seed 1 --dtype float32")
    assert other["A"].dtype == np.float32 and not np.allclose(other["A"], snn)
    has(json.loads(other.attrs["options"]), {"seed": 1, "dtype": "float32"})

    field = generate("weather --shape 10 4 6")["anomaly"]
    assert (field.dims, field.shape, field.dtype) == (("time", "lat", "lon"), (10, 4, 6), "float32")
    other = generate("weather --shape 10 4 6 --dtype float64 --gzip --transpose")["anomaly"]
    assert (other.dims, other.dtype) == (("lat", "lon", "time"), np.float64)
    assert other.encoding["zlib"]
    assert_allclose(other.transpose(*field.dims), field, atol=1e-4)

    for noise, ranks in ((0, [2, 3]), (0.1, [10, 10])):
        made = generate(f"subspaces --shape 10 60 --dims 2 3 --noise {noise}")
        sets = (made["A"].values[:, made["true_label"].values == i] for i in range(2))
        assert [np.linalg.matrix_rank(columns) for columns in sets] == ranks


def the_rest():
    assert mpivcs.__version__ in command("--version")
    for name in ("", "select", "cur", "reconstruct", "inspect", "plot", "generate", "doctor"):
        assert command(f"{name} -h") and command(f"{name} --help")
        command(f"{name} --no-such-option", status=2)
    for name in ("select", "cur", "reconstruct"):
        command(f"{name} --io collective --help")  # An unknown choice would be refused first.

    assert command("doctor")
    report = json.loads(command("doctor --json"))
    has(report, {"mpivcs": mpivcs.__version__, "ranks": 1, "nodes": 1, "ranks_per_node": [1]})
    assert report["problems"] == [] and report["hdf5"].keys() >= names("hdf5 h5py mpio")
    assert report.keys() >= names(
        "python mpi launcher cores_per_rank threads_per_rank memory_per_rank blas warnings"
    )


def commands():
    write_inputs()
    selecting("select")
    selecting("cur")
    lists_of_columns()
    reconstructing()
    inspecting()
    plotting()
    generating()
    the_rest()
    assert not Path("never.nc").exists()


# What later releases have added. The data: two variables in 48 months, on the same grid.
T = slow_decay(48, 24) + 5
U = np.roll(T, 1, axis=1)
MONTHS = pandas.date_range("2000", periods=48, freq="MS", name="time")
BOTH = xarray.Dataset(
    {
        "t": (("time", "lat", "lon"), T.reshape(48, 4, 6), {"units": "K"}),
        "u": (("time", "lat", "lon"), U.reshape(48, 4, 6)),
        "price": (("lat", "lon"), WEIGHTS.reshape(4, 6)),
        "land": (("lat", "lon"), LAND.reshape(4, 6).astype("i1")),
    },
    {"time": MONTHS, "lat": LAT, "lon": LON},
)
SITES = pandas.DataFrame({"name": [f"s{n}" for n in range(24)], "lat": LAT_OF, "lon": LON_OF / 4})


def write_later_inputs():
    BOTH.to_netcdf("both.nc")
    SITES.to_csv("sites.csv", index=False)
    wide = pandas.DataFrame(T, MONTHS.rename("day"), SITES["name"].rename("where"))
    wide.iloc[5, 2] = -999
    wide.stack().rename("t").to_csv("long.csv")
    scipy.sparse.save_npz("sparse.npz", scipy.sparse.csr_array(A * (A > 5)))
    for day in range(3):
        np.save(f"day{day}.npy", FIELD[day])


def predicting():
    result = select_columns(BOTH["t"], add=3, keep=[2], center=True, goal="predict")
    assert len(result.columns) == 4 and result.network["kept"] == [2]
    error = result.reconstruct(T[:, result.columns]).reshape(T.shape) - T
    close(result.rms_error, np.sqrt(np.mean(error**2)))
    close(result.unseen_error_curve[-1], result.unseen_error)
    close(result.unseen_rms_error, np.sqrt(np.mean(result.unseen_column_errors**2)))
    close(result.uncertainty(T[0, result.columns]).ravel(), result.unseen_column_errors)
    close(result.largest_coefficient, np.abs(result.coefficients).max())
    assert result.errors_without.shape == result.random_error_curve.shape == (4,)
    assert result.readings_factor.shape == (4, 4) and result.readings_scale > 0
    assert result.regularization.keys() >= names("ridge by_correlation by_sets")
    assert result.never_negative == (T.min() >= 0) and result.stations == {}
    assert result.reconstruct(T[:, result.columns], bounds=(None, 5)).max() == 5
    assert len(result.plot(panels=["error", "curve"]).axes) == 2

    judged = mpivcs.evaluate(T, network=[7, 3], center=True, noise=0.1)
    assert judged.columns.tolist() == [7, 3] and judged.network["comparison"][0]["size"] == 2
    assert judged.gains.shape == (24,) and judged.random_error > 0

    indexed = select_columns(T, 3, center=True, index={"land": LAND})
    close(indexed.index_weights, [LAND / LAND.sum()])
    assert indexed.index_errors["land"] > 0


def anomalies_and_variables():
    result = select_columns(BOTH["t"], 24, anomaly="month", detrend=True, standardize=True)
    assert result.climatology.shape == (12, 24) and result.seasons
    close(result.chosen_climatology, result.climatology[:, result.columns])
    close(result.chosen_trend, result.trend[result.columns])
    close(result.chosen_scale, result.scale[result.columns])
    close(result.reconstruct(T[:, result.columns], times=MONTHS), BOTH["t"].values)

    source = open_matrix("both.nc", ["t", "u"], sel={"time": slice("2001", "2003")})
    assert source.shape == (72, 24)
    result = select_columns(source, 3)
    assert list(result.variable_errors) == ["t", "u"]
    assert result.variable_column_errors.shape == (2, 24)
    assert select_columns(source, 3, joint=True).observed == ["t", "u"]
    assert select_columns(source, 3, observe=["u"]).observed == ["u"]
    assert open_matrix("day?.npy", stack=True).shape == (3, 24)


def limits_and_tables():
    limits = {"cost": WEIGHTS, "budget": 7, "regions": LAND * 1, "quota": {1: (2, None)}}
    result = select_columns(BOTH["t"], min_distance="4000km", **limits)
    assert result.network["cost"] == WEIGHTS[result.columns].sum() <= 7
    assert result.network["least_spacing"] >= 4000 and result.network["region_counts"][1] >= 2

    table = {"time": "day", "station": "where", "missing_value": -999, "positions": SITES}
    result = select_columns(open_matrix("long.csv", missing="estimate", **table), 3, center=True)
    close(result.coverage, 1 - (np.arange(24) == 2) / 48)
    close(result.coordinates["latitude"], LAT_OF[result.columns])


def partitions():
    sets = mpivcs.partition(T, n_sets=2, dims=3, of="rows", restarts=2, standardize=True)
    assert isinstance(sets, mpivcs.Partition) and sets.of == "rows"
    assert_array_equal(sets.assign(T), sets.labels)
    assert_array_equal(sets.sizes, np.bincount(sets.labels))
    assert [basis.shape for basis in sets.bases] == [(24, 3)] * 2 and sets.means.shape == (2, 24)
    errors = np.linalg.norm((sets.project(T) - T) / sets.preparation["scale"], axis=1)
    close(sets.errors, errors)
    close(sets.energy[-1], errors @ errors)
    assert len(sets.restart_energies) == 2 and sets.agreement <= 1
    assert sets.entries == slice(0, 24) and not len(sets.dropped_columns)
    sets.save("sets.nc")
    assert_array_equal(load("sets.nc").to_xarray()["labels"], sets.labels)

    of_columns = mpivcs.partition(T, 4, n_sets=2, init="kmeans")
    result = select_columns(T, 4, init=of_columns, selector="osinsky")
    assert_array_equal(result.labels, of_columns.labels)

    clusters = mpivcs.estimator.LocalPCA(n_sets=2, n_components=3, random_state=1).fit(T)
    assert_array_equal(clusters.predict(T), clusters.labels_)
    close(clusters.inertia_, np.sum((clusters.reconstruct(T) - T) ** 2))
    assert clusters.components_[0].shape == (3, 24) and clusters.means_.shape == (2, 24)
    assert isinstance(clusters.partition_, mpivcs.Partition)


def sparse_and_unstored():
    S = scipy.sparse.load_npz("sparse.npz")
    factors = cur(S, 3, sparse=True)
    close(factors.C.toarray(), S.toarray()[:, factors.columns])
    close(factors.R.toarray(), S.toarray()[factors.rows])

    snapshots = mpivcs.Snapshots(size=30, comm=None)
    snapshots.add(rows=T[0])
    snapshots = mpivcs.Snapshots.from_state(state=snapshots.state(), comm=None)
    snapshots.add(T[1:])
    result = select_columns(snapshots, 3)
    assert len(snapshots) == 48 and result.error_is_estimate
    assert result.summary_rows == len(result.C)
    assert_allclose(result.relative_error, true_error(T, result.columns), rtol=0.1)

    selector = mpivcs.estimator.ColumnSelector(3, goal="predict").partial_fit(T)
    assert len(selector.snapshots_) == 48 and selector.unseen_error_ > 0


def later_commands():
    def result_of(line):
        command(f"{line} -o out.nc --overwrite --quiet")
        return load("out.nc")

    limits = "--min-distance 100km --cost price --budget 7 --regions land --quota 1=2:"
    assert result_of(f"select both.nc --var t {limits}").network["cost"] <= 7
    prepared = "--sel time=2001:2003 --anomaly month --detrend --standardize"
    assert result_of(f"select both.nc --var t -r 2 {prepared}").shape == (36, 24)
    assert result_of("select both.nc --var t,u -r 2 --joint").observed == ["t", "u"]
    assert result_of("select both.nc --var t,u -r 2 --observe u").observed == ["u"]
    assert "sea" in result_of("select both.nc --var t -r 2 --index sea=land").index_errors
    assert result_of("select day?.npy --stack -r 2 --selector osinsky --init kmeans").shape[0] == 3
    assert scipy.sparse.issparse(result_of("cur sparse.npz -r 2 --sparse").R)
    assert result_of("partition both.nc --var t -k 2 --dims 1 --of rows --restarts 2").of == "rows"
    assert result_of("evaluate both.nc --var t --network 7,3 --network 5").columns.tolist() == [
        7,
        3,
    ]

    table = "long.csv --time day --station where --missing-value -999"
    choice = "--positions sites.csv --missing estimate --center --goal predict --keep s4 --add 2"
    assert result_of(f"select {table} {choice} --csv out.geojson").columns[0] == 4
    assert len(json.loads(Path("out.geojson").read_text())["features"]) == 3
    command(f"reconstruct out.nc {table} --bounds 5: -o series.csv")
    assert pandas.read_csv("series.csv")["s9"].min() >= 5
    command("plot out.nc --panels error,closing -o out.png")


def passes_as_counted():
    result = select_columns(mpivcs.open_matrix("both.nc", "t"), 3)
    assert round(result.exact_passes) == result.passes == 1


def by_sets():
    result = select_columns(BOTH["t"], 8, goal="predict", neighbours=2, n_sets=2, sparse=True)
    assert result.options["neighbours"] == 2 and scipy.sparse.issparse(result.coefficients)
    fields = result.reconstruct(T[:, result.columns]).reshape(T.shape)
    close(fields, T[:, result.columns] @ result.coefficients)
    assert len(result.neighbourhoods) == len(result.neighbourhood_factors) == 2
    judged = mpivcs.evaluate(BOTH["t"], [7, 3], neighbours="all", sparse=False)
    assert judged.options["neighbours"] == "all" and judged.even_error > 0
    command("select both.nc --var t -r 8 --neighbours 2 --sparse -o near.nc --quiet")
    assert scipy.sparse.issparse(load("near.nc").coefficients)


def daily_use():
    result = select_columns(BOTH["t"], 4, center=True, goal="predict")
    readings = T[:, result.columns]
    assert result.residuals(readings).shape == readings.shape and result.residual_model
    close(result.reconstruct(readings + 1, offsets=readings + 1), result.reconstruct(readings))
    assert result.uncertainty(readings, screen=True).shape == BOTH["t"].shape
    scores = result.verify(BOTH["t"], by="month")
    assert isinstance(scores, mpivcs.Scores) and scores.count == len(T) * 20
    errors = np.delete(result.reconstruct(readings).reshape(T.shape) - T, result.columns, axis=1)
    close([scores.rms, 1 + scores.bias], [np.sqrt(np.mean(errors**2)), 1 + errors.mean()])
    assert scores.stated_rms > 0 and scores.coverage > 0.5 and scores.baselines["climatology"] > 0
    assert scores.by_column["rms"].shape == (24,) and len(scores.by_period["rms"]) == 12
    assert "rms" in scores.to_xarray() and scores.plot().axes
    result.save("daily.nc")
    outputs = "-o scores.nc --csv scores.csv --figure scores.png"
    command(f"verify daily.nc both.nc --by season --screen --offsets both.nc {outputs} --quiet")
    assert len(pandas.read_csv("scores.csv")) == 20


def levels_and_flags():
    layers = xarray.concat([BOTH["t"], 2 * BOTH["t"]], "level").transpose(..., "level")
    layers.to_netcdf("layers.nc")
    command("select layers.nc --split level --sel month=12,1,2 -r 2 -o layered.nc --quiet")
    rebuilt = load("layered.nc").reconstruct(layers)
    close(rebuilt[..., 1], 2 * rebuilt[..., 0])
    assert open_matrix(layers, split="level").shape == (2 * len(T), 24)
    flagged = BOTH[["t"]].assign(qc=(BOTH["t"] > T.mean()).astype("i1"))
    first = open_matrix(flagged, sel={"qc": 0}).read(slice(0, 1), slice(0, 24))
    assert_array_equal(np.isnan(first), T[:1] > T.mean())


def tables_by_options():
    times = pandas.date_range("2020", periods=4, freq="30min").repeat(2)
    long = pandas.DataFrame({"time": times, "site": "A", "probe": [1, 2] * 4, "t": np.arange(8.0)})
    long.to_csv("probes.csv", index=False)
    source = open_matrix("probes.csv", "3", station=["site", "probe"], header=1, resample="1h")
    assert_array_equal(source.read(slice(0, 2), slice(0, 2)), [[1, 2], [5, 6]])
    command("inspect probes.csv --station site --sel probe=1 --header 1 --resample 1h")


def regimes():
    sets = mpivcs.partition(T, n_sets=2, dims=0, of="rows", restarts=2)
    close(sets.composites[sets.assign(T)], sets.project(T))


def networks():
    write_later_inputs()
    predicting()
    anomalies_and_variables()
    limits_and_tables()
    partitions()
    sparse_and_unstored()
    later_commands()
    passes_as_counted()
    by_sets()
    levels_and_flags()
    daily_use()
    regimes()
    tables_by_options()


if __name__ == "__main__":
    part, folder = sys.argv[1:]
    os.chdir(folder)
    parts = library, commands, communicator, networks
    {each.__name__: each for each in parts}[part]()
    print(f"{part} passed")
