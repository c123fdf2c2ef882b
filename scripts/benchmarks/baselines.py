"""Plain serial column selection with SciPy, and the matrices that it is compared on."""

import h5py
import numpy as np
import scipy.linalg

import mpivcs
from mpivcs.datasets.synthetic import SparseNonNegative
from mpivcs.grid.positions import find_position


def relative_error(A, columns):
    """In double, from the explicit residual."""
    basis = scipy.linalg.qr(A[:, columns].astype(float), mode="economic")[0]
    residual = total = 0.0
    for start in range(0, A.shape[1], step := max(1, 2**24 // len(A))):
        block = A[:, start : start + step].astype(float, order="C")
        total += np.vdot(block, block)
        block -= basis @ (basis.T @ block)
        residual += np.vdot(block, block)
    return float(np.sqrt(residual / total))


def lu_pivots(tall):
    """The rows that partial pivoting picks: for singular vectors, the DEIM points."""
    order = np.arange(len(tall))
    swaps = scipy.linalg.lu_factor(tall, check_finite=False)[1]
    for step, other in enumerate(swaps):
        order[[step, other]] = order[[other, step]]
    return order[: len(swaps)]


def qr_pivots(A):
    return scipy.linalg.qr(A, mode="raw", pivoting=True, check_finite=False)[2]


def svd(A):
    """U, s and Vᵀ. LAPACK is much faster on a tall matrix than on its transpose."""
    if len(A) < A.shape[1]:
        V, values, Ut = svd(A.T)
        return Ut.T, values, V.T
    return scipy.linalg.svd(A, full_matrices=False, check_finite=False)


def right_vectors(A):
    """V, without the cost of a tall matrix's U."""
    return svd(compressed(A))[2].T


def compressed(A):
    """For a tall A, the R of A = QR. Any choice of columns has the same error in both."""
    if len(A) <= A.shape[1]:
        return A
    return scipy.linalg.qr(A, mode="raw", check_finite=False)[1]


def deim(vectors, r):
    return lu_pivots(vectors[:, :r])


def qdeim(vectors, r):
    return qr_pivots(vectors[:, :r].T)[:r]


def osinsky(A, vectors, r):
    """From "Close to optimal column approximations with a single SVD"."""
    V, columns = vectors[:, :r].T.copy(), []
    E = A - A @ V.T @ V
    for _ in range(r):
        ratios = np.square(E).sum(axis=0) / np.maximum(np.square(V).sum(axis=0), 1e-28)
        ratios[np.square(V).sum(axis=0) < 1e-24] = np.inf
        columns.append(best := int(np.argmin(ratios)))
        multiples = V[:, best] @ V / (V[:, best] @ V[:, best])
        E -= np.outer(E[:, best], multiples)
        V -= np.outer(V[:, best], multiples)
    return columns


def greedy_with_swaps(A, r, sweeps=3):
    """Add the column that lowers the error most. Then let each in turn give way to the best."""
    floors, columns = 1e-26 * np.square(A).sum(axis=0), []

    def best_beside(others):
        basis, E = np.linalg.qr(A[:, others])[0], A
        for _ in range(2):
            E = E - basis @ (basis.T @ E)
        norms = np.square(E).sum(axis=0)
        gains = np.einsum("ij,ij->j", E @ E.T @ E, E) / np.where(norms > floors, norms, np.inf)
        gains[others] = -1
        return int(np.argmax(gains))

    for _ in range(r):
        columns.append(best_beside(columns))
    for _ in range(sweeps):
        before = set(columns)
        for _ in range(r):
            columns = [*columns[1:], best_beside(columns[1:])]
        if set(columns) == before:
            break
    return columns


def snn():
    return SparseNonNegative().rows()


def mnist(path, count=None, dtype=float):
    """One image in each row, from an HDF5 file with the variable `images`."""
    with h5py.File(path) as file:
        images = file["images"][:count]
    return images.reshape(len(images), -1).astype(dtype)


def complete_with_places(path, variable=None):
    """A file's matrix, without the steps that are wholly missing and the points with gaps.

    Also the latitudes (row 0) and longitudes (row 1) of its columns, or None.
    """
    source = mpivcs.open_matrix(path, variable)
    A = source.read(*(slice(0, length) for length in source.shape)).astype(float)
    A = A[~np.isnan(A).all(axis=1)]
    grid, columns = source.description.column_grid, np.flatnonzero(~np.isnan(A).any(axis=0))
    axes = find_position(grid)
    places = np.array([grid.sample(axis, columns) for axis in axes], float) if all(axes) else None
    return A[:, columns], places


def complete(path, variable=None):
    return complete_with_places(path, variable)[0]


def weather(name):
    """One of iris-sample-data's files."""
    import iris_sample_data

    return complete(f"{iris_sample_data.path}/{name}")


def weather_places(name):
    """The latitudes (row 0) and longitudes (row 1) of its columns."""
    import iris_sample_data

    return complete_with_places(f"{iris_sample_data.path}/{name}")[1]


def centred_weather(name):
    A = weather(name)
    return A - A.mean(axis=0)
