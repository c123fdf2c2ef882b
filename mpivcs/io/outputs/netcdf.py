"""The collective, atomic NetCDF-4 writer behind every output, and how to say what it writes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import h5netcdf
import h5py
import numpy as np

from mpivcs.errors import warn
from mpivcs.io import StrPath
from mpivcs.io.outputs.atomic import Draft, ShieldedFile, check_output, explained
from mpivcs.io.outputs.routes import (
    MpioError,
    Route,
    can_write_in_parallel,
    gathered_batches,
    gzip_batches,
    in_parallel,
    plain_batches,
    through_root,
)
from mpivcs.parallel.team import Team

T = TypeVar("T")

_LONGEST_CHAR_ATTRIBUTE = 32_000  # Well inside the 64 KiB of an HDF5 object header.


@dataclass(frozen=True, eq=False)
class WholeArray:
    """A variable whose values rank 0 holds whole: numbers or text."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class StreamedArray:
    """A variable that the ranks write as rectangles of a matrix, with `Output.write`.

    The matrix's rows are `row_dims` flattened in C order, and its columns `column_dims`.
    """

    row_dims: tuple[str, ...]
    column_dims: tuple[str, ...]
    dtype: np.dtype
    attrs: dict[str, Any] = field(default_factory=dict)

    # To compress it: 0 makes each row a chunk, and 1 each column. That side must be a single
    # dimension, and each rectangle must hold whole chunks.
    gzip_axis: int | None = None

    @property
    def dims(self) -> tuple[str, ...]:
        return self.row_dims + self.column_dims


@dataclass
class Contents:
    """What a file is to hold. It must be the same on all ranks.

    Global attributes may be added to `attrs` until the file is complete.
    """

    dims: dict[str, int] = field(default_factory=dict)
    variables: dict[str, WholeArray | StreamedArray] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)

    def shape(self, dims: tuple[str, ...]) -> tuple[int, ...]:
        return tuple(self.dims[dim] for dim in dims)


@dataclass(frozen=True)
class Output:
    """A file that is being written."""

    mode: str  # "collective" by MPI-IO, or "independent" through rank 0
    _contents: Contents
    _route: Route
    _team: Team

    def write(self, name: str, values: np.ndarray, row: int = 0, column: int = 0) -> None:
        """Collective. Write this rank's rectangle of a streamed variable, which may be empty.

        `values` is two-dimensional, and begins at `row` and `column` of the variable's matrix.
        """
        variable = self._contents.variables[name]
        assert isinstance(variable, StreamedArray)
        if variable.gzip_axis is None:
            shape = self._contents.shape
            sides = shape(variable.row_dims), shape(variable.column_dims)
            if self.mode == "collective" or not (
                blocks := self._column_blocks(values, row, column)
            ):
                self._route(name, plain_batches(values, (row, column), sides))
                return
            for batches in gathered_batches(self._team, values, row, blocks, sides):
                self._route(name, batches)
        else:
            values, ndim = values.astype(variable.dtype, copy=False), len(variable.dims)
            self._route(name, gzip_batches(values, (row, column), variable.gzip_axis, ndim))

    def _column_blocks(self, values: np.ndarray, row: int, column: int) -> list[slice]:
        """Collective. Each rank's columns, if they lie side by side from 0 and in the same rows."""
        own = np.array([[row, len(values), column, column + values.shape[1], values.itemsize]])
        everyones = self._team.concatenate(own)
        starts, stops = everyones[:, 2], everyones[:, 3]
        are_alike = (everyones[:, [0, 1, 4]] == everyones[0, [0, 1, 4]]).all()
        are_blocks = not starts[0] and (starts[1:] == stops[:-1]).all() and stops[0] < stops[-1]
        return list(map(slice, starts.tolist(), stops.tolist())) if are_alike and are_blocks else []


def try_writing(path: StrPath, team: Team, mode: str) -> str:
    """Collective. Try MPI-IO on a tiny draft beside `path`, and return the mode to write it in.

    Call it before the work: it refuses the mode "collective" if that cannot succeed.
    """
    contents = Contents(
        {"rank": team.size}, {"trial": StreamedArray((), ("rank",), np.dtype("f8"))}
    )

    def attempt(mode: str) -> str:
        draft = team.on_root(lambda: _start(path, overwrite=True))
        try:
            if can_write_in_parallel(draft, team, mode):
                team.on_root(lambda: _begin(draft, contents))
                with in_parallel(draft, team) as route:
                    output = Output("collective", contents, route, team)
                    output.write("trial", np.ones((1, 1)), column=team.rank)
        finally:
            if team.is_root:
                draft.discard()
        return mode

    return _falling_back(attempt, team, mode)


