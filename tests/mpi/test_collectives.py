import numpy as np
import pytest

from mpivcs.errors import InputError
from mpivcs.linalg import compress
from mpivcs.parallel import search, streams
from mpivcs.parallel.qr import orthonormalize
from tests.matrices import fast_decay, slow_decay, with_spectrum

pytestmark = pytest.mark.mpi


def test_every_item_reaches_its_owner_from_every_rank(team):
    owners = [item % team.size for item in range(5)]
    items = [[(item, team.rank)] for item in range(5)]
    owned = team.reduce_to_owners(items, owners, lambda first, second: first + second)
    assert {item: sorted(parts) for item, parts in owned.items()} == {
        item: [(item, rank) for rank in range(team.size)]
        for item in range(5)
        if owners[item] == team.rank
    }


def test_a_union_has_every_ranks_entries_by_ascending_key(team):
    own = {key: -key for key in team.own_tasks([4, 3, 2, 1, 0])}
    assert list(team.union(own).items()) == [(key, -key) for key in range(5)]


def test_one_ranks_error_is_raised_on_all(team):
    with pytest.raises(InputError, match="only here"), team.agree():
        if team.rank == team.size - 1:
            raise InputError("only here")


@pytest.mark.parametrize("dtype", [np.float32, float, complex])
@pytest.mark.parametrize("rows", [70, 9000])
@pytest.mark.parametrize(
    "make", [slow_decay, fast_decay, lambda m, n, dtype: with_spectrum(m, n, [1, 1], dtype=dtype)]
)
def test_qr_is_stable_whatever_the_condition(team, own, make, rows, dtype):
    A = make(rows, 64, dtype=dtype)
    part, R = orthonormalize(team, A[own(rows)].copy())
    Q, unit = team.concatenate(part), np.finfo(dtype).eps
    assert np.abs(Q.conj().T @ Q - np.eye(64)).max() < 100 * unit
    assert np.linalg.norm(Q @ R - A) < 100 * unit * np.linalg.norm(A)
    assert not np.tril(R, -1).any()


def test_factors_keep_tiny_singular_values():
    values = np.linalg.svd(compress(fast_decay(500, 60)), compute_uv=False)
    np.testing.assert_allclose(values, 10.0 ** (-np.arange(60) / 5), rtol=1e-3)


def test_ties_go_to_the_lowest_index(team, own):
    values = np.array([0, 1, 3 - 1e-13, 2, 3, 1, 3, 0])
    span = own(8)
    assert search.first_largest(team, values[span], np.arange(8)[span], 1e-9) == (2, 3)
    assert search.largest(team, values[span], np.arange(8)[span], 3)[1].tolist() == [4, 6, 2]


def test_random_streams_depend_on_position_alone(team, own):
    whole = streams.gaussian(1, "test", slice(0, 9000), 7)
    parts = team.concatenate(streams.gaussian(1, "test", own(9000), 7))
    np.testing.assert_array_equal(parts, whole)
    assert len(np.unique(whole)) == whole.size
