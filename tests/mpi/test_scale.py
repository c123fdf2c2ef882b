"""What lets a job grow to thousands of ranks, tried on a few."""

import json

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import mpivcs
from mpivcs.io.formats import matrix_market, scipy_npz
from mpivcs.io.inputs import opening
from mpivcs.io.outputs import routes
from mpivcs.parallel import redistribution, replicas
from mpivcs.ranges import even_edges, own_block
from mpivcs.results.selection import load_share
from tests.inputs.files import write_weather
from tests.literal import true_error
from tests.matrices import fast_decay, slow_decay
from tests.outputs.test_fields import write_fields

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("groups", [2, 16])
@pytest.mark.parametrize("seed", range(6))
def test_redistribution_gives_each_rank_its_columns(team, monkeypatch, groups, seed):
    monkeypatch.setattr(redistribution, "_MOST_GROUPS", groups)
    random = np.random.default_rng(seed)
    A = np.asarray(random.random((9, 23)), order="CF"[seed % 2])
    edges = np.sort([0, 23, *random.integers(0, 24, team.size - 1)])
    mine = own_block(A.shape[seed % 3 == 0], team.rank, team.size)
    band, strip = (slice(0, 9), mine) if seed % 3 == 0 else (mine, slice(0, 23))
    found = redistribution.redistribute(team, A[band, strip], band, strip, slice(0, 9), edges)
    np.testing.assert_array_equal(found, A[:, edges[team.rank] : edges[team.rank + 1]])


@pytest.fixture
def sharing(monkeypatch):
    monkeypatch.setattr(replicas, "SMALLEST_SHARED", 1)
    monkeypatch.setattr(replicas, "_BYTES_AT_ONCE", 2000)


@pytest.mark.usefixtures("sharing")
@pytest.mark.parametrize("shape", [(130, 400), (400, 130)], ids=["wide", "tall"])
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (slow_decay, {"center": True}),
        pytest.param(
            fast_decay,
            {"preset": "best", "sketch_size": 70, "refine": 1},
            marks=pytest.mark.thorough,
        ),
    ],
)
def test_arrays_that_a_node_shares_change_no_result(comm, folder, shape, make, options):
    A = make(*shape)
    A[7] = np.nan
    alone = mpivcs.cur(A, 30, **options)
    for _ in range(2):  # The second run reads them from the checkpoint.
        shared = mpivcs.cur(
            mpivcs.open_matrix(A), 30, comm=comm, checkpoint=folder / "saved", **options
        )
        np.testing.assert_array_equal(shared.columns, alone.columns)
        np.testing.assert_allclose(shared.C, alone.C, atol=1e-12)
        assert shared.relative_error == pytest.approx(alone.relative_error, rel=1e-4)


@pytest.mark.mpi(min_size=2)
@pytest.mark.usefixtures("sharing")
def test_a_shared_array_is_one_file_but_a_write_stays_private(team):
    values = replicas.joined(team, np.full((2, 3), float(team.rank)), 2 * team.size)
    with open("/proc/self/maps") as maps:
        files = {line.split()[4] for line in maps if "memfd:mpivcs" in line}
    assert files and set.intersection(*team.allgather(files))
    values += 1
    team.any(False)
    np.testing.assert_array_equal(values[::2, 0], 1 + np.arange(team.size))


def test_a_checkpoint_has_few_files(comm, folder):
    mpivcs.select_columns(mpivcs.open_matrix(slow_decay(30, 90)), 4, comm=comm, checkpoint=folder)
    manifests = list(folder.glob("step-*/manifest.json"))
    assert manifests
    for manifest in manifests:
        assert len(json.loads(manifest.read_text())["parts"]) ** 2 <= comm.size


