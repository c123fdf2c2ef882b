"""Ties a checkpoint to the input and the options that made it."""

from typing import Any

import numpy as np

from mpivcs.algorithms.constraints.limits import COST, PLACE
from mpivcs.matrix.layout import Side
from mpivcs.pipeline.job import Job
from mpivcs.ranges import extent, pieces

_VALUES_AT_ONCE = 1 << 20


def identity_of(job: Job) -> dict[str, Any]:
    """Collective. What must be the same for a run to resume another, on any number of ranks."""
    source, layout, per_column = job.source, job.layout, job.per_column
    identity = job.options.as_json() | {
        "command": "cur" if job.with_rows else "select",
        "input": source.identity() or _input_checksum(job),
        "shape": list(layout.shape),
        "dtype": source.dtype.name,
        "missing": source.missing,
        "keep": per_column.keep.tolist(),
        "candidates": _checksum_along(layout.blocks, per_column.candidates),
        "weights": [
            _checksum_along(side, weights)
            for side, weights in zip(layout.sides, per_column.weights, strict=True)
        ],
    }
    # An option that is off must be None, as it is in checkpoints from before it existed.
    identity["goal"] = "predict" if job.options.predicts else None
    identity |= {name: identity[name] or None for name in ("detrend", "standardize")}
    identity["sel"] = source.description.subset or None
    if job.seasons and job.grouping and not source.identity():
        labels = job.grouping.labels
        identity["times"] = [
            _checksum_along(layout.rows, own) for own in (labels.periods, labels.times)
        ]
    if job.options.noise is not None:
        first, *others = (_checksum_along(layout.blocks, own) for own in per_column.noise)
        identity["noise"] = [first, *others] if others else first
    if per_column.labels is not None:
        identity["init"] = _checksum_along(layout.blocks, per_column.labels)
    if network_limits := per_column.network_limits:
        costs = None if job.options.cost is None else network_limits.constraints.traits[:, COST]
        identity["cost"] = _checksum_along(layout.blocks, costs)
        identity["regions"] = _checksum_along(layout.blocks, network_limits.regions)
        if job.options.min_distance:
            identity["places"] = [
                _checksum_along(layout.blocks, own.astype(np.float32))
                for own in network_limits.constraints.traits[:, PLACE].T
            ]
    return identity


def _input_checksum(job: Job) -> int:
    (m, n), own, total = job.layout.shape, job.layout.blocks.own, 0
    start, width = own.start, extent(own)
    with job.team.agree():
        for rows in pieces(m, _VALUES_AT_ONCE // max(width, 1)):
            positions = np.arange(rows.start, rows.stop)[:, None] * n + start + np.arange(width)
            total += _checksum(
                job.source.read(rows, own if job.source.shared else slice(0, width)), positions
            )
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
