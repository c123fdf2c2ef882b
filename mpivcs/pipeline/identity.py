"""Ties a checkpoint to the input and the options that made it."""

from typing import Any

import numpy as np

from mpivcs.matrix.layout import Side
from mpivcs.pipeline.job import Job
from mpivcs.ranges import pieces

_VALUES_AT_ONCE = 1 << 20


def identity_of(job: Job) -> dict[str, Any]:
    """Collective. What must be the same for a run to resume another, on any number of ranks."""
    source, layout, constraints = job.source, job.layout, job.constraints
    identity = job.options.as_json() | {
        "command": "cur" if job.with_rows else "select",
        "input": source.identity() if source.shared else _input_checksum(job),
        "shape": list(layout.shape),
        "dtype": source.dtype.name,
        "missing": source.missing,
        "keep": constraints.keep.tolist(),
        "candidates": _checksum_along(layout.blocks, constraints.candidates),
        "weights": [
            _checksum_along(side, weights)
            for side, weights in zip(layout.sides, constraints.weights, strict=True)
        ],
    }
    # An option that is off must be None, as it is in checkpoints from before it existed.
    identity["goal"] = "predict" if job.options.predicts else None
    if job.options.noise is not None:
        identity["noise"] = _checksum_along(layout.blocks, constraints.noise)
    if constraints.labels is not None:
        identity["init"] = _checksum_along(layout.blocks, constraints.labels)
    return identity


def _input_checksum(job: Job) -> int:
    (m, width), total = job.source.shape, 0
    start, n = job.layout.blocks.own.start, job.layout.columns.length
    with job.team.agree():
        for rows in pieces(m, _VALUES_AT_ONCE // max(width, 1)):
            positions = np.arange(rows.start, rows.stop)[:, None] * n + start + np.arange(width)
            total += _checksum(job.source.read(rows, slice(0, width)), positions)
    return sum(job.team.allgather(total)) % 2**64


def _checksum_along(side: Side, values: np.ndarray | None) -> int | None:
    if values is None:
        return None
    return sum(side.team.allgather(_checksum(values, side.index))) % 2**64


def _checksum(values: np.ndarray, positions: np.ndarray) -> int:
    """A sum of hashes of (position, value), so that it is the same however ranks share them."""
    if values.dtype.kind == "c":
        return _checksum(values.real, 2 * positions) + _checksum(values.imag, 2 * positions + 1)
    bits = np.ascontiguousarray(values, float).view(np.uint64)
    return int(_scramble(_scramble(positions.astype(np.uint64)) ^ bits).sum())


def _scramble(words: np.ndarray) -> np.ndarray:
    for _ in range(2):
        words = (words ^ (words >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return words
