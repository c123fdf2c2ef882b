"""The functions that users call: they check arguments and return records."""

import functools
import inspect
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from mpivcs.errors import InputError, suggestion
from mpivcs.io.inputs import as_source
from mpivcs.io.inputs.opening import make_query, names_files, open_files
from mpivcs.io.outputs import StrPath
from mpivcs.matrix.source import Source
from mpivcs.parallel import replicas
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team, refusal
from mpivcs.pipeline.options import Options, check_options
from mpivcs.pipeline.per_column import warn_of_copied_blocks, whole_column_grid
from mpivcs.pipeline.presets import PRESETS, completed
from mpivcs.pipeline.run import run
from mpivcs.results.selection import CUR, Selection

P = ParamSpec("P")
T = TypeVar("T")
Columns = ArrayLike | Iterable[int] | Iterable[str] | StrPath | Selection
Quota = Mapping[int, int | tuple[int | None, int | None]]
Rows = str | int | Sequence[str | int] | None

_OF_THE_INPUT = ("rows", "transpose", "missing")

_HINTS = {
    **dict.fromkeys(("goal", "noise"), " Only select_columns can fit for unseen rows."),
    "k": " The number of sets is n_sets.",
    **dict.fromkeys(
        ("var", "sel", "stack"), " Give it to open_matrix, and pass what that returns."
    ),
}

_ARGUMENTS = """
    Args:
        A: What `open_matrix` returns; or a NumPy, SciPy sparse, xarray, h5py or Zarr array,
            a DataFrame, or a Dataset of several variables.
        r: The number of columns, the kept ones included. Leave it out if `max_error` is given.
            With a `budget` it is optional, and a maximum.
        comm: None for this process alone. With an mpi4py communicator the call is collective,
            and an A that is not from `open_matrix` is this rank's block of columns.
        goal: "approximate", the default, for the least error on A itself. "predict" for the
            least error of `reconstruct` on new rows; r may then exceed the number of rows.
        noise: The standard deviation of the error of a new reading, in A's units: a number, the
            name of a variable in the input, or an array with one for each column. For several
            variables, a dict of those. It implies the goal "predict".
        max_error: Choose as few columns as reach this relative error, such as 0.05. For the goal
            "predict", it is the estimated error on new rows.
        center: Subtract each column's mean. The next three imply it, as several variables do.
        anomaly: Subtract its mean for each "month", "dayofyear", "hour" or "month,hour".
        detrend: Subtract its linear trend in time.
        standardize: Divide it by its standard deviation.
        weights: What each column's squared error counts: "area", the name of a variable in the
            input, "FILE:VARIABLE" or an array. Labelled arrays are matched by their labels.
            Another weighs the rows if only their number fits.
        keep: Columns that must be chosen: indices, names, a boolean mask, an earlier result, or
            a table of stations with lat and lon or ids, as a DataFrame or the path of a CSV file.
        candidates: The only other columns that may be chosen, likewise.
        min_distance: No two chosen columns are closer: "300km" along the sphere, or a number in
            the units of the coordinates, which are indices if there are none.
        cost: Of each column, as `weights` takes them.
        budget: The most that the chosen columns may cost together, the kept ones included.
        regions: A whole number for each column, as `weights` takes them; NaN for no region.
        quota: The least and the most columns from some regions, as {1: (2, 5), 2: (1, None)}.
        rows: The dimensions of an array, by name or number, that form the rows; by default time,
            or else axis 0. For files, give this and the next two to `open_matrix`.
        transpose: Swap rows and columns, to choose time steps.
        missing: For columns with gaps: "drop" them, "fill" in their mean, or raise an "error".
        preset: How much work to spend: "fast", "balanced" or "best"; or the "paper"'s method
            as published. It sets the defaults of `sketch_size` to `refine`.
        method: How to partition: "cvod", "vqpca", "adapt-cvod", "adapt-vqpca" or "none".
        n_sets: The number of Voronoi sets at the start; by default about sqrt(r) / 2.
        dims: Each set's dimension, for "cvod" and "vqpca". They must add up to r.
        selector: The rule within each set: "deim", "qdeim", "cpqr", "lupp", "leverage", "norm",
            "arp" or "osinsky"; or a function (block, d) that returns d positions among block's
            columns.
        sketch_size: The number of rows that A is reduced to for the choice; 0 loses nothing.
        init: The first sets: "random", "seeded", or a label from 0 for each column.
        tol: Stop partitioning when the energy falls by at most this.
        rtol: Or when it falls by at most this fraction.
        max_iter: Or after this many iterations.
        refine: The most rounds of exchanging columns for better ones; 0 for none.
        seed: Of all random choices.
        memory: What each rank's arrays may take, in bytes or as "512M"; by default measured.
        checkpoint: A directory in which to save progress, and from which to resume.
        checkpoint_interval: Seconds between saves within a long pass.
        io: Whether HDF5 files are read by MPI-IO: "auto", "collective" or "independent".

    Raises:
        InputError: A ValueError, on every rank, for bad input.
        Interrupted: On every rank, if a signal stopped a run that has a `checkpoint`.
"""


