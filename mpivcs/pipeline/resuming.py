"""Ties a checkpoint to the input and the options that made it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mpivcs.io.checkpoint import Checkpoint
from mpivcs.matrix.journal import Journal
from mpivcs.matrix.layout import Side
from mpivcs.pipeline.job import Job
from mpivcs.ranges import pieces
from mpivcs.runtime.signals import catch_stop_signals

_VALUES_AT_ONCE = 1 << 20


@contextmanager
def open_journal(job: Job) -> Iterator[Journal]:
    """Collective."""
    options = job.options
    if options.checkpoint is None:
        yield Journal()
        return
    with catch_stop_signals() as stop:
        checkpoint = Checkpoint(
            job.team, options.checkpoint, _identity(job), options.checkpoint_interval, stop
        )
        if checkpoint.saved_steps:
            job.monitor.note(f"resuming from the checkpoint in {options.checkpoint}")
        yield checkpoint


def _identity(job: Job) -> dict[str, Any]:
    """Nothing in it depends on the number of ranks."""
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
    """A sum of hashes of (position, value), which any division of the entries leaves the same."""
    if values.dtype.kind == "c":
        return _checksum(values.real, 2 * positions) + _checksum(values.imag, 2 * positions + 1)
    bits = np.ascontiguousarray(values, float).view(np.uint64)
    return int(_scramble(_scramble(positions.astype(np.uint64)) ^ bits).sum())


def _scramble(words: np.ndarray) -> np.ndarray:
    for _ in range(2):
        words = (words ^ (words >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return words
