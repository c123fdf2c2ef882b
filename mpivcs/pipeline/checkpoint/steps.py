"""Every step that a checkpoint can hold: its key, and the arrays that are saved under it.

This is part of the checkpoint format. A key says what a step is for and never how large it is, so
retuning strands no saved work. To change a key or an array's meaning, raise the format version and
translate the old form in migration.py.
"""

from dataclasses import dataclass
from typing import Literal

# Where the sketch's subspace comes from. "exact" needs none: the sketch is as large as the matrix.
# Attempts go in this order.
Origin = Literal["gram", "exact", "sample", "matrix"]

NO_STEP = ""
FIRST_SIZE = "first size"  # The r that a search for `max_error` makes its first sketch for: r.
SURVEY = "survey"  # The fields of a Survey.


@dataclass(frozen=True)
class Attempt:
    """One try at a sketch from which r columns can be chosen."""

    r: int
    precision: str  # The name of a dtype.
    origin: Origin

    @property
    def key(self) -> str:
        """The keys of all its steps begin with this."""
        return f"sketch r={self.r} {self.precision} {self.origin}"

    def power(self, number: int) -> str:
        """A product of the subspace iteration: basis, triangle and perhaps energies."""
        return f"{self.key}/power {number}"

    def subspace(self) -> str:
        """The fields of a Subspace."""
        return f"{self.key}/subspace"

    def projection(self, explicit: bool) -> str:
        """The fields of a Projection."""
        return f"{self.key}/projection{' explicit' * explicit}"

    def candidates(self) -> str:
        """The subspace's basis, with more directions for restricted candidates: basis."""
        return f"{self.key}/candidates"

    def gram(self) -> str:
        """AᴴA: gram."""
        return f"{self.key}/gram"

    def gaussian(self, axis: int) -> str:
        """The product with a Gaussian matrix along an axis: points, and perhaps energies."""
        return f"{self.key}/gaussian {axis}"


def choice(stage: str, r: int, of_rows: bool) -> str:
    """One of the stages in choosing r columns, or CUR's rows to go with them.

    partition: the fields of a Partition. merge: columns, redundant, error. refine: columns, error.
    extend: columns. Within limits also admit: the fields of a AdmissibleChoice, and error; outline: columns.
    """
    return f"{stage} r={r}{' rows' * of_rows}"


def search(number: int) -> str:
    """A search on the sketch for the fewest columns that reach `max_error`: r, columns."""
    return f"search {number}"


def fit(r: int, of_both: bool, again: bool) -> str:
    """The last pass, as the fields of a Projection.

    It is on the refined columns or, `of_both`, on the merged ones too. It is made `again` if its
    error proved too small to be found by subtraction.
    """
    return f"fit r={r}{' both' * of_both}{' again' * again}"


def basis_for(projection: str) -> str:
    """The fields of a Factored, which a projection over stripes of columns needs beforehand."""
    return f"{projection}/basis"


def bookmark(step: str, name: str) -> str:
    """The unfinished pass `name` within a step: its tallies, and done."""
    # Any step may need the energies, which are the same whichever of them asks.
    return f"{NO_STEP if name.startswith('energies') else step}/{name}"
