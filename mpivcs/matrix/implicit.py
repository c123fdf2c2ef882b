"""Centring and weights applied to a product with the values, rather than to the values.

A mean is a rank-one correction and a weight scales a thin factor, so neither needs a copy.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.linalg import multiply


@dataclass(frozen=True, eq=False)
class ImplicitValues:
    """Stands for diag(row_factors)·(raw − left·rightᵀ)·diag(column_factors), all of it real.

    Where its factor is zero, the raw column may be NaN. Then only `thin @ self` is right.
    """

    raw: np.ndarray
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
        return self.raw.size

    @property
    def dtype(self) -> np.dtype:
        return self.raw.dtype

    @property
    def T(self) -> "ImplicitValues":
        return ImplicitValues(
            self.raw.T, self.column_factors, self.right, self.left, self.row_factors
        )

    def __len__(self) -> int:
        return len(self.raw)

    def __getitem__(self, where: Any) -> Any:
        """Slices stay implicit. A list of rows or columns gives an array."""
        rows, columns = where if isinstance(where, tuple) else (where, slice(None))
        along = (
            self.row_factors[rows],
            self.left[rows],
            self.right[columns],
            self.column_factors[columns],
        )
        part = ImplicitValues(self.raw[rows, columns], *along)
        return part if isinstance(rows, slice) and isinstance(columns, slice) else np.asarray(part)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        shift = self.right if (self.left == 1).all() else self.left[:, None]
        values = self.raw - shift
        for factors, along in ((self.row_factors, values.T), (self.column_factors, values)):
            _scale(along, factors)
        return values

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
