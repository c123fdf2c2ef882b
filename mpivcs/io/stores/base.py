"""What a format implements: an open file with named variables, and boxes of their stored values.

A format only finds the values. Decoding them and laying them out as a matrix is the same for all
formats, and is done in `io.inputs`. Nothing here is collective unless it says so.
"""

import errno
import math
import os
import posixpath
import tokenize
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from mpivcs.errors import InputError
from mpivcs.grid.coordinates import Grid, format_dims
from mpivcs.io.boxes import Box, Flattening, Shape, fill_boxes, shape_of
from mpivcs.io.holes import Holes
from mpivcs.parallel.team import Team
from mpivcs.runtime.resources import format_size

ENTRIES_AT_ONCE = 1 << 17
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # Of a sparse matrix: rows, columns, values.
SCRATCH_BYTES = 1 << 19  # The most extra memory that a read takes, apart from one chunk.

# What the libraries behind the formats raise on a damaged file.
_SYMPTOMS = (
    *(OSError, RuntimeError, KeyError, ValueError, EOFError, OverflowError, SyntaxError),
    *(tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)

_NOT_DAMAGE = (errno.EACCES, errno.ENOENT, errno.EMFILE, errno.ENFILE, errno.ESTALE)

# Bytes have no default fill: any of their few values may be data.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}

_BEST_COMPRESSION = 10_000  # Ten times what gzip achieves on zeros.


@dataclass(frozen=True, eq=False)
class Variable:
    """What is known of an array in a file without reading its values."""

    name: str  # With its group, as in "forecast/t2m".
    dims: tuple[str, ...]
    shape: Shape
    dtype: np.dtype  # As stored.
    attrs: Mapping[str, Any] = field(default_factory=dict)
    chunks: Shape | None = None  # The shape of the blocks that can only be read whole.
    # If chunks begin elsewhere than at multiples of their length: for each such axis, where.
    chunk_starts: Mapping[int, np.ndarray] = field(default_factory=dict)
    compression: str = ""
    is_fortran: bool = False
    has_default_fill: bool = False  # Whether NetCDF's default fill value marks a gap.
    own_fill: Any = None  # Another value that marks one, which the format keeps beside `attrs`.
    written: Shape | None = None  # The shape of the part that is stored, if that is not all of it.
    holes: tuple[Holes, ...] = ()  # Other parts that were never written; see `Store.verified`.
    has_flags: bool = False  # Whether conditions on quality flags make some of its values gaps.
    scales: tuple[str, ...] = ()  # The variables that the file attaches to its axes.
    holds_codes: bool = False  # Whether its numbers are codes, of characters or of objects.
    reversed_by: str = ""  # The program that wrote it, if that shows the axes in reverse order.
    whole: "Variable | None" = None  # If this is a subset, the variable that it is part of.
    # A warning that some gaps may be lost data. It is given by a run, which leaves them out.
    doubt_of_gaps: str = ""
    locator: Any = None  # What its format needs to find the values without searching again.

    @property
    def base_name(self) -> str:
        return posixpath.basename(self.name)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "biufc" and not self.holds_codes

    @property
    def has_named_dims(self) -> bool:
        """False if its dimensions have only the names that `dim_names` makes up."""
        return not self.dims or self.dims != dim_names([""] * len(self.dims))

    @property
    def summary(self) -> str:
        return f"{self.name} {format_dims(self.dims, self.shape)}"


class StoredArray(ABC):
    """The values of one variable as they are stored, before any decoding."""

    def __init__(self, variable: Variable) -> None:
        self.dtype = variable.dtype
        self.chunks = variable.chunks

    @abstractmethod
    def read_box(self, box: Box) -> np.ndarray:
        """The values in a box, which is never empty, as a new array in C order."""

    def read(self, flattening: Flattening, rows: slice, columns: slice) -> np.ndarray:
        """A rectangle of the flattened variable, as a new array in C or Fortran order."""
        boxes, shape = flattening.boxes_in(rows, columns), shape_of((rows, columns))
        if len(boxes) == 1:
            return flattening.to_matrix(self.read_box(boxes[0][0]), shape)
        matrix = np.empty(shape, self.dtype, order="F" if flattening.outer_side else "C")
        targets = [(box, flattening.to_box(matrix[place], box)) for box, place in boxes]
        at_once = SCRATCH_BYTES // (math.prod(self.chunks or ()) * self.dtype.itemsize)
        fill_boxes(targets, self.read_box, self.chunks, at_once)
        return matrix

    def rejections(self) -> "StoredArray":
        """If the variable `has_flags`, an array that is True at the values which they reject."""
        raise NotImplementedError

    def in_step(self) -> AbstractContextManager[None]:
        """Return a context for reads. It is collective for an array from `open_collectively`."""
        return nullcontext()


class Store(ABC):
    """Named variables: an open file, or a caller's array with its coordinates."""

    label: str  # How messages name it.
    links_unnamed_dims = False  # Whether a made-up name of a dimension means the same throughout.

    @cached_property
    def size(self) -> float:
        """The store's size on disk in bytes; infinite if it is in memory."""
        return math.inf

    @abstractmethod
    def names(self) -> list[str]:
        """The names of all its variables."""

    @abstractmethod
    def variable(self, name: str) -> Variable | None:
        """The variable of that name, or None if there is none."""

    @abstractmethod
    def array(self, variable: Variable) -> StoredArray:
        """The values of a variable, which can be read until the store is closed."""

    def verified(self, variable: Variable) -> tuple[Variable, list[str]]:
        """Check that all of a variable's values can be reached, or raise InputError.

        Returns the variable, updated with what the check found out, and the paths of any other
        files that hold its values.
        """
        return variable, []

    def global_attribute(self, name: str, group: str = "") -> Any:
        """An attribute of the whole file, or of a group; None if it has none of that name."""
        return None

    def stored_chunks(self, variable: Variable) -> Shape | None:
        """The chunks that `mpivcs inspect` shows, including any that can be read in part."""
        return variable.chunks

    def guarding_reads(self) -> AbstractContextManager[None]:
        """Return a context that turns failed reads of a caller's array into InputError."""
        return nullcontext()

    def close(self) -> None:  # noqa: B027 (an array in memory has nothing to close)
        pass

    def variables(self) -> list[Variable]:
        return [found for name in self.names() if (found := self.variable(name))]

    def variables_called(self, name: str) -> list[Variable]:
        """Return the variables that a short name may mean, such as "t2m" for "forecast/t2m"."""
        called = [variable for variable in self.variables() if variable.base_name == name]
        return [each for each in called if "cf_role" not in each.attrs] or called

    def siblings(self, variable: Variable) -> list[Variable]:
        """The variables in the same group as `variable`."""
        group = posixpath.dirname(variable.name)
        names = (name for name in self.names() if posixpath.dirname(name) == group)
        return [found for name in names if (found := self.variable(name))]

    def near(self, variable: Variable, name: str) -> Variable | None:
        """The variable that an attribute of `variable` calls `name`, in its group or one above."""
        group = variable.name or "unnamed"
        while group:
            group = posixpath.dirname(group)
            path = posixpath.normpath(posixpath.join("/", group, name)).lstrip("/")
            if found := self.variable(path):
                return found
        return None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


@dataclass(frozen=True)
class Probe:
    """A first look at a path, by which a format tells whether the input is one of its own."""

    path: str
    start: bytes = b""  # The first 512 bytes of a file.
    is_directory: bool = False
    members: tuple[str, ...] = ()  # The names in a directory or a ZIP archive.

    @property
    def is_zip(self) -> bool:
        return self.start.startswith(b"PK\x03\x04")


class InputFile(Store):
    """An open file or directory. Each format is a subclass, listed in `formats.FORMATS`.

    A subclass sets `format_names`, reads the metadata in `__init__`, and implements `recognises`,
    `names`, `variable`, `array` and, if it keeps anything open, `close`.
    """

    format_names: ClassVar[tuple[str, ...]]  # As messages list them; usually just one.
    is_text: ClassVar[bool] = False  # Such a format has no signature, so it is the last resort.
    has_collective_reads: ClassVar[bool] = False  # Whether it implements `open_collectively`.

    def __init__(self, path: str) -> None:
        self.path, self.label = path, f"'{path}'"
        self.format = self.format_names[0]  # What `mpivcs inspect` calls this very file.

    @cached_property
    def size(self) -> float:
        return size_and_time(self.path)[0]

    @staticmethod
    @abstractmethod
    def recognises(probe: Probe) -> bool:
        """Whether the input has this format, judging by its content and not by its name."""

    @staticmethod
    def recognises_further_in(probe: Probe) -> bool:
        """Whether the format's signature follows other bytes. Asked if no binary format matched."""
        return False

    @classmethod
    def wrap(cls, array: Any) -> tuple[Store, Variable] | None:
        """Return the store and variable of `array`, if it is in an open file of this format."""
        return None

    @classmethod
    def obstacle_to_collective(cls, path: str, variable: Variable) -> str | None:
        """Why `open_collectively` would not work for this variable, as a clause; else None."""
        return None

    @classmethod
    def open_collectively(
        cls, path: str, variable: Variable, team: Team
    ) -> AbstractContextManager[StoredArray]:
        """Collective. Open a variable so that all ranks read it together, through MPI-IO."""
        raise NotImplementedError


class SparseFile(InputFile):
    """A file that holds one sparse matrix, which stays sparse.

    A subclass sets `matrix` in `__init__`, and implements `recognises` and `load`.
    """

    matrix: Variable

    @abstractmethod
    def load(self) -> Any:
        """The matrix as a SciPy sparse array, whose indices are known to be in range."""

    def grids(self) -> tuple[Grid, ...]:
        """Return the grids of the rows and of the columns. A subclass may add their names."""
        sides = zip(self.matrix.dims, self.matrix.shape, strict=True)
        return tuple(Grid((dim,), (length,)) for dim, length in sides)

    def entries(self) -> Iterator[Entries]:
        """Yield (rows, columns, values) in batches. A subclass may avoid loading them all."""
        matrix = self.load()
        matrix = (matrix if matrix.dtype != np.float16 else matrix.astype(np.float32)).tocoo()
        for start in range(0, matrix.nnz, ENTRIES_AT_ONCE):
            part = slice(start, start + ENTRIES_AT_ONCE)
            yield matrix.row[part], matrix.col[part], matrix.data[part]

    def names(self) -> list[str]:
        return [self.matrix.name]

    def variable(self, name: str) -> Variable | None:
        return self.matrix if name == self.matrix.name else None

    def array(self, variable: Variable) -> StoredArray:
        raise InputError(f"{self.label} is a sparse matrix, which can only be the input itself.")


def dim_names(given: list[str]) -> tuple[str, ...]:
    """Distinct names for axes: an unnamed axis 1 becomes dim_1, and a second x there x_1."""
    names: list[str] = []
    for axis, name in enumerate(given):
        while not name or name in names:
            name = f"{name or 'dim'}_{axis}"
        names.append(name)
    return tuple(names)


def to_text(raw: bytes) -> str:
    """Decode UTF-8, or else Latin-1, in which older files write degree signs and accents."""
    try:
        return raw.rstrip(b"\0").decode()
    except UnicodeDecodeError:
        return raw.rstrip(b"\0").decode("latin-1")


@contextmanager
def reporting_damage(path: str) -> Iterator[None]:
    """Turn what libraries raise on a bad file into one InputError that names it."""
    try:
        yield
    except InputError:
        raise
    except _SYMPTOMS as error:
        if isinstance(error, OSError) and error.errno in _NOT_DAMAGE:
            raise InputError(f"Cannot read '{path}': {os.strerror(error.errno)}.") from error
        raise InputError(
            f"'{path}' is truncated or damaged: {error}. Copy or download it again."
        ) from error


def default_fill(dtype: np.dtype) -> Any:
    """What NetCDF stores where nothing was written; None for a type in which that is no gap."""
    fill = _DEFAULT_FILLS.get(dtype.str[1:])
    return None if fill is None else dtype.type(fill)


def is_implausible(nbytes: int, stored_bytes: float, harmless: int) -> bool:
    """Whether a file of `stored_bytes` declares far more data, `nbytes`, than it can hold.

    Up to `harmless` bytes are always believed, since reading so few costs little.
    """
    return nbytes > max(harmless, _BEST_COMPRESSION * stored_bytes)


def require_plausible(
    label: str, declared: str, nbytes: int, stored_bytes: float, harmless: int = 1 << 30
) -> None:
    """Raise InputError if a file is far too small for the `nbytes` that it declares.

    `label` names the file and `declared` the array, for the message.
    """
    if is_implausible(nbytes, stored_bytes, harmless):
        raise InputError(
            f"{label} declares {declared}, which would take {format_size(nbytes)} of memory, but "
            f"holds {format_size(stored_bytes)}. Its shape is damaged or its values were never "
            "written; create the file again."
        )


def stamp(path: str) -> list[Any]:
    """The real path, size and time of change of an input: JSON values that change when it does."""
    return [os.path.realpath(path), *size_and_time(path)]


def require_unchanged(stamps: Iterable[list[Any]]) -> None:
    """Raise InputError if any file's size or time of change differs from its `stamp`."""
    for path, *known in dict.fromkeys(map(tuple, stamps)):
        if list(size_and_time(path)) != known:
            raise InputError(
                f"'{path}' has changed since it was opened, so a result would mix old values with "
                "new ones. Run again once nothing is writing to it, or on a copy."
            )


def size_and_time(path: str) -> tuple[int, int]:
    """A file's bytes and time of change. For a directory, the total and the latest of its files."""
    with reporting_damage(path):
        below = [os.path.join(folder, name) for folder, _, names in os.walk(path) for name in names]
        statuses = [os.stat(file) for file in below or [path]]
    return sum(s.st_size for s in statuses), max(s.st_mtime_ns for s in statuses)
