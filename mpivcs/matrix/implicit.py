"""Centring and weights applied to a product with the values, rather than to the values.

A mean is a rank-one correction and a weight scales a thin factor, so neither needs a copy, and
sparse values stay sparse.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.linalg import dense, is_sparse, multiply


@dataclass(frozen=True, eq=False)
class ImplicitValues:
    """Stands for diag(row_factors)·(raw − left·rightᵀ)·diag(column_factors), all of it real.

    One of `left` and `right` holds the means, and the other is all ones. Transposing swaps them.
    Where its factor is zero, the raw column may be NaN. Then only `thin @ self` is right.
    """

    raw: Any  # A NumPy array, or a SciPy sparse one.
    row_factors: np.ndarray
    left: np.ndarray
    right: np.ndarray
    column_factors: np.ndarray

    __array_ufunc__ = None  # So that NumPy leaves `thin @ self` to `__rmatmul__`.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.raw.shape

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.raw.dtype

    @property
    def T(self) -> "ImplicitValues":
        return ImplicitValues(
            self.raw.T, self.column_factors, self.right, self.left, self.row_factors
        )

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, where: Any) -> Any:
        """Slices stay implicit. A list of rows or columns gives an array."""
        rows, columns = where if isinstance(where, tuple) else (where, slice(None))
        part = ImplicitValues(
            self.raw[rows, columns],
            self.row_factors[rows],
            self.left[rows],
            self.right[columns],
            self.column_factors[columns],
        )
        return part if isinstance(rows, slice) and isinstance(columns, slice) else np.asarray(part)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        means = self.right if (self.left == 1).all() else self.left[:, None]
        values = dense(self.raw) - means
        _scale(values.T, self.row_factors)
        _scale(values, self.column_factors)
        return values

    @property
    def has_sparse_values(self) -> bool:
        """Whether `raw` is sparse.

        linalg.py looks this up by name, since it may not import this class.
        """
        return is_sparse(self.raw)

    def column_energies(self) -> np.ndarray:
        """Return each prepared column's energy without making it dense. `raw` must be sparse."""
        entries = self.raw.tocoo(copy=False)
        rows, columns = entries.row, entries.col
        count = self.shape[1]
        weights = (self.row_factors**2).astype(float)
        left = self.left.astype(float)
        right = self.right.astype(float)
        squares = weights[rows] * (entries.data - left[rows] * right[columns]) ** 2
        of_means = weights * left**2
        elsewhere = np.maximum(of_means.sum() - np.bincount(columns, of_means[rows], count), 0)
        unscaled = np.bincount(columns, squares, count) + elsewhere * right**2
        return unscaled * self.column_factors.astype(float) ** 2

    def __matmul__(self, thin: np.ndarray) -> np.ndarray:
        return (thin.T @ self.T).T

    def __rmatmul__(self, thin: np.ndarray) -> np.ndarray:
        thin = thin * self.row_factors if (self.row_factors != 1).any() else thin
        product = multiply(thin, self.raw)
        if self.right.any() and self.left.any():
            product -= np.outer(thin @ self.left, self.right)
        _scale(product, self.column_factors)
        return product


def _scale(values: np.ndarray, factors: np.ndarray) -> None:
    """Each column, in place. A factor of zero clears NaN too."""
    if (factors != 1).any():
        values *= factors
        values[:, factors == 0] = 0
