"""Small matrices with known properties."""

import h5py
import numpy as np


def with_spectrum(m, n, values, seed=0, dtype=float):
    """Random singular vectors around the given singular values."""
    random, count = np.random.default_rng(seed), min(m, n, len(values))

    def orthonormal(length):
        draws = random.standard_normal((length, count))
        if np.dtype(dtype).kind == "c":
            draws = draws + 1j * random.standard_normal((length, count))
        return np.linalg.qr(draws).Q

    return ((orthonormal(m) * values[:count]) @ orthonormal(n).conj().T).astype(dtype)


def slow_decay(m, n, seed=0, dtype=float):
    return with_spectrum(m, n, 100 / np.arange(1, 1001), seed, dtype)


def fast_decay(m, n, seed=0, dtype=float):
    return with_spectrum(m, n, 10.0 ** (-np.arange(200) / 5), seed, dtype)


def clustered(m, n, seed=0, dtype=float):
    """Four noisy affine subspaces of unequal weight."""
    random = np.random.default_rng(seed)
    parts = [
        with_spectrum(m, n // 4, weight * 0.6 ** np.arange(m), seed + 10 * weight, dtype)
        + 0.1 * random.standard_normal((m, 1))
        for weight in (10, 20, 30, 40)
    ]
    return np.hstack(parts)[:, random.permutation(4 * (n // 4))]


def waves(m, n, seed=0, dtype=float):
    """A smooth field of unit variance on a ring, and some noise. It is cheap for any n."""
    random, numbers = np.random.default_rng(seed), np.arange(1, 31)
    angles = np.outer(numbers, np.arange(n) * (2 * np.pi / n))
    sizes = np.tile(1 / np.hypot(numbers, 3), 2)
    amplitudes = random.standard_normal((m, 60)) * sizes * 2**0.5 / np.linalg.norm(sizes)
    A = amplitudes.astype(dtype) @ np.vstack([np.cos(angles), np.sin(angles)]).astype(dtype)
    A += 0.05 * random.standard_normal((m, n), dtype)
    return A


def with_gaps(A):
    """Land, a lost time step, and a few scattered holes."""
    A = A.copy()
    A[:, 5 : A.shape[1] : 7] = np.nan
    A[3] = np.nan
    A[[0, 9, 9], [1, 1, 8]] = np.nan
    return A


def write_hdf5(path, A, **storage):
    with h5py.File(path, "w") as file:
        file.create_dataset("A", data=A, **storage)
    return path


def places(result):
    """The chosen latitudes and longitudes, however the grid names, orders and counts them."""
    north, east = (
        next(values for name, values in result.coordinates.items() if part in name.lower())
        for part in ("lat", "lon")
    )
    return set(zip(north.round(3).tolist(), (east.round(3) % 360).round(3).tolist(), strict=True))
