"""Random mixes of data, storage and options, against NumPy.

The matrices have over 2²² values and 2000 rows or more, so that columns may be chosen on a sample
of the rows. Rare events and scattered gaps are what such a sample is likely to miss.
"""

import itertools
import re
from dataclasses import dataclass

import numpy as np
import pytest
import xarray

import mpivcs
from tests.archive import prepared, weather
from tests.literal import true_error
from tests.networks import haversine

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::mpivcs.MpivcsWarning")]

SIZES = [(2000, (44, 50)), (8000, (20, 27))]  # The number of rows, and the grid of the columns.
DTYPES = ["float64", "float32"]
STORAGES = ["a chunk per step", "a block on each rank", "an array on all", "chunks along time"]
LARGE_OFFSET = {"float64": 1e5, "float32": 1e3}
TOLERANCE = {"float64": 1e-8, "float32": 1e-4}  # Relative to the norm of what is compared.
LEAST_KILOMETRES = 900
MOST_REFUSALS = 3
QUICK_SEEDS = [11, 13, 14, 16]  # Between them, these draw nearly every feature.
THOROUGH_SEEDS = [seed for seed in range(44) if seed not in QUICK_SEEDS]


@dataclass
class Case:
    dataset: xarray.Dataset
    dtype: str
    storage: str
    missing: str
    function: object  # select_columns or cur
    r: int
    seeks_max_error: bool  # If so, r only sets the error to ask for.
    options: dict

    @property
    def values(self):
        """As variables × steps × columns."""
        values = self.dataset.to_array().values
        return values.reshape(*values.shape[:2], -1).astype(float)

    @property
    def is_centred(self):
        centring = {"center", "anomaly", "detrend", "standardize"}
        return len(self.dataset) > 1 or bool(centring & self.options.keys())


