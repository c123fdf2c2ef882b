"""Test matrices from the literature on column selection and rank-revealing factorisations."""

import numpy as np

M, N = 160, 400
_ORDER = np.arange(M)


def _with_singular_values(values, seed):
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.standard_normal((size, M)))[0] for size in (M, N))
    return left * values @ right.T


def _kahan():
    sine, cosine = np.sin(1.2), np.cos(1.2)
    return sine ** _ORDER[:, None] * (np.eye(M) - cosine * np.triu(np.ones((M, M)), 1))


def _golub_klema_stewart():
    return (np.eye(M) - np.triu(np.ones((M, M)), 1)) / np.sqrt(1 + _ORDER)


def _low_rank_plus_noise():
    random = np.random.default_rng(5)
    signal = random.standard_normal((M, 40)) @ random.standard_normal((40, N))
    return signal + 0.05 * random.standard_normal((M, N))


def _kernel(of_difference):
    return of_difference(np.linspace(0, 1, M)[:, None] - np.linspace(0, 1, N))


def _scaled_columns():
    scales = np.random.default_rng(7).lognormal(0, 2, N)
    return _with_singular_values(1 / (1 + _ORDER), 7) * scales


# By name: how to make the matrix, and the numbers of columns to choose.
GALLERY = {
    "Kahan": (_kahan, (20, 60)),
    "Golub, Klema and Stewart": (_golub_klema_stewart, (20, 60)),
    "A gap after 20": (
        lambda: _with_singular_values(np.where(_ORDER < 20, 1, 1e-4) * 0.98**_ORDER, 1),
        (10, 20),
    ),
    "Devil's stairs": (lambda: _with_singular_values(0.25 ** (_ORDER // 20), 2), (30, 60)),
    "Polynomial decay": (lambda: _with_singular_values(1 / (1 + _ORDER), 3), (20, 60)),
    "Exponential decay": (lambda: _with_singular_values(0.85**_ORDER, 4), (20, 60)),
    "Rank 40 plus noise": (_low_rank_plus_noise, (20, 40)),
    "Gravity kernel": (lambda: _kernel(lambda d: (0.1**2 + d**2) ** -1.5), (10, 30)),
    "Exponential kernel": (lambda: _kernel(lambda d: np.exp(-5 * np.abs(d))), (10, 30)),
    "Columns of many sizes": (_scaled_columns, (20, 60)),
}
