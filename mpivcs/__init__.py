"""Column subset selection and CUR for very large matrices, with Voronoi partitions and MPI."""

import importlib
from typing import TYPE_CHECKING, Any

from mpivcs.errors import InputError, Interrupted, MpivcsWarning
from mpivcs.version import __version__

if TYPE_CHECKING:
    from mpivcs import estimator as estimator
    from mpivcs.api import cur, evaluate, partition, select_columns
    from mpivcs.io.inputs import open_matrix
    from mpivcs.results.partition_result import Partition
    from mpivcs.results.scores import Scores
    from mpivcs.results.selection import CUR, Selection, load
    from mpivcs.snapshots import Snapshots

__all__ = [
    "CUR",
    "InputError",
    "Interrupted",
    "MpivcsWarning",
    "Partition",
    "Scores",
    "Selection",
    "Snapshots",
    "__version__",
    "cur",
    "evaluate",
    "load",
    "open_matrix",
    "partition",
    "select_columns",
]

# Loaded on first use: the command must set the BLAS threads before NumPy is imported.
_HOMES = {
    "CUR": "results.selection",
    "Partition": "results.partition_result",
    "Scores": "results.scores",
    "Selection": "results.selection",
    "Snapshots": "snapshots",
    "cur": "api",
    "evaluate": "api",
    "load": "results.selection",
    "open_matrix": "io.inputs",
    "partition": "api",
    "select_columns": "api",
}


def __getattr__(name: str) -> Any:
    if name == "estimator":
        return importlib.import_module("mpivcs.estimator")
    if name not in _HOMES:
        raise AttributeError(f"module 'mpivcs' has no attribute '{name}'")
    return getattr(importlib.import_module(f"mpivcs.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
