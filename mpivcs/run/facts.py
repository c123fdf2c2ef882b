"""The fields that the results of all commands have."""

from dataclasses import asdict
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from mpivcs.matrix.distributed import DistributedMatrix
from mpivcs.matrix.layout import ROWS
from mpivcs.records.selection.file_format import ARRAYS
from mpivcs.run.job import Job
from mpivcs.version import __version__


def facts_of_run(job: Job, matrix: DistributedMatrix) -> dict[str, Any]:
    """Collective. What the input was, what was done about its gaps, and how the run went."""
    gaps = matrix.gaps.counts
    if job.known and job.has_estimated_gaps:
        gaps = gaps | {"filled_values": job.known.filled_values}
    return {
        "gaps": gaps,
        "dropped_rows": dropped_along(ROWS, job, matrix),
        "shape": job.layout.shape,
        "block": job.layout.blocks.own,
        "description": job.source.description,
        "options": job.options.as_json() | {"missing": job.source.missing},
        "timings": dict(job.monitor.seconds),
        "passes": round(job.passes),
        "n_ranks": job.team.size,
        "versions": dict(_versions()),
        "seasons": asdict(job.seasons) if job.seasons else {},
    }


def stored_preparation(job: Job, matrix: DistributedMatrix) -> dict[str, np.ndarray]:
    """Collective. The arrays of the preparation: for this rank's block, or for all rows."""
    layout = job.layout
    return {
        name: layout.to_block(values.T).T
        if ARRAYS[name].is_by_column
        else layout.rows.team.concatenate(values)
        for name, values in matrix.preparation.stored().items()
    }


def dropped_along(axis: int, job: Job, matrix: DistributedMatrix) -> np.ndarray:
    """Collective. The indices of all the rows, or all the columns, that were dropped."""
    side = job.layout.sides[axis]
    return side.team.concatenate(side.index[~matrix.gaps.kept[axis]])


@cache
def _versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "h5py", "mpi4py")
    return {"mpivcs": __version__} | {name: metadata.version(name) for name in libraries}
