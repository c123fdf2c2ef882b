"""The paper's pseudocode, line for line, on one process. It shares nothing with the package."""

import numpy as np


def deim(W):
    """The rows of W that the discrete empirical interpolation method picks."""
    points = []
    for j in range(W.shape[1]):
        fitted = W[:, :j] @ np.linalg.solve(W[points, :j], W[points, j])
        points.append(int(np.argmax(np.abs(W[:, j] - fitted))))
    return points


def update_centroids(A, labels, dims, r, centred, adaptive):
    """{set: (U_i, z_i)}"""
    svds, shifts = {}, {}
    for i in np.unique(labels):
        V = A[:, labels == i]
        shifts[i] = V.mean(axis=1, keepdims=True) if centred else 0
        svds[i] = np.linalg.svd(V - shifts[i], full_matrices=False)
    if adaptive:
        top = sorted((-value, i) for i in svds for value in svds[i].S)[:r]
        dims = {i: sum(owner == i for _, owner in top) for i in svds}
    return {i: (svds[i].U[:, : dims[i]], shifts[i]) for i in svds if dims[i]}


def find_voronoi_sets(A, centroids):
    distances = np.array(
        [
            np.linalg.norm((A - z) - U @ (U.conj().T @ (A - z)), axis=0) ** 2
            for U, z in centroids.values()
        ]
    )
    return np.array(list(centroids))[distances.argmin(axis=0)], distances.min(axis=0).sum()


def partition(A, labels, r, method, tol):
    k = labels.max() + 1
    dims = [r // k + (i < r % k) for i in range(k)]
    energies = []
    while True:
        sets = len(np.unique(labels))
        centroids = update_centroids(A, labels, dims, r, "vqpca" in method, "adapt" in method)
        labels, energy = find_voronoi_sets(A, centroids)
        energies.append(energy)
        if len(energies) > 1 and energies[-2] - energy <= tol and len(centroids) == sets:
            return labels, centroids, np.array(energies)


def partitioned_deim(A, labels, centroids):
    columns = []
    for i in sorted(centroids, key=lambda i: (centroids[i][0].shape[1], i)):
        members, U = np.flatnonzero(labels == i), centroids[i][0]
        V = A[:, members]
        if columns:
            Q = np.linalg.qr(A[:, columns]).Q
            W = np.linalg.svd(V - Q @ (Q.conj().T @ V), full_matrices=False).Vh.conj().T
        else:
            W = V.conj().T @ U
        columns += members[deim(W[:, : U.shape[1]])].tolist()
    return columns


def select(A, labels, r, method, tol):
    """The columns, the labels numbered without holes, and the energies."""
    labels, centroids, energies = partition(A, labels, r, method, tol)
    columns = partitioned_deim(A, labels, centroids)
    return columns, np.unique(labels, return_inverse=True)[1], energies


def exact_deim(A, r):
    return deim(np.linalg.svd(A, full_matrices=False).Vh[:r].conj().T)


def true_error(A, columns):
    A = A.astype(np.promote_types(A.dtype, float))
    A = A / np.abs(A).max()
    Q = np.linalg.qr(A[:, columns]).Q
    return np.linalg.norm(A - Q @ (Q.conj().T @ A)) / np.linalg.norm(A)


def osinsky(A, r):
    """His Algorithm 1, with explicit projections."""
    V = np.linalg.svd(A, full_matrices=False)[2][:r]
    E, columns = A - A @ V.conj().T @ V, []
    for _ in range(r):
        ratios = np.sum(abs(E) ** 2, axis=0) / np.maximum(np.sum(abs(V) ** 2, axis=0), 1e-200)
        ratios[columns] = np.inf
        columns.append(best := int(np.argmin(ratios)))
        multiples = V[:, best].conj() @ V / np.vdot(V[:, best], V[:, best])
        E, V = E - np.outer(E[:, best], multiples), V - np.outer(V[:, best], multiples)
    return columns


def greedy(A, r, candidates=None):
    """Always the column that lowers the error most."""
    left, columns = list(range(A.shape[1]) if candidates is None else candidates), []
    for _ in range(r):
        norms = np.maximum(np.sum(abs(A[:, left]) ** 2, axis=0), 1e-200)
        gains = np.sum(abs(A.conj().T @ A[:, left]) ** 2, axis=0) / norms
        columns.append(best := left.pop(int(np.argmax(gains))))
        A = A - np.outer(A[:, best], A[:, best].conj() @ A) / np.vdot(A[:, best], A[:, best])
    return columns
