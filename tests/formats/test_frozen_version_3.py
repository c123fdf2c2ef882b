"""A result and a finished checkpoint of each kind of run that format version 3 brought.

They are never regenerated: a failure here asks for a migration. Each `version-3/NAME.tar.xz` holds
the `checkpoint` and the `result.nc` of the call in `KINDS[NAME]`. "snapshots" holds a `state.npz`
in place of a checkpoint.
"""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import xarray as xr

import mpivcs
from mpivcs import cur, evaluate, partition, select_columns
from mpivcs.options import plan
from tests.formats.test_frozen_kinds import BOTH, energy, field
from tests.formats.test_stopped_checkpoints import whole_numbers

FROZEN = Path(__file__).with_name("version-3")
PLAIN = field(1).fillna(0)
LONG = 1.0 * whole_numbers(1900, 3, 1) @ whole_numbers(3, 12, 2) + whole_numbers(1900, 12, 3)
KINDS = {
    "default": (select_columns, PLAIN, {"r": 4}),
    "sampled": (select_columns, LONG, {"r": 2, "center": True}),
    "evaluation": (evaluate, PLAIN, {"network": {"a": [7, 3, 20], "b": [1, 2]}, "center": True}),
    "index": (select_columns, PLAIN, {"r": 3, "center": True, "index": {"all": np.ones(30)}}),
    "joint": (select_columns, BOTH, {"r": 3, "observe": "u"}),
    "gaps": (
        select_columns,
        PLAIN.where(whole_numbers(48, 30, 9).reshape(48, 5, 6) + PLAIN != 2),
        {"r": 3, "center": True, "missing": "estimate"},
    ),
    "sparse": (
        cur,
        scipy.sparse.csr_array(1.0 * whole_numbers(40, 30, 1)),
        {"r": 4, "sparse": True},
    ),
    "partition": (partition, PLAIN, {"n_sets": 2, "dims": 2}),
    "partition-rows": (partition, field(1), {"r": 4, "n_sets": 2, "of": "rows", "center": True}),
}


def unpack(name, folder):
    with tarfile.open(FROZEN / f"{name}.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return mpivcs.load(folder / "result.nc")


@pytest.mark.filterwarnings("ignore:These columns")
@pytest.mark.parametrize("name", sorted(KINDS.keys() - {"gaps"}))
def test_the_result_rebuilds_its_input_with_the_error_that_it_states(name, tmp_path):
    function, A, options = KINDS[name]
    result = unpack(name, tmp_path)
    scale = 1
    if function is partition:
        rebuilt = result.project(A)
    elif function is cur:
        A, rebuilt = A.toarray(), result.C @ result.U @ result.R
    else:
        rebuilt = result.reconstruct(A if hasattr(A, "coords") else A[:, result.columns])
    if isinstance(A, xr.Dataset):
        departures, scale = A - A.mean("time"), (A - A.mean("time")).std()
    else:
        departures = A - A.mean(axis=0) if options.get("center") else A
    error = (energy((rebuilt - A) / scale) / energy(departures / scale)) ** 0.5
    assert error == pytest.approx(result.relative_error, rel=1e-6)


def test_what_only_these_kinds_have(tmp_path):
    gaps = unpack("gaps", tmp_path / "gaps")
    np.testing.assert_allclose(
        gaps.coverage, KINDS["gaps"][1].notnull().mean("time").values.ravel()
    )
    judged = unpack("evaluation", tmp_path / "evaluation")
    assert [each["size"] for each in judged.network["comparison"]] == [3, 2]
    assert judged.random_error_curve[-1] == pytest.approx(judged.random_error)
    assert judged.network["best_addition"]["gain"] == np.nanmax(judged.gains)
    np.testing.assert_allclose(unpack("index", tmp_path / "index").index_weights, 1 / 30)


@pytest.mark.parametrize("name", KINDS)
def test_the_checkpoint_resumes_with_nothing_left_to_do(name, tmp_path, monkeypatch):
    function, A, options = KINDS[name]
    if name == "sampled":  # So small a matrix would be its own sample.
        monkeypatch.setattr(plan, "SMALL_MATRIX", 0)
    stored = unpack(name, tmp_path)
    steps = sorted(tmp_path.glob("checkpoint/step-*"))
    resumed = function(A, checkpoint=tmp_path / "checkpoint", **options)
    assert steps and sorted(tmp_path.glob("checkpoint/step-*")) == steps
    np.testing.assert_array_equal(resumed.labels, stored.labels)
    np.testing.assert_array_equal(getattr(resumed, "columns", []), getattr(stored, "columns", []))
    assert resumed.relative_error == pytest.approx(stored.relative_error)


@pytest.mark.parametrize("name", ["partition", "partition-rows"])
def test_a_partition_that_stopped_before_its_bases_gets_the_same_ones(name, tmp_path):
    function, A, options = KINDS[name]
    stored = unpack(name, tmp_path)
    for step in tmp_path.glob("checkpoint/step-*"):
        if json.loads((step / "manifest.json").read_text())["key"].startswith("local bases"):
            shutil.rmtree(step)
    left = len(list(tmp_path.glob("checkpoint/step-*")))
    resumed = function(A, checkpoint=tmp_path / "checkpoint", **options)
    assert len(list(tmp_path.glob("checkpoint/step-*"))) == left + 2  # Only the two passes.
    np.testing.assert_allclose(np.hstack(resumed.bases), np.hstack(stored.bases), atol=1e-10)
    np.testing.assert_allclose(resumed.means, stored.means, atol=1e-10)


def test_snapshots_go_on_from_their_state(tmp_path):
    """It is that of the first 100 rows, in the room of 16."""
    stored = unpack("snapshots", tmp_path)
    with np.load(tmp_path / "state.npz") as state:
        snapshots = mpivcs.Snapshots.from_state(state)
    assert stored.shape == (100, 12) and stored.summary_rows == len(stored.C) <= 16
    np.testing.assert_allclose(stored.mean, LONG[:100].mean(axis=0))
    again = select_columns(snapshots, 3, center=True, keep=stored.columns)
    assert again.relative_error == pytest.approx(stored.relative_error)
    snapshots.add(LONG[100:200])
    later = select_columns(snapshots, 3, center=True)
    np.testing.assert_allclose(later.mean, LONG[:200].mean(axis=0))