def test_ranks_share_the_first_look_at_the_files(comm, team, folder, monkeypatch):
    def write():
        for number in range(24):
            write_weather(folder / f"{23 - number}.nc", times=24.0 * number + np.arange(4))

    team.on_root(write)
    alone, scanned, scan = mpivcs.open_matrix(folder / "*.nc"), [], opening.scan
    monkeypatch.setattr(
        opening, "scan", lambda paths, query: scanned.extend(paths) or scan(paths, query)
    )
    together = mpivcs.open_matrix(folder / "*.nc", comm=comm)
    assert together.description.paths == alone.description.paths
    assert team.sum(len(scanned)) == 24 and len(scanned) <= -(-24 // min(comm.size, 6))
    assert "scan" in mpivcs.select_columns(folder / "*.nc", 1, comm=comm).timings

    team.on_root(
        lambda: write_weather(
            folder / "9.nc", lat=np.array([60.0, 30, 0]), times=1e4 + np.arange(4)
        )
    )
    with pytest.raises(mpivcs.InputError, match=r"9\.nc"):
        mpivcs.open_matrix(folder / "*.nc", comm=comm)


def test_rank_0_writes_whole_rows(comm, folder, monkeypatch):
    result = mpivcs.select_columns(mpivcs.open_matrix(slow_decay(30, 90)), 5, comm=comm)
    written, write = [], routes.PlainBatch.write

    def noting(batch, dataset, *more):
        written.append((dataset.name, batch.values.shape))
        write(batch, dataset, *more)

    monkeypatch.setattr(routes.PlainBatch, "write", noting)
    monkeypatch.setattr(routes, "has_mpio", lambda: False)
    result.save(folder / "result.nc", comm=comm)
    shapes = [shape for name, shape in written if name == "/coefficients"]
    assert shapes == [(5, 90)] * (comm.rank == 0)


@pytest.mark.parametrize("goal", ["approximate", "predict"])
@pytest.mark.parametrize("whole_fields", [True, False])
@pytest.mark.filterwarnings("ignore::mpivcs.MpivcsWarning")
def test_reconstruct_holds_a_share_and_keeps_to_its_budget(team, folder, goal, whole_fields):
    A = slow_decay(90, 120).reshape(90, 10, 12) + 5
    result = mpivcs.select_columns(A[:60], 8, center=True, goal=goal)
    team.on_root(lambda: result.save(folder / "result.nc"))
    new = A[60:].reshape(30, -1).copy()
    new[3, result.columns[2]] = np.nan
    share = load_share(folder / "result.nc", team, np.inf)
    assert share.coefficients.shape == (8, np.diff(even_edges(120, team.size))[team.rank])
    source = mpivcs.open_matrix(new.reshape(30, 10, 12) if whole_fields else new[:, result.columns])
    source.read_overhead = 0
    outcome = write_fields(share, source, folder / "out.nc", team, budget=60000)
    expected = result.reconstruct(new[:, result.columns])
    with h5py.File(folder / "out.nc") as file:
        np.testing.assert_allclose(file["field"], expected, atol=1e-9)
    left = np.nansum((expected.reshape(30, -1) - new) ** 2) / np.nansum((new - result.mean) ** 2)
    assert outcome["relative_error"] == (pytest.approx(left**0.5) if whole_fields else None)
    with pytest.raises(mpivcs.InputError, match="Run on more ranks"):
        load_share(folder / "result.nc", team, 1000)
    with pytest.raises(mpivcs.InputError, match="Run on more ranks"):
        write_fields(share, source, folder / "other.nc", team, budget=1000)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "mtx", "symmetric"])
@pytest.mark.parametrize("transpose", [False, True])
def test_a_sparse_file_is_dealt_out_in_pieces(comm, team, folder, monkeypatch, form, transpose):
    A = scipy.sparse.random_array((40, 70), density=0.2, random_state=1)
    A = A.T @ A if form == "symmetric" else A
    for module in scipy_npz, matrix_market:
        monkeypatch.setattr(module, "ENTRIES_AT_ONCE", 97)
    path = folder / ("A.npz" if len(form) == 3 and form != "mtx" else "A.mtx")
    if path.suffix == ".npz":
        team.on_root(lambda: scipy.sparse.save_npz(path, A.asformat(form)))
    else:
        symmetry = "general" if form == "mtx" else form
        team.on_root(lambda: scipy.io.mmwrite(path, A, comment="a\nb", symmetry=symmetry))
    source, dense = mpivcs.open_matrix(path, transpose=transpose), A.toarray()
    result, dense = mpivcs.select_columns(source, 6, comm=comm), dense.T if transpose else dense
    assert "held" not in vars(source)
    np.testing.assert_allclose(result.C, dense[:, result.columns])
    assert result.relative_error == pytest.approx(true_error(dense, result.columns))
