"""Results made with plain NumPy, so that the outputs are tested apart from the algorithms."""

import dataclasses

import numpy as np

from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.matrix.source import Description
from mpivcs.ranges import own_block
from mpivcs.results.selection import CUR, Selection

NORTH = {"units": "degrees_north", "axis": "Y", "actual_range": np.float32([-30, 30])}
EAST = {"units": "degrees_east", "bounds": "lon_bnds"}
DAYS = {"units": "days since 2000-01-01", "calendar": "360_day"}
TIME = Grid(("time",), (12,), {"time": Coordinate(("time",), 30.0 * np.arange(12), DAYS)})
MAP = Grid(
    ("lat", "lon"),
    (5, 7),
    {
        "lat": Coordinate(("lat",), np.linspace(-30, 30, 5, dtype=np.float32), NORTH),
        "lon": Coordinate(("lon",), np.float32(0.1) + np.arange(7, dtype=np.float32), EAST),
        "height": Coordinate((), np.array(1.5), {"units": "m"}),
    },
)
BY_COLUMN = ("coefficients", "labels", "column_errors", "mean", "weights", "R")


def data(rows=TIME, columns=MAP, dtype=np.float64, seed=0):
    random = np.random.default_rng(seed)
    real, imaginary = random.standard_normal((2, rows.size, columns.size))
    return (280 + real + (1j * imaginary if np.dtype(dtype).kind == "c" else 0)).astype(dtype)


def record(
    rows=TIME, columns=MAP, *, dtype=np.float64, chosen=(8, 2, 30, 17), prepared=True, cur=False
):
    """If `prepared`: centred and weighted, with column 1 and row 3 dropped and weight 0 at 4."""
    A, chosen = data(rows, columns, dtype), np.array(chosen)
    (m, n), r = A.shape, len(chosen)
    labels, dropped = np.arange(n) % 3, np.array([3] if prepared else [], np.int64)
    mean = weights = row_weights = None
    if prepared:
        mean, weights = A.mean(axis=0), np.linspace(0.5, 2, n)
        row_weights = np.linspace(1, 3, m)
        weights[4], labels[1] = 0, -1
        A = np.sqrt(row_weights)[:, None] * (A - mean) * np.sqrt(weights) * (labels >= 0)
    whole, A = A.astype(dtype), np.delete(A, dropped, axis=0).astype(dtype)
    coefficients = np.linalg.pinv(A[:, chosen]) @ A
    errors = np.linalg.norm(A - A[:, chosen] @ coefficients, axis=0)
    error = float(np.linalg.norm(errors) / np.linalg.norm(A))
    fields = {
        "columns": chosen,
        "C": A[:, chosen],
        "coefficients": coefficients,
        "labels": labels,
        "set_dims": np.array([2, 1, 1]),
        "dims_history": np.array([[1, 1, 1, 1], [2, 0, 1, 1]]),
        "energy": np.array([2.0, 1.5]),
        "relative_error": error,
        "error_is_estimate": False,
        "error_before_refinement": 1.1 * error,
        "error_before_refinement_is_estimate": True,
        "error_curve": np.linspace(1, error, r),
        "column_errors": errors,
        "set_errors": np.array([0.5, 0.25, 0.75]),
        "error_bound": 0.9,
        "svd_error_lower_bound": 0.5 * error,
        "svd_error_estimate": 0.8 * error,
        "mean": mean,
        "weights": weights,
        "row_weights": row_weights,
        "chosen_mean": mean[chosen] if prepared else None,
        "chosen_weights": weights[chosen] if prepared else None,
        "dropped_rows": dropped,
        "gaps": {"empty_rows": len(dropped), "empty_columns": int(prepared), "filled_values": 0},
        "shape": (m, n),
        "block": slice(0, n),
        "description": Description(rows, columns, "t", {"units": "K"}, ("a b/é.nc", "2.nc")),
        "options": {"r": r, "refine": 3, "dims": None, "keep": [1, 2]},
        "timings": {"sketch": 0.25, "fit": 1.5},
        "passes": 2,
        "n_ranks": 3,
        "versions": {"mpivcs": "0.1.0"},
        "_c_rows": slice(0, len(A)),
    }
    if not cur:
        return Selection(**fields)
    chosen_rows = np.array([5, 0, 9, 7])[:r]
    U = coefficients @ np.linalg.pinv(whole[chosen_rows])
    return CUR(**fields, rows=chosen_rows, U=U, R=whole[chosen_rows], column_error=error)


def share(result, rank, size, *, split_c=False):
    """The part of a whole result that one rank would hold."""
    block = own_block(result.shape[1], rank, size)
    arrays = {name: getattr(result, name, None) for name in BY_COLUMN}
    own = {name: array[..., block] for name, array in arrays.items() if array is not None}
    rows = own_block(len(result.C), rank, size) if split_c else result._c_rows
    return dataclasses.replace(result, **own, block=block, C=result.C[rows], _c_rows=rows)


def assert_same(actual, expected, where="result"):
    if dataclasses.is_dataclass(expected):
        assert type(actual) is type(expected), where
        actual, expected = vars(actual), vars(expected)
    if isinstance(expected, dict):
        assert actual.keys() == expected.keys(), where
        for key in expected:
            assert_same(actual[key], expected[key], f"{where}.{key}")
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(actual, expected, where, strict=True)
    else:
        assert type(actual) is type(expected), where
        np.testing.assert_equal(actual, expected, where)
