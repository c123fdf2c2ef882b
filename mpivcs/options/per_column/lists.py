"""Reads the options that list some of the columns: keep, candidates and the networks.

Whatever form the caller gives is first reduced to indices, a mask or a list of stations. Indices
and masks then become a mask of this rank's block, and stations are put on their nearest columns.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option
from mpivcs.grid.coordinates import Grid
from mpivcs.grid.stations import Sites, Stations, find_sites, report_sites
from mpivcs.io.column_lists import chosen_in, read_indices
from mpivcs.io.inputs.overlays import Overlay
from mpivcs.io.inputs.wrapping import is_labelled
from mpivcs.io.tables.frames import as_coordinate
from mpivcs.io.tables.stations import stations_of_frame
from mpivcs.matrix.layout import Side
from mpivcs.matrix.source import Source
from mpivcs.options.per_column.numbers import INTEGER_KINDS, own_entries, read_if_named
from mpivcs.parallel.search import locate
from mpivcs.parallel.team import Team, refusal
from mpivcs.records.selection.record import Record

_LABEL_KINDS = "SUOM"  # NumPy's letters for bytes, texts, objects and dates.


def read_listed(name: str, given: Any, source: Source, team: Team) -> np.ndarray | Stations:
    """Collective. Turn any form of the option `name` into indices, a mask or stations."""
    grid = source.description.column_grid
    subject = option(name)
    if isinstance(given, os.PathLike):
        given = os.fspath(given)
    read = partial(read_indices, source=source, option=subject, with_repeats=name == "network")
    from_text = read_if_named(read, given, source, team)
    with team.agree():
        if isinstance(given, Stations):
            return given
        if from_text is not None:
            return from_text
        if isinstance(given, Record):
            earlier_grid = given.description.column_grid
            return chosen_in(earlier_grid, given.columns, given.stations, grid, subject)
        return _listed_in_array(subject, given, grid)


def _listed_in_array(subject: str, given: Any, grid: Grid) -> np.ndarray | Stations:
    """As `read_listed`, for a list, a set, an array or a DataFrame."""
    overlay = Overlay.of(subject, sorted(given) if isinstance(given, set | frozenset) else given)
    values = overlay.values
    if values.dtype == object and all(isinstance(value, bool | np.bool_) for value in values):
        values = values.astype(bool)
        overlay = replace(overlay, values=values)

    is_table = hasattr(given, "columns")
    if is_table and values.dtype != bool:
        with _prefixing_errors(subject):
            return stations_of_frame(given, grid)
    if values.size and values.dtype.kind in _LABEL_KINDS:
        names = as_coordinate("listed", values)
        return Stations(Grid(("listed",), (len(values),), {"name": names}))

    # Zeros and ones are a mask only if they are labelled and there is one for each column.
    may_be_mask = values.dtype == bool or (is_labelled(given) and values.size == grid.size)
    if not (may_be_mask and np.isin(values, (0, 1)).all()):
        return values
    by_labels = overlay.laid_on([grid], absent=False)
    return overlay.in_order(grid) if by_labels is None else by_labels[1]


def place_stations(
    name: str, listed: np.ndarray | Stations, grid: Grid, has_data: np.ndarray, team: Team
) -> tuple[Stations, Sites]:
    """Collective. Return rank 0's stations, and for each the nearest columns that have data.

    `grid` and `has_data` cover all columns.
    """
    stations = team.broadcast(listed)

    def find() -> Sites:
        if not isinstance(stations, Stations):
            raise InputError(f"All ranks must pass the same kind of {option(name)}.")
        with _prefixing_errors(option(name)):
            return find_sites(stations, grid, has_data)

    sites = team.on_root(find)
    assert isinstance(stations, Stations)
    return stations, sites


def mask_of_block(name: str, listed: np.ndarray, blocks: Side) -> np.ndarray:
    """Return a mask of this rank's block, from a mask or global indices in the option `name`."""
    if listed.dtype == bool:
        return own_entries(name, listed, blocks)
    _check_indices(name, listed, blocks.length)
    _, positions = locate(blocks.index, listed.astype(np.int64))
    mask = np.zeros(blocks.own_length, bool)
    mask[positions] = True
    return mask


def _check_indices(name: str, indices: np.ndarray, n: int) -> None:
    if not indices.size:
        return
    # With only two columns, [0, 1] is a proper list of both.
    if len(indices) == n and n > 2 and np.isin(indices, (0, 1)).all():
        raise InputError(
            f"{option(name)} holds {n} zeros and ones. If it is a mask, give it dtype bool."
        )
    if indices.dtype.kind not in INTEGER_KINDS:
        raise InputError(
            f"{option(name)} must hold whole numbers or booleans, not {indices.dtype}."
        )
    outside = indices[(indices < 0) | (indices >= n)]
    if outside.size:
        raise InputError(
            f"{option(name)} names column {outside[0]}, but the columns are 0 to {n - 1}."
        )