def _public(function: Callable[P, T]) -> Callable[P, T]:
    """Adds the shared arguments to the docstring, and answers a misspelt keyword with a hint."""
    known = list(inspect.signature(function).parameters)
    entries = re.split(r"(?m)^(?= {8}[a-z])", _ARGUMENTS)  # One for each keyword.
    own = "".join(e for e in entries if e is entries[0] or e.split(":")[0].strip() in known)
    function.__doc__ = (function.__doc__ or "").replace("\n    Example:", f"{own}\n    Example:")

    @functools.wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        for name in sorted(keywords.keys() - known):
            # Other ranks may have spelt it right. They wait at the first agreement in `_run`.
            comm = arguments[2] if len(arguments) > 2 else keywords.get("comm")
            with Team.borrowing(comm) as team, team.agree():
                hint = _HINTS.get(name) or suggestion(name, known)
                raise InputError(f"There is no option '{name}'.{hint}")
        return function(*arguments, **keywords)

    return checked


@_public
def select_columns(
    A: Any,
    r: int | None = None,
    comm: Any = None,
    *,
    goal: str | None = None,
    noise: float | str | ArrayLike | Mapping[str, Any] | None = None,
    max_error: float | None = None,
    center: bool = False,
    anomaly: str | None = None,
    detrend: bool = False,
    standardize: bool = False,
    weights: str | ArrayLike | None = None,
    keep: Columns | None = None,
    candidates: Columns | None = None,
    min_distance: float | str | None = None,
    cost: str | ArrayLike | None = None,
    budget: float | None = None,
    regions: str | ArrayLike | None = None,
    quota: Quota | None = None,
    rows: Rows = None,
    transpose: bool = False,
    missing: str = "drop",
    preset: str = "balanced",
    method: str = "adapt-cvod",
    n_sets: int | None = None,
    dims: Sequence[int] | None = None,
    selector: str | Callable[[np.ndarray, int], ArrayLike] | None = None,
    sketch_size: int | None = None,
    init: str | ArrayLike | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_iter: int | None = None,
    refine: int | None = None,
    seed: int = 0,
    memory: str | int | None = None,
    checkpoint: StrPath | None = None,
    checkpoint_interval: float = 300,
    io: str = "auto",
) -> Selection:
    """Choose the r columns of A that best explain all of it.

    Example:
        >>> import numpy as np, mpivcs
        >>> rng = np.random.default_rng(0)
        >>> A = rng.standard_normal((50, 4)) @ rng.standard_normal((4, 300))
        >>> result = mpivcs.select_columns(A, 4)
        >>> np.allclose(A[:, result.columns] @ result.coefficients, A)
        True
        >>> sensors = mpivcs.select_columns(A[:40], 8, center=True, noise=0.1)
        >>> sensors.reconstruct(A[40:, sensors.columns]).shape, sensors.unseen_error < 0.05
        ((10, 300), True)
    """
    return _run(locals(), with_rows=False)


