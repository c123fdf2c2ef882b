"""The functions that users call: they check arguments and return records.

Each function lists its keywords in its own signature, for editors and type checkers. Their checks
and their help come from `options/table.py`.
"""

import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import scipy  # Loads scipy.sparse on first use.
from numpy.typing import ArrayLike

from mpivcs.commands import run_command
from mpivcs.errors import InputError, warn
from mpivcs.grid.labels import labels_of
from mpivcs.io.inputs import as_source
from mpivcs.io.inputs.opening import make_query, names_files, open_files
from mpivcs.io.outputs import StrPath
from mpivcs.keywords import explains_keywords, refuses_unknown_keywords
from mpivcs.linalg import is_sparse
from mpivcs.matrix.source import Source
from mpivcs.options.checks import check_options
from mpivcs.options.per_column.gathered import whole_column_grid
from mpivcs.options.presets import PRESETS, completed
from mpivcs.options.table import Options
from mpivcs.parallel import replicas
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team, refusal
from mpivcs.records.selection.record import rows_in_c
from mpivcs.results.partition_result import Partition
from mpivcs.results.selection import CUR, Selection
from mpivcs.snapshots import Snapshots, source_of

AnyResult = TypeVar("AnyResult", Selection, Partition)
Columns = ArrayLike | Iterable[int] | Iterable[str] | StrPath | Selection
Quota = Mapping[int, int | tuple[int | None, int | None]]
Rows = str | int | Sequence[str | int] | None

# These keywords say how to read A. All others are options of the run.
_READING_KEYWORDS = ("rows", "transpose", "missing")


