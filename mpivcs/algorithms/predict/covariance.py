"""The covariance with which columns are chosen and fitted for unseen rows.

In few rows, most of the sample's covariance G is chance. So it is blended with a smooth one, which
falls as two columns lie further apart and as they correlate less:

    K = (1 − w)·G + w·σᵢσⱼ·Matérn₃⁄₂(√(d² / ℓ² + κ·(1 − ρ) / 2))

The root is a Euclidean distance between points made of a column's place and its normalised values,
so K is positive semidefinite. Between two variables there is no smooth part, and G's is multiplied
by γ. Covariances are sums over the rows. Everything here is local.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from mpivcs.linalg import adjoint, dominant_direction, energies

_LARGEST_MEAN = 100  # For a choice: its energy, as a multiple of the rest's.


@dataclass(frozen=True)
class Regularization:
    """The parameters of the blended covariance and its ridge. The defaults give least squares."""

    ridge: float = 0.0  # λ, relative to the chosen columns' variances.
    smooth_share: float = 0.0  # w
    length_scale: float = math.inf  # ℓ, in the units of the places.
    correlation_weight: float = 1.0  # κ
    coupling: float = 1.0  # γ. With 0, a variable is rebuilt from its own readings alone.

    @property
    def is_blended(self) -> bool:
        return self.smooth_share > 0 or self.coupling < 1

    def for_all_rows(self, fraction: float) -> "Regularization":
        """Adapt parameters that were tuned on this fraction of the rows.

        The smooth part and the ridge are a prior, which is worth a fixed number of rows.
        """
        smooth = self.smooth_share * fraction
        share = smooth / (1 - self.smooth_share + smooth)
        return replace(self, ridge=self.ridge * fraction, smooth_share=share)


@dataclass(frozen=True, eq=False)
class Locations:
    """What the covariance needs to know of some columns, besides their values."""

    places: np.ndarray  # A row for each, which is empty if the columns have no places.
    weights: np.ndarray  # Each prepared column has been multiplied by the root of its weight.
    variables: np.ndarray

    def take(self, positions: Any) -> "Locations":
        return Locations(self.places[positions], self.weights[positions], self.variables[positions])


@dataclass(frozen=True, eq=False)
class Covariances:
    """The parts from which K is blended, between the chosen columns (axis 0) and others (axis 1).

    They are in the precision of `rest`.
    """

    of_mean: np.ndarray | None  # The part that is never blended.
    rest: np.ndarray
    # Those of the chosen columns, and those of the others:
    variances: tuple[np.ndarray, np.ndarray]  # The energies that go with `rest`.
    locations: tuple[Locations, Locations]

    def blended(self, how: Regularization) -> np.ndarray:
        """Return the blended covariance K, without the ridge, as a new array."""
        found = (1 - how.smooth_share) * self.rest
        ours, theirs = (each.variables for each in self.locations)
        is_one_variable = np.ptp(np.concatenate([ours, theirs])) == 0
        coupled = None if is_one_variable else how.coupling * found
        if how.smooth_share:
            found += self._smooth(how)
        if coupled is not None:
            np.copyto(found, coupled, where=ours[:, None] != theirs)
        if self.of_mean is not None:
            found += self.of_mean
        return found

    def _smooth(self, how: Regularization) -> np.ndarray:
        """w·σᵢσⱼ·(1 + x)·exp(−x), where x is √3 times the distance."""
        squares = self._dissimilarities * (3 * how.correlation_weight)
        if math.isfinite(how.length_scale):
            squares += self._squared_distances * (3 / how.length_scale**2)
        scaled_distances = np.sqrt(squares, out=squares)
        smooth = np.subtract(math.log(how.smooth_share), scaled_distances)
        np.exp(smooth, out=smooth)
        scaled_distances += 1
        smooth *= scaled_distances
        smooth *= self._deviations
        return smooth

    @cached_property
    def _deviations(self) -> np.ndarray:
        """σᵢσⱼ"""
        precision = np.finfo(self.rest.dtype)
        ours, theirs = (
            np.sqrt(np.maximum(each, precision.tiny)).astype(precision.dtype)
            for each in self.variances
        )
        return ours[:, None] * theirs

    @cached_property
    def _dissimilarities(self) -> np.ndarray:
        """(1 − ρ) / 2"""
        found = self.rest.real / self._deviations
        found *= -0.5
        found += 0.5
        return np.clip(found, 0, 1, out=found)

    @cached_property
    def _squared_distances(self) -> np.ndarray:
        squares = cdist(self.locations[0].places, self.locations[1].places, "sqeuclidean")
        return squares.astype(self.rest.real.dtype, copy=False)


class Sensors:
    """The chosen columns, l × r in some orthonormal basis, as the source of covariances.

    If the data `has_mean`, that dominates all products and makes every correlation nearly one. So
    the columns' leading direction, which is then the mean's, is kept apart.
    """

    def __init__(
        self,
        chosen: np.ndarray,
        locations: Locations,
        has_mean: bool,
        leftover: Any = 0.0,
        reference: slice = slice(None),
    ) -> None:
        """`leftover` is each column's energy outside the basis.

        Only the `reference` columns decide the mean's direction and the typical variance.
        """
        self._locations = locations
        self._mean_direction = dominant_direction(chosen[:, reference]) if has_mean else None
        self._mean, self._rest = self._split(chosen)
        self._adjoints: dict[np.dtype, np.ndarray] = {}  # Of the rest, in the targets' precisions.
        self._variances = energies(self._rest) + leftover
        # A ridge follows each column's own scale, but must also hold back a nearly constant one.
        unweighted = (self._variances / locations.weights)[reference]
        typical = np.median(unweighted) or unweighted.mean() or 1.0
        self.ridge_unit = (self._variances + typical * locations.weights) / 2

    @cached_property
    def own(self) -> Covariances:
        """The covariances among the chosen columns themselves."""
        return self._with(self._mean, self._rest, self._variances, self._locations)

    def covariances(self, targets: np.ndarray, locations: Locations, leftover: Any) -> Covariances:
        """Return the chosen columns' covariances with the `targets`, in the targets' precision."""
        mean, rest = self._split(targets)
        return self._with(mean, rest, energies(rest) + leftover, locations)

    def _with(
        self, mean: Any, rest: np.ndarray, variances: np.ndarray, locations: Locations
    ) -> Covariances:
        if rest.dtype not in self._adjoints:
            self._adjoints[rest.dtype] = adjoint(self._rest.astype(rest.dtype, copy=False))
        return Covariances(
            None if mean is None else adjoint(self._mean).astype(mean.dtype) * mean,
            self._adjoints[rest.dtype] @ rest,
            (self._variances, variances),
            (self._locations, locations),
        )

    def _split(self, columns: np.ndarray) -> tuple[Any, np.ndarray]:
        """Their components along the mean's direction, or None without one; and the rest."""
        if self._mean_direction is None:
            return None, columns
        direction = self._mean_direction.astype(columns.dtype, copy=False)
        mean = adjoint(direction) @ columns
        return mean, columns - direction * mean


@dataclass(frozen=True, eq=False)
class MeanDamping:
    """Shrinks a dominant mean of some columns, and leaves the rest of them as it is.

    A choice works with fourth powers, in which a mean of a thousand deviations would drown the
    variations. A smaller one leads to the same choice.
    """

    direction: np.ndarray  # Of the mean, as a column of length one.
    factor: float

    @classmethod
    def of(cls, columns: np.ndarray, leftover: np.ndarray) -> "MeanDamping":
        direction = dominant_direction(columns)
        along = adjoint(direction) @ columns
        of_mean = energies(along).sum()
        rest = energies(columns - direction @ along).sum() + leftover.sum()
        factor = min(1.0, (_LARGEST_MEAN * rest / of_mean) ** 0.5) if rest and of_mean else 1.0
        return cls(direction, factor)

    def apply(self, columns: np.ndarray) -> np.ndarray:
        return columns - self.direction * ((1 - self.factor) * adjoint(self.direction) @ columns)
