"""The functions that users call: they check arguments and return records."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from mpivcs.errors import InputError
from mpivcs.grid.coordinates import Grid
from mpivcs.io.inputs import as_source
from mpivcs.matrix.source import Source
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team, on_all_ranks
from mpivcs.pipeline.options import Options, check_options
from mpivcs.pipeline.steps import run
from mpivcs.results.selection import CUR, Selection

_OF_THE_INPUT = ("rows", "transpose", "missing")


def select_columns(A: Any, r: int | None = None, comm: Any = None, **options: Any) -> Selection:
    """Choose the r columns of A that best explain all of it.

    Args:
        A: From `open_matrix`; or a NumPy, SciPy sparse, xarray, h5py or Zarr array.
        r: The number of columns. Leave it out if `max_error` is given.
        comm: None for this process alone. With an mpi4py communicator the call is collective,
            and an A that is not from `open_matrix` is this rank's block of columns.
        **options: `max_error`, `preset`, `method`, `n_sets`, `dims`, `selector`, `sketch_size`,
            `init`, `tol`, `rtol`, `max_iter`, `refine`, `seed`, `center`, `weights`, `keep`,
            `candidates`, `memory`, `checkpoint`, `checkpoint_interval` and `io`; for an array
            also `rows`, `transpose` and `missing`. docs/python.md explains them.

    Raises:
        InputError: A ValueError, on every rank, for bad input.
        Interrupted: On every rank, if a signal stopped a run that has a `checkpoint`.
    """
    return _run(A, r, comm, options, with_rows=False)


def cur(A: Any, r: int | None = None, comm: Any = None, **options: Any) -> CUR:
    """Choose r columns C and r rows R, and find the U for which C·U·R is closest to A.

    Takes the arguments of `select_columns`. `keep`, `candidates` and `init` labels refer to the
    columns, and `max_error` to the error of C·U·R.
    """
    return cast(CUR, _run(A, r, comm, options, with_rows=True))


def _run(A: Any, r: int | None, comm: Any, given: dict[str, Any], with_rows: bool) -> Selection:
    with Team.borrowing(comm) as team:
        reading = {name: given.pop(name) for name in _OF_THE_INPUT if name in given}
        with team.agree():
            options = check_options(given | {"r": r})
            source = as_source(A, **reading)
        _check_ranks_agree(team, source, options)
        result = run(team, source, options, with_rows, Monitor())
        return _with_whole_parts(team, result, source)


def _check_ranks_agree(team: Team, source: Source, options: Options) -> None:
    """Ranks that differ in these would wait for each other in different places."""
    own = options.as_json() | {
        "checkpoint": options.checkpoint,
        "io": options.io,
        "missing": source.missing,
        "the kind of A": source.shared,
        "the dtype of A": source.dtype.name,
    }
    everyones = team.allgather(own)
    if differing := [name for name in own if any(o[name] != own[name] for o in everyones)]:
        raise on_all_ranks(
            InputError(f"All ranks must pass the same, but they differ in {', '.join(differing)}.")
        )


def _with_whole_parts(team: Team, result: Selection, source: Source) -> Selection:
    m, n = result.shape
    if m > n:
        whole = np.ascontiguousarray(team.concatenate(result.C))
        result = replace(result, C=whole, _c_rows=slice(0, len(whole)))
    if team.size > 1 and not source.shared:  # A block's grid does not describe the whole.
        description = replace(result.description, column_grid=Grid(("column",), (n,)))
        result = replace(result, description=description)
    return result