@contextmanager
def _prefixing_errors(subject: str) -> Iterator[None]:
    """Begin the message of an InputError with the option that it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error


@dataclass(frozen=True, eq=False)
class GivenNetwork:
    """A network that `evaluate` is given, in the order of its list. Its methods are collective."""

    name: str
    columns: np.ndarray
    stations: tuple[Stations, Sites] | None  # If it was a list of stations.

    @classmethod
    def read(
        cls, name: str, given: Any, source: Source, grid: Grid, blocks: Side
    ) -> "GivenNetwork":
        """Collective. Read one network from any form of list. `grid` covers all columns.

        Stations go to their nearest columns, with data or not.
        """
        team = blocks.team
        with team.agree():
            if isinstance(given, list | tuple) and any(map(_is_list_of_indices, given)):
                raise InputError("To compare several networks, give a dict of them by name.")
        listed = read_listed("network", given, source, team)
        if team.any(isinstance(listed, Stations)):
            return cls._placed(name, listed, grid, np.ones(blocks.own_length, bool), blocks)
        listed = np.asarray(listed)
        subject = _subject_of(name)
        with team.agree():
            mask = mask_of_block("network", listed, blocks)
        columns = team.concatenate(blocks.index[mask])
        if not len(columns):
            raise refusal(f"{subject} has no column. List at least one.")
        if team.any(listed.dtype == bool):
            return cls(name, columns, None)
        in_order = team.broadcast(listed.astype(np.int64))
        values, counts = np.unique(in_order, return_counts=True)
        if (counts > 1).any():
            raise refusal(
                f"{subject} lists column {values[counts.argmax()]} more than once. List each once."
            )
        # Rank 0's order is kept if it listed all the columns. It may have listed only its own.
        return cls(name, in_order if np.array_equal(values, columns) else columns, None)

    def settled(self, grid: Grid, has_data: np.ndarray, blocks: Side) -> "GivenNetwork":
        """Collective. Return this network with its stations moved to columns that have data.

        Warns of stations that moved, and refuses listed columns that were dropped.
        """
        team = blocks.team
        subject = _subject_of(self.name)
        network = self
        if self.stations and team.any(not has_data.all()):
            network = self._placed(self.name, self.stations[0], grid, has_data, blocks)
        with team.agree():
            if network.stations:
                report_sites(subject, *network.stations, each_counts=True)
        lost = team.concatenate(np.intersect1d(network.columns, blocks.index[~has_data]))
        if len(lost):
            names = Stations(grid.points(lost[:1])).names(0)
            title = f"'{names[0]}'" if names else f"column {lost[0]}"
            raise refusal(
                f"{subject}: {len(lost)} column(s), such as {title}, were dropped for missing "
                f"values. Leave them out or, if they have some, use "
                f"{option('missing', 'estimate')}."
            )
        return network

    @classmethod
    def _placed(
        cls, name: str, listed: Any, grid: Grid, has_data: np.ndarray, blocks: Side
    ) -> "GivenNetwork":
        team = blocks.team
        stations, sites = place_stations("network", listed, grid, team.concatenate(has_data), team)
        with team.agree():
            if not len(sites.columns):
                report_sites(option("network"), stations, sites, each_counts=True)  # It refuses.
            _check_no_repeats(stations)
        in_order = sites.columns[np.argsort(sites.station, kind="stable")]
        distinct = list(dict.fromkeys(in_order.tolist()))  # Stations may share a column.
        return cls(name, np.array(distinct), (stations, sites))


def _subject_of(name: str) -> str:
    """What a message calls the network with this name, which may be empty."""
    return f"{option('network')} {name}".strip()


def _is_list_of_indices(item: Any) -> bool:
    return np.ndim(item) > 0 and np.asarray(item).dtype != bool


def _check_no_repeats(stations: Stations) -> None:
    """Two stations may share a cell, or a name, but not every field."""
    fields = [each.values.tolist() for each in stations.points.coords.values() if each.dims]
    seen = set()
    for number, row in enumerate(zip(*fields, strict=True)):
        if row in seen and stations.indices is None:
            raise InputError(
                f"{option('network')} lists {stations.title(number)} more than once. "
                "List each once."
            )
        seen.add(row)
