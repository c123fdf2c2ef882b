"""Test matrices. Any rows can be made alone, bit for bit the same whoever asks and in what order.

matrix = WeatherField(steps=200, latitudes=19, longitudes=36).rows()
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.fft
import scipy.sparse

from mpivcs.parallel import streams


@dataclass(frozen=True, kw_only=True)
class SyntheticMatrix(ABC):
    seed: int = 0
    dtype: str = "float64"

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    def rows(self, interval: slice = slice(None)) -> np.ndarray:
        """Consecutive rows, by default all of them."""
        start, stop, _ = interval.indices(self.shape[0])
        return np.ascontiguousarray(self._rows(slice(start, max(start, stop))), self.dtype)

    @abstractmethod
    def _rows(self, interval: slice) -> np.ndarray: ...


@dataclass(frozen=True, kw_only=True)
class SparseNonNegative(SyntheticMatrix):
    """Σ (2/i) x_i y_iᵀ up to i = 100, then Σ (1/i) x_i y_iᵀ, with sparse uniform x_i and y_i.

    The defaults are the paper's SNN1E3. Larger shapes keep its 1000 terms.
    """

    m: int = 1000
    n: int = 1000
    density: float = 0.0125

    @property
    def shape(self) -> tuple[int, int]:
        return self.m, self.n

    def _rows(self, interval: slice) -> np.ndarray:
        left, right = self._factors
        return (left[interval] @ right).toarray()

    @cached_property
    def _factors(self) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
        i = np.arange(1, min(self.m, self.n, 1000) + 1)
        left = self._vectors("snn left", self.m, np.where(i <= 100, 2, 1) / i)
        return left.T.tocsr(), self._vectors("snn right", self.n, np.ones(len(i)))

    def _vectors(self, purpose: str, length: int, scales: np.ndarray) -> scipy.sparse.csr_array:
        random = streams.generator(self.seed, purpose)
        count = max(1, math.floor(self.density * length + 0.5))
        places = np.concatenate([random.choice(length, count, replace=False) for _ in scales])
        values = random.random((len(scales), count)) * scales[:, np.newaxis]
        starts = count * np.arange(len(scales) + 1)
        return scipy.sparse.csr_array((values.ravel(), places, starts), (len(scales), length))


@dataclass(frozen=True, kw_only=True)
class PlantedSubspaces(SyntheticMatrix):
    """Columns of about unit norm, dealt evenly to random subspaces, plus noise of norm `noise`."""

    m: int = 100
    n: int = 2000
    dims: tuple[int, ...] = (2, 4, 6, 8)
    noise: float = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.m, self.n

    @cached_property
    def labels(self) -> np.ndarray:
        """Each column's subspace, as a position in `dims`."""
        return streams.generator(self.seed, "planted labels").permutation(self.n) % len(self.dims)

    def _rows(self, interval: slice) -> np.ndarray:
        bases = streams.gaussian(self.seed, "planted bases", interval, sum(self.dims))
        values = bases @ self._mixtures  # Unlike BLAS, it sums in one order for any interval.
        if self.noise:
            values += self.noise * streams.gaussian(self.seed, "planted noise", interval, self.n)
        return values / math.sqrt(self.m)

    @cached_property
    def _mixtures(self) -> scipy.sparse.csc_array:
        dims = np.array(self.dims)
        counts, first = dims[self.labels], (np.cumsum(dims) - dims)[self.labels]
        starts = np.concatenate([[0], np.cumsum(counts)])
        places = np.arange(starts[-1]) + np.repeat(first - starts[:-1], counts)
        values = streams.generator(self.seed, "planted mixtures").standard_normal(len(places))
        values /= np.sqrt(np.repeat(counts, counts))
        return scipy.sparse.csc_array((values, places, starts), (dims.sum(), self.n))


@dataclass(frozen=True, kw_only=True)
class WeatherField(SyntheticMatrix):
    """Anomalies of zero mean and unit variance on a latitude-longitude grid, one step per row.

    The energy of a spatial mode falls as k⁻³ beyond the planetary scales. The defaults are a year
    of 3-hourly steps on a 1° grid.
    """

    steps: int = 2920
    latitudes: int = 181
    longitudes: int = 360
    dtype: str = "float32"

    # Noise drawn every so many steps, and its share of the variance. Blending between such draws
    # correlates the steps without the recursion that would tie each to all before it.
    _TIME_SCALES = ((1, 0.1), (4, 0.45), (16, 0.45))
    _PLANETARY_WAVENUMBER = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.steps, self.latitudes * self.longitudes

    def _rows(self, interval: slice) -> np.ndarray:
        noise = lru_cache(maxsize=2 * len(self._TIME_SCALES) + 1)(self._noise)
        values = np.empty((interval.stop - interval.start, self.shape[1]), self.dtype)
        for row, step in enumerate(range(interval.start, interval.stop)):
            modes = self._blend(noise, step) * self._amplitudes
            # Cosines in latitude, since the poles are not neighbours.
            zonal = scipy.fft.dct(modes, type=3, axis=0, overwrite_x=True)
            values[row] = scipy.fft.irfft(zonal, self.longitudes, norm="forward").ravel()
        return values

    def _blend(self, noise: Callable[[int, int], np.ndarray], step: int) -> np.ndarray:
        total = np.zeros(self._amplitudes.shape, np.complex64)
        for spacing, share in self._TIME_SCALES:
            draw, offset = divmod(step, spacing)
            angle = math.pi / 2 * offset / spacing  # cos² + sin² keeps the variance steady.
            total += math.sqrt(share) * math.cos(angle) * noise(spacing, draw)
            if offset:
                total += math.sqrt(share) * math.sin(angle) * noise(spacing, draw + 1)
        return total

    def _noise(self, spacing: int, draw: int) -> np.ndarray:
        random = streams.generator(self.seed, "weather", spacing, draw)
        pairs = random.standard_normal((*self._amplitudes.shape, 2), np.float32)
        return pairs.view(np.complex64)[..., 0]

    @cached_property
    def _amplitudes(self) -> np.ndarray:
        meridional, zonal = np.ogrid[: self.latitudes, : self.longitudes // 2 + 1]
        energy = (self._PLANETARY_WAVENUMBER**2 + meridional**2 + zonal**2) ** -1.5
        # The variance that the two transforms give to a mode of unit amplitude.
        is_real = (zonal == 0) | (2 * zonal == self.longitudes)
        gain = np.where(meridional == 0, 1, 2) * np.where(is_real, 1, 4)
        return np.sqrt(energy / (energy * gain).sum()).astype(self.dtype)