@_public
def cur(
    A: Any,
    r: int | None = None,
    comm: Any = None,
    *,
    max_error: float | None = None,
    center: bool = False,
    anomaly: str | None = None,
    detrend: bool = False,
    standardize: bool = False,
    weights: str | ArrayLike | None = None,
    keep: Columns | None = None,
    candidates: Columns | None = None,
    min_distance: float | str | None = None,
    cost: str | ArrayLike | None = None,
    budget: float | None = None,
    regions: str | ArrayLike | None = None,
    quota: Quota | None = None,
    rows: Rows = None,
    transpose: bool = False,
    missing: str = "drop",
    preset: str = "balanced",
    method: str = "adapt-cvod",
    n_sets: int | None = None,
    dims: Sequence[int] | None = None,
    selector: str | Callable[[np.ndarray, int], ArrayLike] | None = None,
    sketch_size: int | None = None,
    init: str | ArrayLike | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_iter: int | None = None,
    refine: int | None = None,
    seed: int = 0,
    memory: str | int | None = None,
    checkpoint: StrPath | None = None,
    checkpoint_interval: float = 300,
    io: str = "auto",
) -> CUR:
    """Choose r columns C and r rows R, and find the U for which C·U·R is closest to A.

    `max_error` is the error of C·U·R. All that restricts the choice refers to the columns.

    Example:
        >>> import numpy as np, mpivcs
        >>> A = 1 / (1 + np.add.outer(np.arange(100), np.arange(400)))
        >>> factors = mpivcs.cur(A, max_error=1e-4)
        >>> np.allclose(factors.C @ factors.U @ factors.R, A, atol=1e-4)
        True
    """
    return cast(CUR, _run(locals(), with_rows=True))


def _run(arguments: dict[str, Any], with_rows: bool) -> Selection:
    with Team.borrowing(arguments["comm"]) as team:
        with team.agree():
            options = check_options(arguments)
            reading = {
                name: arguments[name] for name in _OF_THE_INPUT if arguments[name] is not None
            }
        monitor = Monitor()
        source = _open(arguments["A"], reading, team, monitor)
        _check_ranks_agree(team, source, options)
        warn_of_copied_blocks(source, team)
        result = run(team, source, options, with_rows, monitor)
        return _with_whole_parts(team, result, source)


def _open(A: Any, reading: dict[str, Any], team: Team, monitor: Monitor) -> Source:
    """Ranks that all name the same files share the first look at them."""
    asked = repr((A, reading)) if names_files(A) else ""
    if not team.any(team.broadcast(asked) != asked or not asked):
        with monitor.step("scan", team):
            query = make_query(None, reading.get("rows"), None, False)
            transpose, missing = reading.get("transpose", False), reading.get("missing", "drop")
            return open_files(A, query, transpose, missing, team)
    with team.agree():
        return as_source(A, **reading)


def _check_ranks_agree(team: Team, source: Source, options: Options) -> None:
    """Ranks that differ in these would wait for each other in different places."""
    own = completed(options, PRESETS[options.preset]).as_json() | {
        "checkpoint": options.checkpoint,
        "io": options.io,
        "missing": source.missing,
        "the kind of A": source.shared,
        "the variables of A": list(source.description.variables),
        "the dtype of A": source.dtype.name,
    }
    everyones = team.allgather(own)
    if differing := [name for name in own if any(o[name] != own[name] for o in everyones)]:
        raise refusal(f"All ranks must pass the same, but they differ in {', '.join(differing)}.")


def _with_whole_parts(team: Team, result: Selection, source: Source) -> Selection:
    """Gives every rank all of C, and a grid that describes all columns."""
    m, n = result.shape
    if m > n:
        whole = np.ascontiguousarray(replicas.joined(team, result.C, m - len(result.dropped_rows)))
        result = replace(result, C=whole, _c_rows=slice(0, len(whole)))
    if team.size > 1 and not source.shared:  # A block's grid does not describe the whole.
        description = replace(result.description, column_grid=whole_column_grid(source, team))
        result = replace(result, description=description)
    return result
