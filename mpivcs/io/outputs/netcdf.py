"""The collective, atomic NetCDF-4 writer behind every output."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from mpivcs.io.outputs import slabs
from mpivcs.io.outputs.atomic import Draft, StrPath, check_output, explained
from mpivcs.io.outputs.contents import Contents, Streamed
from mpivcs.io.outputs.header import write_global_attributes, write_header
from mpivcs.io.outputs.routes import Route, can_write_in_parallel, in_parallel, through_root
from mpivcs.parallel.team import Team


@dataclass(frozen=True)
class Output:
    """A file that is being written."""

    mode: str  # "collective" by MPI-IO, or "independent" through rank 0
    _contents: Contents
    _route: Route

    def write(self, name: str, values: np.ndarray, row: int = 0, column: int = 0) -> None:
        """Collective. Store this rank's rectangle, which may be empty, of a streamed variable."""
        variable = self._contents.variables[name]
        assert isinstance(variable, Streamed)
        if variable.gzip_axis is None:
            shape = self._contents.shape
            sides = shape(variable.row_dims), shape(variable.column_dims)
            self._route(name, slabs.split(values, (row, column), sides))
        else:
            values, ndim = values.astype(variable.dtype, copy=False), len(variable.dims)
            self._route(name, slabs.compress(values, (row, column), variable.gzip_axis, ndim))


@contextmanager
def create_netcdf(
    path: StrPath, contents: Contents, team: Team, *, overwrite: bool = False, mode: str = "auto"
) -> Iterator[Output]:
    """Collective. The block must write every element of every streamed variable.

    The file appears at `path` when the block ends without error. Any failure to write it is an
    InputError on all ranks, and leaves an older file untouched.
    """
    draft = team.on_root(lambda: _start(path, overwrite))
    try:
        parallel = can_write_in_parallel(draft, team, mode) and not _is_compressed(contents)
        team.on_root(lambda: _begin(draft, contents))
        with (in_parallel if parallel else through_root)(draft, team) as route:
            yield Output("collective" if parallel else "independent", contents, route)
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
        write_header(draft.path, contents)


def _complete(draft: Draft, contents: Contents, overwrite: bool) -> None:
    # The global attributes say what the file is. Coming last, they are absent from the draft
    # that a killed job leaves behind.
    with explained(draft.target):
        write_global_attributes(draft.path, contents.attrs)
        draft.publish(overwrite)


def _is_compressed(contents: Contents) -> bool:
    """Ranks compress their own chunks, but placing chunks of unknown sizes is one rank's job."""
    streamed = (item for item in contents.variables.values() if isinstance(item, Streamed))
    return any(item.gzip_axis is not None for item in streamed)