def write_netcdf(
    path: StrPath,
    contents: Contents,
    team: Team,
    fill: Callable[[Output], T],
    *,
    overwrite: bool = False,
    mode: str = "auto",
) -> T:
    """Collective. Create a file whose streamed values `fill` writes, and return what that returns.

    If MPI-IO fails in the mode "auto", `fill` is called again, for a new draft that rank 0 writes.
    """

    def attempt(mode: str) -> T:
        with create_netcdf(path, contents, team, overwrite=overwrite, mode=mode) as output:
            return fill(output)

    return _falling_back(attempt, team, mode)


def _falling_back(attempt: Callable[[str], T], team: Team, mode: str) -> T:
    try:
        return attempt(mode)
    except MpioError as error:
        if mode != "auto":
            raise
        if team.is_root:
            warn(f"{error} That is done instead.")
    return attempt("independent")


@contextmanager
def create_netcdf(
    path: StrPath, contents: Contents, team: Team, *, overwrite: bool = False, mode: str = "auto"
) -> Iterator[Output]:
    """Collective. Create a file, all of whose streamed values the `with` block must write.

    The file appears at `path` when the block ends without error. Any failure to write it is an
    InputError on all ranks, and leaves an older file untouched.
    """
    draft = team.on_root(lambda: _start(path, overwrite))
    try:
        parallel = can_write_in_parallel(draft, team, mode) and not _is_compressed(contents)
        team.on_root(lambda: _begin(draft, contents))
        with (in_parallel if parallel else through_root)(draft, team) as route:
            yield Output("collective" if parallel else "independent", contents, route, team)
        team.on_root(lambda: _complete(draft, contents, overwrite))
    except BaseException:
        draft.discard()
        raise


def _start(path: StrPath, overwrite: bool) -> Draft:
    check_output(path, overwrite)
    with explained(path):
        return Draft.start(path)


def _begin(draft: Draft, contents: Contents) -> None:
    with explained(draft.target):
        _write_header(draft.path, contents)


def _complete(draft: Draft, contents: Contents, overwrite: bool) -> None:
    # The global attributes say what the file is. Coming last, they are absent from the draft
    # that a killed job leaves behind.
    with explained(draft.target):
        _write_global_attributes(draft.path, contents.attrs)
        draft.publish(overwrite)


def _is_compressed(contents: Contents) -> bool:
    """Whether any variable is compressed. Rank 0 must then place the chunks, of unknown sizes."""
    streamed = (item for item in contents.variables.values() if isinstance(item, StreamedArray))
    return any(item.gzip_axis is not None for item in streamed)


def _write_header(path: Path, contents: Contents) -> None:
    """Write the dimensions and the whole variables, and make room for the streamed ones."""
    with ShieldedFile(path) as raw, h5netcdf.File(raw, "w") as file:
        file.dimensions = contents.dims
        for name, variable in contents.variables.items():
            attrs = dict(variable.attrs)
            storage = (
                _whole(variable) if isinstance(variable, WholeArray) else _empty(variable, contents)
            )
            fill = attrs.pop("_FillValue", None)
            _set(file.create_variable(name, variable.dims, fillvalue=fill, **storage), attrs)


def _write_global_attributes(path: Path, attrs: dict[str, Any]) -> None:
    with ShieldedFile(path) as raw, h5netcdf.File(raw, "r+") as file:
        _set(file, attrs)


def _whole(variable: WholeArray) -> dict[str, Any]:
    """The arguments of `create_variable` that store a variable with its values."""
    values = variable.values
    if values.dtype.kind != "U":
        return {"data": values}
    text = np.array([_encodable(item) for item in values.flat], object).reshape(values.shape)
    return {"data": text, "dtype": h5py.string_dtype()}


def _empty(variable: StreamedArray, contents: Contents) -> dict[str, Any]:
    """The arguments of `create_variable` that make room for a streamed variable."""
    if variable.gzip_axis is not None:
        rows, columns = contents.shape(variable.row_dims), contents.shape(variable.column_dims)
        chunks = (*rows, 1) if variable.gzip_axis else (1, *columns)
        filters = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
        return {"dtype": variable.dtype, "chunks": chunks, **filters}
    if 0 in contents.shape(variable.dims):
        return {"dtype": variable.dtype}
    # Allocate it now, so that writing the values changes no metadata. Do not fill it, or every
    # byte would be written twice.
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return {"dtype": variable.dtype, "dcpl": properties}


def _set(owner: Any, attrs: dict[str, Any]) -> None:
    for name, value in attrs.items():
        owner.attrs[name] = _text_attribute(value) if isinstance(value, str) else value


def _text_attribute(text: str) -> Any:
    """Text as NC_CHAR where possible, since ncview and Fortran programs cannot read NC_STRING."""
    text = _encodable(text)
    fits = text.isascii() and 0 < len(text) <= _LONGEST_CHAR_ATTRIBUTE
    return np.bytes_(text) if fits else text


def _encodable(text: str) -> str:
    return text.encode(errors="replace").decode().replace("\0", "")
