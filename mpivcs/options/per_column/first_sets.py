"""Reads the option `init` where it gives the sets: as labels, a `Partition`, or its file."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs import names
from mpivcs.errors import InputError, option, suggestion
from mpivcs.grid.coordinates import Grid
from mpivcs.io.inputs.overlays import Overlay
from mpivcs.matrix.layout import Side
from mpivcs.options.per_column.numbers import INTEGER_KINDS, lay_on_grid, own_entries
from mpivcs.parallel.team import Team
from mpivcs.records.partition.record import member_count, member_grid
from mpivcs.results.partition_result import Partition, load_partition


@dataclass(frozen=True, eq=False)
class FirstSets:
    """The sets that the user gave in `init`, from which the partition starts."""

    labels: np.ndarray  # For this rank's members. A partition has -1 for those that it dropped.
    # If they come from a partition: its dimensions, and whether its sets have means.
    dims: np.ndarray | None = None
    is_centred: bool = False


def read_first_sets(given: Any, grid: Grid, side: Side, members: str = "columns") -> FirstSets:
    """Collective. Read `init`, and return the starting set of each of this rank's members.

    `given` is an array of labels, a `Partition` or its path. `members` is "columns" or "rows", and
    `grid` and `side` describe those.
    """
    team = side.team
    if isinstance(given, str | os.PathLike):
        with team.agree():
            given = _load(os.fspath(given))
    if not isinstance(given, Partition):
        with team.agree():
            labels = own_entries("init", lay_on_grid("init", given, [grid])[1], side, members)
            if labels.size and labels.dtype.kind not in INTEGER_KINDS:
                raise InputError(f"The labels in init must be whole numbers, not {labels.dtype}.")
        return FirstSets(labels.astype(np.int64))

    labels = _all_labels(given, team)
    with team.agree():
        theirs = member_grid(given)
        overlay = Overlay(f"The partition in {option('init')}", theirs, labels)
        by_labels = overlay.laid_on([grid]) if theirs.coords and grid.coords else None
        if by_labels is not None and grid.size == side.length:
            labels = np.nan_to_num(by_labels[1], nan=-1).astype(np.int64)
        elif len(labels) != side.length or given.of != members:
            raise InputError(
                f"The partition in {option('init')} is of {len(labels)} {given.of}, but this "
                f"matrix has {side.length} {members}. Partition the {members} of the same input."
            )
    return FirstSets(labels[side.own], given.dims, "vqpca" in given.options["method"])


def _load(path: str) -> Partition:
    if not os.path.exists(path):
        raise InputError(
            f"Unknown init {path!r}.{suggestion(path, names.INITS)} Choose from "
            f"{', '.join(names.INITS)}, or name the file of a partition."
        )
    return load_partition(path)


def _all_labels(partition: Partition, team: Team) -> np.ndarray:
    """Collective. Under MPI a partition of the columns may have only this rank's."""
    is_spread = team.any(len(partition.labels) < member_count(partition))
    return team.concatenate(partition.labels) if is_spread else partition.labels
