"""A few columns of the sketch that one rank holds, and the matrix that they should explain."""

from dataclasses import dataclass

import numpy as np

from mpivcs.algorithms.sketch.sketch import Sketch
from mpivcs.linalg import adjoint, double
from mpivcs.parallel import search

# A residual counts as zero up to this many times its expected rounding error. A wider margin is
# safer against dependent columns, but stops refinement at a larger error.
ROUNDING_MARGIN = 4


@dataclass(frozen=True, eq=False)
class Pool:
    """Some columns of the sketch, held whole on one rank. Each array has a row for each."""

    index: np.ndarray  # Their numbers in A.
    points: np.ndarray  # Their y, in the sketch's precision.
    leftover: np.ndarray  # The energy that the sketch lacks.
    noise: np.ndarray  # The energy of the noise in their readings.
    traits: np.ndarray  # See constraints/limits.py. The rows are empty unless there are limits.

    @classmethod
    def gather(
        cls, sketch: Sketch, columns: np.ndarray, traits: np.ndarray | None = None
    ) -> "Pool":
        """Fetch `columns` from their owners. Collective; every rank gets the whole pool.

        `traits`, if there are limits, are those of this rank's part of the sketch.
        """
        points = search.fetch(sketch.team, sketch.points, sketch.index, columns)
        leftover, noise = sketch.private_energies(columns)
        if traits is None:
            fetched_traits = np.empty((len(columns), 0))
        else:
            fetched_traits = search.fetch(sketch.team, traits, sketch.index, columns)
        return cls(columns, points, leftover, noise, fetched_traits)

    @classmethod
    def at(cls, sketch: Sketch, positions: np.ndarray) -> "Pool":
        """This rank's columns at these positions, without traits. Local."""
        index = sketch.index[positions]
        return cls(
            index,
            sketch.points[positions],
            sketch.leftover[positions],
            sketch.noise[positions],
            traits=np.empty((len(index), 0)),
        )

    @property
    def vectors(self) -> np.ndarray:
        """The points as the columns of a matrix, in double precision."""
        return self.points.T.astype(double(self.points.dtype), copy=False)

    @property
    def private(self) -> np.ndarray:
        """The energy of each column's readings that no other column shares."""
        return self.leftover + self.noise

    def take(self, positions: np.ndarray | slice) -> "Pool":
        """The columns at these positions, or under this mask."""
        return Pool(**{name: values[positions] for name, values in vars(self).items()})

    def __add__(self, other: "Pool") -> "Pool":
        """These columns, followed by the others."""
        theirs = vars(other)
        return Pool(
            **{name: np.concatenate([ours, theirs[name]]) for name, ours in vars(self).items()}
        )


@dataclass(frozen=True, eq=False)
class Target:
    """The matrix B that the chosen columns should explain: usually all of A.

    For v in the sketch's coordinates, ‖Bᴴv‖² = Σ weights·|rotation·v|².
    """

    rotation: np.ndarray  # Its rows are orthonormal, and span all columns of the sketch.
    weights: np.ndarray
    leftover: float  # The energy outside the sketch; zero if that is no part of the target.
    rounding: float  # A residual this small, relative to its column, is rounding.

    @classmethod
    def all_of(cls, sketch: Sketch) -> "Target":
        """Collective. Return the target that is the whole matrix which was sketched."""
        rotation = adjoint(sketch.directions)
        return cls(rotation, sketch.spectrum**2, sketch.total_leftover, sketch.rounding)

    @classmethod
    def from_factor(cls, factor: np.ndarray, leftover: float, rounding: float) -> "Target":
        """The target B, given any `factor` F with ‖Fv‖ = ‖Bᴴv‖. Local."""
        _, values, rotation = np.linalg.svd(factor)
        weights = np.pad(values**2, (0, len(rotation) - len(values)))
        return cls(rotation, weights, leftover, rounding)

    @property
    def leftover_weight(self) -> float:
        """1 if choosing a column also explains its own leftover in the target, else 0."""
        return float(self.leftover > 0)
