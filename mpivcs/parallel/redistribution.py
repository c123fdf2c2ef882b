"""Brings rectangles of a matrix from the ranks that read them to those that own their parts.

Sending each part straight to its owner would take a tiny message from every rank to every rank.
Instead the ranks are divided into a few groups, each rank sends one member of each group all that
the group owns, and the groups go on likewise among themselves.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mpivcs.parallel.team import Team
from mpivcs.ranges import even_edges, extent, overlap, relative

_MOST_GROUPS = 16  # In one stage. With more stages, the values would be copied more often.


@dataclass(frozen=True, eq=False)
class _Parcel:
    """Axis 1 of `values` is the one that is divided. Axis 0 holds the `bands` one after another."""

    bands: list[slice]
    strip: slice
    values: np.ndarray


def stage_sizes(ranks: int) -> list[int]:
    """Return, for each stage of `redistribute`, into how many groups it splits a group of ranks."""
    sizes = []
    while ranks > 1:
        stages = math.ceil(math.log(ranks, _MOST_GROUPS) - 1e-9)
        sizes.append(math.ceil(ranks ** (1 / stages) - 1e-9))
        ranks = -(-ranks // sizes[-1])
    return sizes


def redistribute(
    team: Team, values: np.ndarray, band: slice, strip: slice, whole: slice, edges: np.ndarray
) -> np.ndarray:
    """Collective. Return the rows `whole` at the columns that `edges` assign to this rank.

    Each rank brings the `values` of the rows `band` and the columns `strip`, or none.
    """
    held = [_Parcel([band], strip, values)] if values.size else []
    first, count = 0, team.size  # The group that this rank is in.
    for size in stage_sizes(team.size):
        starts = np.unique(first + even_edges(count, min(size, count))).tolist()
        groups = [range(a, b) for a, b in pairwise(starts)]
        own = groups[bisect_right(starts, team.rank) - 1]
        outgoing = {
            group[(team.rank - own.start) % len(group)]: _joined(
                held, slice(int(edges[group.start]), int(edges[group.stop]))
            )
            for group in groups
        }
        senders = [rank for group in groups for rank in group[team.rank - own.start :: len(own)]]
        del held
        held = [parcel for sent in team.exchange(outgoing, senders).values() for parcel in sent]
        del outgoing
        first, count = own.start, len(own)
    columns = slice(int(edges[team.rank]), int(edges[team.rank + 1]))
    result = np.empty_like(
        held[0].values if held else values, shape=(extent(whole), extent(columns))
    )
    for parcel in held:
        start = 0
        for rows in parcel.bands:
            part = parcel.values[start : start + extent(rows)]
            result[relative(rows, whole), relative(parcel.strip, columns)] = part
            start += extent(rows)
    return result


def _joined(parcels: list[_Parcel], columns: slice) -> list[_Parcel]:
    """Their parts in these columns, in as few new arrays as can be."""
    alike: dict[tuple[int, int], list[_Parcel]] = {}
    for parcel in parcels:
        if extent(wanted := overlap(parcel.strip, columns)):
            part = _Parcel(parcel.bands, wanted, parcel.values[:, relative(wanted, parcel.strip)])
            alike.setdefault((wanted.start, wanted.stop), []).append(part)
    return [
        _Parcel(
            [rows for part in parts for rows in part.bands],
            parts[0].strip,
            np.concatenate([part.values for part in parts]),
        )
        for parts in alike.values()
    ]
