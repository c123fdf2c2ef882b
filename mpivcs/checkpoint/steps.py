"""Every step that a checkpoint can hold: its key, and the arrays that are saved under it.

This is part of the checkpoint format. A key says what a step is for and never how large it is, so
retuning strands no saved work. To change a key or an array's meaning, raise the format version and
translate the old form in migration.py.
"""

import re
import zlib
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mpivcs.algorithms.column_sampling import ColumnPool

# Where the sketch's subspace comes from: the survey's subsample, or the whole of the matrix that is
# sketched. "exact" needs none, as the sketch is as large as the matrix.
Origin = Literal["exact", "sample", "matrix"]
FROM_SUBSAMPLE: Origin = "sample"  # The format has this word from before rows were sampled.

NO_STEP = ""
SURVEY = "survey"  # The tallies of a SurveyPass.
FIRST_SIZE = "first size"  # The r that a search for `max_error` makes its first sketch for: r.
INDEX_SERIES = "index series"  # The tallies of a RowProductsPass.
FACTOR_ERRORS = "factor errors"  # The tallies of a FactorErrors.
# Of `partition`, after Lloyd's iteration: the fields of a SetsOnSketch.
FINAL_SETS = "final sets"
# What the keys begin with once a run by sets has found that the data is not local.
AS_ONE_PROBLEM = "as one problem: "


def pilot(rows: np.ndarray) -> str:
    """What these rows show of all columns: the fields of a Pilot."""
    return f"pilot {checksum(rows):08x}"


def sample(number: int, rows: np.ndarray, pool: ColumnPool) -> str:
    """What the keys of all steps on a sample begin with, and those of the pass that follows.

    It has a checksum of the rows and the pool, since rounding on other ranks might change those.
    """
    indices = rows if pool.is_all else np.append(rows, pool.columns)
    return f"sample {number} {checksum(indices):08x}: "


def is_of_sample(key: str) -> bool:
    return key.startswith("sample ")


def checksum(indices: np.ndarray) -> int:
    return zlib.crc32(indices.astype("<i8").tobytes())


@dataclass(frozen=True)
class SketchAttempt:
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
        return f"{self.key}/projection explicit" if explicit else f"{self.key}/projection"

    def candidates(self) -> str:
        """The subspace's basis, with more directions for restricted candidates: basis."""
        return f"{self.key}/candidates"

    def gaussian(self, axis: int) -> str:
        """The product with a Gaussian matrix along an axis: points, and perhaps energies."""
        return f"{self.key}/gaussian {axis}"


def choice(stage: str, r: int, of_rows: bool) -> str:
    """One of the stages in choosing r columns, or CUR's rows to go with them.

    partition: the fields of a FinalSets. merge, and admit within limits: columns, redundant, error.
    refine: columns, error. outline and extend, to predict: columns.
    """
    return f"{stage} r={r} rows" if of_rows else f"{stage} r={r}"


def by_sets(name: str) -> str:
    """A step on the sample of a run by sets. The modules of stages/by_sets name its arrays."""
    return f"by sets {name}"


def evenly_spread(size: int) -> str:
    """So many sensors, with which `evaluate` compares a network: columns."""
    return f"evenly spread r={size}"


def trials(number: int) -> str:
    """Choices that a search for `max_error` measures together: r, columns, redundant and error.

    Each name ends with the number of its choice. A choice may also have its columns before
    refinement, as merged. Its error may be NaN, and is then estimated on the sketch.
    """
    return f"trials {number}"


def is_choice(key: str) -> bool:
    """Whether the step follows a finished sketch, or is one of a run by sets, which has none."""
    return bool(re.search(r"(^|: )(partition|trials|by sets) ", key))


def fit(sizes: list[int], has_merged: bool) -> str:
    """The last pass, for the choices of these sizes: the fields of each variable's Projection."""
    return f"fit r={_listed(sizes)} both" if has_merged else f"fit r={_listed(sizes)}"


def fit_by_sets(sizes: list[int], neighbours: int) -> str:
    """The last pass, for networks of these sizes: the totals of a ProductsPass."""
    return f"fit r={_listed(sizes)} with {neighbours} neighbours"


def merged_too(sizes: list[int]) -> str:
    """The name under which the plan stores whether that pass measures the merged columns too."""
    return f"merged too r={_listed(sizes)}"


def again(fit_key: str) -> str:
    """The same pass once more, because its error proved too small to be found by subtraction."""
    return f"{fit_key} again"


def jointly(fit_key: str) -> str:
    """The pass that projects each variable on the readings of all: each one's Projection."""
    return f"{fit_key} jointly"


def with_check(fit_key: str) -> str:
    """The last pass after a sample: the totals of its tasks, each named as "task/total"."""
    return f"{fit_key} checked"


def is_last_pass(key: str) -> bool:
    """Whether the step is a finished last pass, under any of the keys above."""
    return bool(re.search(r"(^|: )fit r=[^/]*$", key))


def fetched_rows(r: int) -> str:
    """CUR's rows, if they were chosen after the last pass: taken_rows."""
    return f"fetch rows r={r}"


def gaps(name: str) -> str:
    """A pass of `missing="estimate"`, before the run or after it: the pass's totals."""
    return f"gaps {name}"


def restart(number: int) -> str:
    """One start of `partition`: the fields of a Descent."""
    return f"restart {number}"


def local_bases(name: str) -> str:
    """A pass of `find_bases` in stages/sets/find.py, which names it and its arrays."""
    return f"local bases {name}"


def basis_for(projection: str) -> str:
    """The fields of a Factored, which a projection over stripes of columns needs beforehand."""
    return f"{projection}/basis"


def bookmark(step: str, name: str) -> str:
    """The unfinished pass `name` within a step: its tallies, and done."""
    # Any step may need the energies, which are the same whichever of them asks.
    return f"{NO_STEP if name.startswith('energies') else step}/{name}"


def _listed(sizes: list[int]) -> str:
    return ",".join(map(str, sizes))
