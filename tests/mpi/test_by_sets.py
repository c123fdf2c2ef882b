"""Random runs by sets, with any storage and options, against NumPy and against one process."""

import numpy as np
import pytest
import scipy.sparse

import mpivcs
from tests.archive import weather
from tests.mpi.test_random_runs import (
    DTYPES,
    LARGE_OFFSET,
    STORAGES,
    TOLERANCE,
    Case,
    add_events,
    add_gaps,
    assert_close,
    check_gaps,
    check_limits,
    check_means,
    draw_limits,
    draw_preparation,
    find_truth,
    run_on_all_ranks,
)

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::mpivcs.MpivcsWarning")]

# A short record and a tall matrix, which are their own samples; then a sample of the rows, and one
# of the columns.
SIZES = [(80, (20, 30)), (700, (14, 20)), (2600, (20, 27)), (120, (90, 110))]
QUICK_SEEDS = [0, 1, 6, 11]
THOROUGH_SEEDS = [seed for seed in range(16) if seed not in QUICK_SEEDS]


def draw_case(seed):
    """Sixteen seeds in a row have every size in every storage. The rest is random."""
    rng = np.random.default_rng(seed)
    rows, grid = SIZES[seed % 4]
    dtype = str(rng.choice(DTYPES, p=[0.7, 0.3]))
    names = ["u10", "t2m"] if rng.random() < 0.3 else ["u10"]
    dataset = weather(rows // len(names), "310h", grid, seed)[names]
    if rng.random() < 0.3:
        add_events(rng, dataset)
    if rng.random() < 0.3:
        dataset = dataset + LARGE_OFFSET[dtype] * rng.uniform(1, 2, grid)
    add_gaps(rng, dataset)
    options = draw_preparation(rng, rows, grid[0] * grid[1]) | draw_limits(rng, dataset)
    options |= {"neighbours": int(rng.integers(1, 12)), "sparse": bool(rng.random() < 0.5)}
    options["n_sets"] = int(rng.integers(1, 7))
    if rng.random() < 0.6:
        options["goal"] = "predict"
    return Case(
        dataset=dataset.astype(dtype),
        dtype=dtype,
        storage=STORAGES[(seed + seed // 4) % 4],
        missing=str(rng.choice(["drop", "fill"])),
        function=mpivcs.select_columns,
        r=int(rng.integers(8, 40)),
        seeks_max_error=False,
        options=options,
    )


def dense_coefficients(result):
    """As variables × r × n, or with a first axis of one if the variables share them."""
    coefficients = result.coefficients
    if scipy.sparse.issparse(coefficients):
        coefficients = coefficients.toarray()
    return coefficients.reshape(-1, len(result.columns), result.shape[1])


def check_fit(result, case, truth):
    A = truth.A
    C = A[:, result.columns]
    tolerance = TOLERANCE[case.dtype]
    assert_close(result.C, C[~truth.is_empty_row], tolerance)
    assert scipy.sparse.issparse(result.coefficients) == case.options["sparse"]
    coefficients = dense_coefficients(result)
    fitted = np.vstack(C.reshape(len(case.dataset), -1, C.shape[1]) @ coefficients)
    for number, padded in enumerate(result.neighbourhoods):
        sensors, members = padded[padded >= 0], result.labels == number
        own = np.flatnonzero(result.labels[result.columns] == number)
        assert set(own) <= set(sensors)
        assert len(sensors) == min(len(own) + case.options["neighbours"], case.r)
        assert not np.delete(coefficients[:, :, members], sensors, axis=1).any()
        if "goal" not in case.options:
            best = C[:, sensors] @ np.linalg.lstsq(C[:, sensors], A[:, members])[0]
            assert_close(fitted[:, members], best, tolerance)
    residual = A - fitted
    assert_close(result.column_errors, np.linalg.norm(residual, axis=0), 10 * tolerance)
    error = np.linalg.norm(residual) / np.linalg.norm(A)
    assert result.relative_error == pytest.approx(error, rel=10 * tolerance)


def check_against_one_process(result, case):
    alone = case.function(case.dataset, case.r, missing=case.missing, memory="4G", **case.options)
    np.testing.assert_array_equal(result.columns, alone.columns)
    np.testing.assert_array_equal(result.labels, alone.labels)
    assert_close(dense_coefficients(result), dense_coefficients(alone), 1e-5)
    assert result.unseen_error == pytest.approx(alone.unseen_error, rel=1e-6)


@pytest.mark.parametrize(
    "seed",
    [*QUICK_SEEDS, *(pytest.param(seed, marks=pytest.mark.thorough) for seed in THOROUGH_SEEDS)],
)
def test_a_random_run_by_sets_agrees_with_numpy(comm, team, folder, own, seed):
    case = draw_case(seed)
    run_on_all_ranks(case, {"r": case.r}, comm, team, folder, own)

    def check():
        result, truth = mpivcs.load(folder / "result.nc"), find_truth(case)
        assert len(result.columns) == case.r
        check_gaps(result, truth)
        check_means(result, case, truth)
        check_fit(result, case, truth)
        check_limits(result, case, truth)
        if case.dtype == "float64":
            check_against_one_process(result, case)

    team.on_root(check)