def draw_case(seed):
    """Sixteen seeds in a row have every size in every dtype and storage. The rest is random."""
    rng = np.random.default_rng(seed)
    rows, grid = SIZES[seed % 2]
    dtype = DTYPES[seed // 2 % 2]
    names = ["u10", "t2m"] if rng.random() < 0.3 else ["u10"]
    dataset = weather(rows // len(names), "31h", grid, seed)[names]

    has_events = rng.random() < 0.5
    if has_events:
        add_events(rng, dataset)
    if rng.random() < 0.4:
        dataset = dataset + LARGE_OFFSET[dtype] * rng.uniform(1, 2, grid)
    add_gaps(rng, dataset)

    columns = grid[0] * grid[1]
    options = draw_preparation(rng, rows, columns) | draw_limits(rng, dataset)
    task = rng.choice(["approximate", "predict", "cur"], p=[0.5, 0.25, 0.25])
    if task == "predict":
        options["goal"] = "predict"
    # No choice foretells an event that happens once, so no error on new rows can be promised.
    is_predictable = not (task == "predict" and has_events)
    return Case(
        dataset=dataset.astype(dtype),
        dtype=dtype,
        storage=STORAGES[(seed + seed // 4) % 4],
        missing=str(rng.choice(["drop", "fill"])),
        function=mpivcs.cur if task == "cur" else mpivcs.select_columns,
        r=int(rng.integers(3, 26)),
        seeks_max_error=rng.random() < 0.3 and is_predictable,
        options=options,
    )


def add_events(rng, dataset):
    """Each of three lasts one step and covers 3 × 3 points, yet has 7% of the usual energy."""
    values = dataset.u10.values
    steps, height, width = values.shape
    size = 0.09 * np.linalg.norm(values)
    for _ in range(3):
        step, y, x = rng.integers([steps, height - 2, width - 2])
        values[step, y : y + 3, x : x + 3] += size * rng.uniform(0.5, 1.5, (3, 3))


def add_gaps(rng, dataset):
    """The first line of the grid gets only the empty row, so that its columns can be kept."""
    arrays = [array.values for array in dataset.values()]
    steps, height, width = arrays[0].shape
    if rng.random() < 0.4:
        is_land = rng.random((height, width)) < 0.2
        is_land[0] = False
        for values in arrays:
            values[:, is_land] = np.nan
    if rng.random() < 0.5:
        for step, y, x in rng.integers([0, 1, 0], [steps, height, width], (5, 3)):
            arrays[-1][step, y, x] = np.nan
    if rng.random() < 0.3:
        arrays[0][rng.integers(steps)] = np.nan


def draw_preparation(rng, rows, columns):
    steps = {"center": True, "anomaly": "month", "detrend": True, "standardize": True}
    options = {name: value for name, value in steps.items() if rng.random() < 0.3}
    if rng.random() < 0.5:
        options["weights"] = rng.uniform(0.2, 3, rng.choice([rows, columns]))
    return options


def draw_limits(rng, dataset):
    _, height, width = dataset.u10.shape
    options = {}
    if rng.random() < 0.3:
        options["keep"] = [0, width // 2]  # Far enough apart for the least distance.
    if rng.random() < 0.3:
        options["candidates"] = np.flatnonzero(rng.random(height * width) < 0.5)
    if rng.random() < 0.3:
        options["min_distance"] = f"{LEAST_KILOMETRES}km"
    return options


@dataclass
class Truth:
    """What NumPy makes of a case."""

    A: np.ndarray  # The prepared matrix. Rows and columns that are left out are zero.
    is_empty_row: np.ndarray
    is_used_column: np.ndarray
    gaps: dict
    pivoted_error: float  # That of the r columns of a pivoted QR factorisation.


def find_truth(case):
    is_gap = np.isnan(np.vstack(case.values))
    is_empty_row = is_gap.all(axis=1)
    is_empty_column = is_gap.all(axis=0)
    holes = is_gap[~is_empty_row].sum(axis=0) * ~is_empty_column
    is_dropped = (holes > 0) & (case.missing == "drop")
    is_used_column = ~is_empty_column & ~is_dropped
    gaps = {
        "empty_rows": is_empty_row.sum(),
        "empty_columns": is_empty_column.sum(),
        "dropped_columns": is_dropped.sum(),
        "filled_values": holes.sum() if case.missing == "fill" else 0,
    }
    A = prepared_matrix(case, is_used_column)
    A[is_empty_row] = 0
    return Truth(A, is_empty_row, is_used_column, gaps, true_error(A, pivots(A, case.r)))


def prepared_matrix(case, is_used_column):
    is_used = is_used_column.reshape(case.dataset.u10.shape[1:])
    dataset = case.dataset.astype(float) + np.where(is_used, 0, np.nan)
    if not case.is_centred:
        dataset = dataset.fillna(dataset.mean("time"))
    steps = {name: case.options.get(name) for name in ("anomaly", "detrend", "standardize")}
    weights = case.options.get("weights", np.ones(is_used.size))
    if len(weights) == is_used.size:
        return prepared(dataset, center=case.is_centred, weights=weights, **steps)
    return prepared(dataset, center=case.is_centred, **steps) * np.sqrt(weights)[:, None]


def pivots(A, r):
    """Always the column of which the earlier ones leave the most."""
    A = A.copy()
    columns = []
    for _ in range(r):
        columns.append(np.einsum("ij,ij->j", A, A).argmax())
        direction = A[:, columns[-1]] / np.linalg.norm(A[:, columns[-1]])
        A -= np.outer(direction, direction @ A)
    return columns


def reachable_error(truth):
    """One that about r columns reach. It must stay below 1 even where pivoting does badly."""
    return min(1.2 * truth.pivoted_error, 0.7)


def run_on_all_ranks(case, size, comm, team, folder, own):
    """The result goes through a file, which joins the ranks' blocks."""
    options = size | case.options
    steps, height, width = case.dataset.u10.shape
    if case.storage == "a block on each rank":
        block = case.dataset.isel(latitude=own(height))
        result = case.function(block, comm=comm, missing=case.missing, **options)
    elif case.storage == "an array on all":
        source = mpivcs.open_matrix(case.dataset, missing=case.missing)
        result = case.function(source, comm=comm, **options)
    else:
        chunks = (1, height, width) if case.storage == "a chunk per step" else (steps, 2, 9)
        encoding = {name: {"chunksizes": chunks} for name in case.dataset}
        team.on_root(lambda: case.dataset.to_netcdf(folder / "input.nc", encoding=encoding))
        source = mpivcs.open_matrix(folder / "input.nc", list(case.dataset), missing=case.missing)
        result = run_in_least_memory(case.function, source, comm, options)
    result.save(folder / "result.nc", comm=comm)


def run_in_least_memory(function, source, comm, options):
    """That leaves no room for the matrix. A search for r may ask for more each time it grows."""
    memory = "1K"
    for _ in range(MOST_REFUSALS):
        try:
            return function(source, comm=comm, memory=memory, **options)
        except mpivcs.InputError as refusal:
            advice = re.search(r"memory='(\S+)'", str(refusal))
            if not advice:
                raise
            memory = advice[1]
    return function(source, comm=comm, memory=memory, **options)


def assert_close(found, expected, tolerance):
    assert np.shape(found) == np.shape(expected)
    assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected)


def check_gaps(result, truth):
    assert result.gaps == truth.gaps
    np.testing.assert_array_equal(result.dropped_rows, np.flatnonzero(truth.is_empty_row))
    np.testing.assert_array_equal(result.labels >= 0, truth.is_used_column)


def check_means(result, case, truth):
    if not case.is_centred:
        assert result.mean is None
        return
    values = case.values[..., truth.is_used_column]
    if "anomaly" in case.options:
        periods = case.dataset.time.dt.month.values - 1
        found = result.climatology
    else:
        periods = np.zeros(values.shape[1], int)
        found = result.mean
    # As variables × periods × columns.
    means = np.stack([np.nanmean(values[:, periods == p], axis=1) for p in np.unique(periods)], 1)
    found = found[..., truth.is_used_column].reshape(means.shape)
    anomalies = values - means[:, periods]
    if "detrend" in case.options:
        elapsed = (case.dataset.time - case.dataset.time[0]).values / np.timedelta64(1, "D")
        days = np.where(np.isnan(values), np.nan, elapsed[:, None] - elapsed.mean())
        mean_day = np.nanmean(days, axis=1, keepdims=True)
        days -= mean_day
        slopes = np.nansum(days * anomalies, axis=1) / np.nansum(days**2, axis=1)
        means -= slopes[:, None] * mean_day  # The stored means hold for the middle of the record.
        trend = result.trend[..., truth.is_used_column].reshape(slopes.shape)
        assert_close(trend, slopes, TOLERANCE[case.dtype])
    spread = np.nanstd(anomalies)
    np.testing.assert_allclose(found, means, rtol=0, atol=TOLERANCE[case.dtype] * spread)


def check_fit(result, case, truth):
    A = truth.A
    C = A[:, result.columns]
    tolerance = TOLERANCE[case.dtype]
    assert_close(result.C, C[~truth.is_empty_row], tolerance)

    # A fit for new rows has coefficients for each variable, and is not that of least squares.
    fitted = np.vstack(C.reshape(len(case.dataset), -1, C.shape[1]) @ result.coefficients)
    if "goal" not in case.options:
        basis = np.linalg.qr(C).Q
        assert_close(fitted, basis @ (basis.T @ A), tolerance)
    residual = A - fitted
    assert_close(result.column_errors, np.linalg.norm(residual, axis=0), 10 * tolerance)

    if case.function is mpivcs.cur:
        R = A[result.rows]
        assert_close(result.R, R, tolerance)
        residual = A - C @ result.U @ R
    error = np.linalg.norm(residual) / np.linalg.norm(A)
    assert result.relative_error == pytest.approx(error, rel=10 * tolerance)


def check_limits(result, case, truth):
    columns = set(result.columns.tolist())
    kept = set(case.options.get("keep", []))
    assert len(columns) == len(result.columns)
    assert truth.is_used_column[result.columns].all()
    assert kept <= columns
    if "candidates" in case.options:
        assert columns - kept <= set(case.options["candidates"].tolist())
    if "min_distance" in case.options:
        places = list(itertools.product(case.dataset.latitude.data, case.dataset.longitude.data))
        for first, second in itertools.combinations(columns, 2):
            assert haversine(places[first], places[second]) >= LEAST_KILOMETRES


def check_size_and_quality(result, case, truth, size):
    if case.seeks_max_error:
        error = result.unseen_error if "goal" in case.options else result.relative_error
        assert error <= size["max_error"]
        return
    assert len(result.columns) == case.r
    if not {"goal", "keep", "candidates", "min_distance"} & case.options.keys():
        # Pivoting sees every row, so a choice that has overlooked an event falls behind it.
        assert true_error(truth.A, result.columns) <= 1.05 * truth.pivoted_error


def check_against_one_process(result, case, size):
    alone = case.function(case.dataset, missing=case.missing, memory="4G", **size, **case.options)
    np.testing.assert_array_equal(result.columns, alone.columns)


@pytest.mark.parametrize(
    "seed",
    [*QUICK_SEEDS, *(pytest.param(seed, marks=pytest.mark.thorough) for seed in THOROUGH_SEEDS)],
)
def test_a_random_run_agrees_with_numpy(comm, team, folder, own, seed):
    case = draw_case(seed)
    with team.agree():  # Only rank 0 works out the truth, and the others learn of its failures.
        truth = find_truth(case) if team.is_root else None
    size = {"r": case.r}
    if case.seeks_max_error:
        size = {"r": None, "max_error": team.on_root(lambda: reachable_error(truth))}

    run_on_all_ranks(case, size, comm, team, folder, own)

    def check():
        result = mpivcs.load(folder / "result.nc")
        check_gaps(result, truth)
        check_means(result, case, truth)
        check_fit(result, case, truth)
        check_limits(result, case, truth)
        check_size_and_quality(result, case, truth, size)
        if case.dtype == "float64":
            check_against_one_process(result, case, size)

    team.on_root(check)