@refuses_unknown_keywords
@explains_keywords("select")
def select_columns(
    A: Any,
    r: int | None = None,
    comm: Any = None,
    *,
    goal: str | None = None,
    noise: float | str | ArrayLike | Mapping[str, Any] | None = None,
    index: Mapping[str, Any] | None = None,
    joint: bool = False,
    observe: str | Sequence[str] | None = None,
    add: int | None = None,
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
    neighbours: int | str | None = None,
    method: str = "adapt-cvod",
    n_sets: int | None = None,
    dims: Sequence[int] | None = None,
    selector: str | Callable[[np.ndarray, int], ArrayLike] | None = None,
    sketch_size: int | None = None,
    init: StrPath | ArrayLike | Partition | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_iter: int | None = None,
    refine: int | None = None,
    sparse: bool = False,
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
    return _run("select", A, comm, _keywords_among(locals()))


@refuses_unknown_keywords
@explains_keywords("cur")
def cur(
    A: Any,
    r: int | None = None,
    comm: Any = None,
    *,
    add: int | None = None,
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
    init: StrPath | ArrayLike | Partition | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_iter: int | None = None,
    refine: int | None = None,
    sparse: bool = False,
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
    return _run("cur", A, comm, _keywords_among(locals()))


@refuses_unknown_keywords
@explains_keywords("evaluate")
def evaluate(
    A: Any,
    network: Columns | Mapping[str, Columns],
    comm: Any = None,
    *,
    noise: float | str | ArrayLike | Mapping[str, Any] | None = None,
    index: Mapping[str, Any] | None = None,
    joint: bool = False,
    observe: str | Sequence[str] | None = None,
    center: bool = False,
    anomaly: str | None = None,
    detrend: bool = False,
    standardize: bool = False,
    weights: str | ArrayLike | None = None,
    candidates: Columns | None = None,
    rows: Rows = None,
    transpose: bool = False,
    missing: str = "drop",
    preset: str = "balanced",
    neighbours: int | str | None = None,
    sparse: bool = False,
    seed: int = 0,
    memory: str | int | None = None,
    checkpoint: StrPath | None = None,
    checkpoint_interval: float = 300,
    io: str = "auto",
) -> Selection:
    """Judge a given network: how good it is, which station may close, and where one more helps.

    The result is one of the goal "predict", with exactly these columns in this order. It also has
    `gains`, `random_error`, `even_error`, and all networks' errors in `network["comparison"]`.

    Example:
        >>> import numpy as np, mpivcs
        >>> A = np.random.default_rng(0).standard_normal((200, 50)).cumsum(axis=1)
        >>> result = mpivcs.evaluate(A, [5, 6, 20], center=True)
        >>> int(result.columns[result.errors_without.argmax()]), int(result.gains.argmax()) > 30
        (20, True)
    """
    keywords = _keywords_among(locals())
    networks = dict(network) if isinstance(network, Mapping) else {"": network}
    networks = {name: [] if each is None else each for name, each in networks.items()} or {"": []}
    return _run("evaluate", A, comm, keywords | {"networks": networks})


@refuses_unknown_keywords
@explains_keywords("partition")
def partition(
    A: Any,
    r: int | None = None,
    comm: Any = None,
    *,
    n_sets: int | None = None,
    dims: int | Sequence[int] | None = None,
    method: str | None = None,
    of: str = "columns",
    restarts: int | None = None,
    center: bool = False,
    anomaly: str | None = None,
    detrend: bool = False,
    standardize: bool = False,
    weights: str | ArrayLike | None = None,
    rows: Rows = None,
    transpose: bool = False,
    missing: str = "drop",
    preset: str = "balanced",
    sketch_size: int | None = None,
    init: StrPath | ArrayLike | Partition | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_iter: int | None = None,
    seed: int = 0,
    memory: str | int | None = None,
    checkpoint: StrPath | None = None,
    checkpoint_interval: float = 300,
    io: str = "auto",
) -> Partition:
    """Divide the columns or the rows of A into sets, each of which lies near its own subspace.

    Example:
        >>> import numpy as np, mpivcs
        >>> rng = np.random.default_rng(0)
        >>> planes = [rng.standard_normal((9, 2)) @ rng.standard_normal((2, 50)) for _ in range(3)]
        >>> sets = mpivcs.partition(np.hstack(planes), n_sets=3, dims=2)
        >>> sets.sizes.tolist(), sets.bases[0].shape, sets.relative_error < 1e-12
        ([50, 50, 50], (9, 2), True)
    """
    return _run("partition", A, comm, _keywords_among(locals()))


def _keywords_among(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if name not in ("A", "comm")}


def _run(command: str, A: Any, comm: Any, keywords: dict[str, Any]) -> Any:
    """Collective. Run a command, and give every rank what the result's methods need."""
    with Team.borrowing(comm) as team:
        with team.agree():
            options = check_options(command, keywords)
            if isinstance(A, Snapshots) and command in ("cur", "partition"):
                raise InputError(
                    f"{command} needs the rows themselves, which Snapshots do not keep. Store "
                    "them, or use select_columns."
                )
        monitor = Monitor()
        source = _open_and_compare(A, keywords, options, team, monitor)
        result = _with_whole_grid(team, run_command(team, source, options, monitor), source)
        if isinstance(result, Partition):
            return _with_whole_bases(team, result)
        return _with_whole_c(team, result)


def _open_and_compare(
    A: Any, keywords: dict[str, Any], options: Options, team: Team, monitor: Monitor
) -> Source:
    """Collective. The input, once all ranks are known to ask the same of it."""
    reading = {name: keywords[name] for name in _READING_KEYWORDS if keywords.get(name) is not None}
    are_snapshots = team.allgather(isinstance(A, Snapshots))
    if any(are_snapshots) != all(are_snapshots):
        raise refusal("All ranks must pass the same, but only some pass Snapshots.")
    source = (
        source_of(A, team, keywords) if all(are_snapshots) else _open(A, reading, team, monitor)
    )
    _check_ranks_agree(team, source, options)
    _warn_of_copied_blocks(team, source)
    return source


def _open(A: Any, reading: dict[str, Any], team: Team, monitor: Monitor) -> Source:
    """Collective. If all ranks name the same files, they share the reading of the metadata."""
    request = repr((A, reading)) if names_files(A) else None
    request_of_root = team.broadcast(request)
    if team.any(request is None or request != request_of_root):
        with team.agree():
            return as_source(A, **reading)
    with monitor.step("scan", team):
        query = make_query(var=None, rows=reading.get("rows"), sel=None, stack=False)
        transpose = reading.get("transpose", False)
        missing = reading.get("missing", "drop")
        return open_files(A, query, transpose, missing, team)


def _check_ranks_agree(team: Team, source: Source, options: Options) -> None:
    """Collective. Refuse settings that would make ranks wait for each other in different places."""
    settings = completed(options, PRESETS[options.preset]).as_json() | {
        "checkpoint": options.checkpoint,
        "io": options.io,
        "missing": source.missing,
        "the kind of A": source.shared,
        "the variables of A": list(source.description.variables),
        "the dtype of A": source.dtype.name,
    }
    settings_by_rank = team.allgather(settings)
    differing = [
        name
        for name, value in settings.items()
        if any(other[name] != value for other in settings_by_rank)
    ]
    if differing:
        raise refusal(f"All ranks must pass the same, but they differ in {', '.join(differing)}.")


def _warn_of_copied_blocks(team: Team, source: Source) -> None:
    """Collective. Warn if ranks that should each pass their own columns pass the same ones."""
    if source.shared or team.size == 1:
        return
    labels = labels_of(source.description.column_grid).values()
    if labels:
        fingerprint = zlib.crc32(b"".join(label.values.tobytes() for label in labels))
    else:
        fingerprint = -team.rank  # Columns without labels count as different on every rank.
    if team.min(fingerprint) == team.max(fingerprint):
        warn(
            f"Every rank has passed the same labelled columns, so the matrix has {team.size} "
            "copies of each. To share one array among the ranks, pass mpivcs.open_matrix(array)."
        )


def _with_whole_c(team: Team, result: Selection) -> Selection:
    """Collective. Join the ranks' shares of C, unless the result is a sparse one by sets."""
    if is_sparse(result.coefficients) or not team.any(result.C.shape[0] < rows_in_c(result)):
        return result
    if is_sparse(result.C):
        whole = scipy.sparse.vstack(team.allgather(result.C), format="csc")
    else:
        whole = np.ascontiguousarray(replicas.joined(team, result.C, rows_in_c(result)))
    return replace(result, C=whole, _c_rows=slice(0, whole.shape[0]))


def _with_whole_bases(team: Team, result: Partition) -> Partition:
    """Collective. Give every rank all that `assign` and `project` need."""
    m, n = result.shape
    length = m if result.of == "columns" else n
    if team.any(result.entries != slice(0, length)):
        bases = [team.concatenate(basis) for basis in result.bases]
        means = team.concatenate(np.ascontiguousarray(result.means.T)).T
        result = replace(result, bases=bases, means=means, entries=slice(0, length))
    preparation = {
        name: own if name == "row_weights" else team.concatenate(np.ascontiguousarray(own.T)).T
        for name, own in result.preparation.items()
    }
    block = result.block if result.of == "columns" else slice(0, n)
    return replace(result, preparation=preparation, block=block)


def _with_whole_grid(team: Team, result: AnyResult, source: Source) -> AnyResult:
    """Collective. If each rank passed its own block, its grid describes only that."""
    if team.size == 1 or source.shared:
        return result
    description = replace(result.description, column_grid=whole_column_grid(source, team))
    return replace(result, description=description)
