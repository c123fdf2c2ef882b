"""Estimates that read beyond the survey's panel are the same on any rank count."""

import numpy as np
import pytest

import mpivcs
from tests.core.test_estimates import quiet_record
from tests.matrices import waves

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::mpivcs.MpivcsWarning")]

RUNS = {
    "rare rows": (lambda: quiet_record(1, 50000, 24), {"goal": "predict"}),
    "few candidates": (
        lambda: waves(60, 4000),
        {"goal": "predict", "candidates": np.arange(5, 4000, 170)},
    ),
    "an index": (lambda: 9 + waves(2400, 1800), {"index": {"box": np.arange(1800) > 300}}),
}


@pytest.mark.parametrize("name", RUNS)
def test_they_are_those_of_one_process(comm, team, own, name):
    make, options = RUNS[name]
    A = make()
    shared = mpivcs.select_columns(A[:, own(A.shape[1])], 9, comm, center=True, **options)

    def check():
        alone = mpivcs.select_columns(A, 9, center=True, **options)
        np.testing.assert_array_equal(shared.columns, alone.columns)
        np.testing.assert_allclose(shared.unseen_error_curve, alone.unseen_error_curve, 1e-6)
        assert shared.index_errors == pytest.approx(alone.index_errors)
        assert shared.residual_model == pytest.approx(alone.residual_model)
        if alone.random_error_curve is not None:
            np.testing.assert_allclose(shared.random_error_curve, alone.random_error_curve, 1e-6)

    team.on_root(check)
