"""Where new data holds a result's columns: among readings, or in whole fields. Local."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpivcs.errors import InputError, option, warn
from mpivcs.grid.alignment import ABSENT, Alignment, align
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.grid.dates import has_epoch
from mpivcs.grid.labels import LATITUDE, LONGITUDE, is_identifier, labels_of, pair_labels
from mpivcs.grid.matching import find_values
from mpivcs.grid.stations import Stations, find_sites
from mpivcs.io.boxes import squeezed
from mpivcs.records.selection.record import Record, is_whole, stations_at_chosen, title_at

_REGRID = "Regrid the input, or choose columns again on it."
_MOST_NAMED = 5


@dataclass(frozen=True, eq=False)
class Match:
    """Pairs of a result's column and a *station*, which is a column of the new data."""

    columns: np.ndarray
    stations: np.ndarray
    column_count: int
    is_whole: bool = False  # Whether the new data holds whole fields, and not just some readings.

    @classmethod
    def of(cls, result: Record, index: np.ndarray, is_whole: bool = False) -> "Match":
        """From a station, or ABSENT, for each of the result's columns."""
        columns = np.flatnonzero(index != ABSENT)
        return cls(columns, index[columns], result.shape[1], is_whole)

    @classmethod
    def in_order(cls, result: Record) -> "Match":
        """For one reading of each chosen column."""
        return cls(result.columns, np.arange(len(result.columns)), result.shape[1])

    def values_at(self, new: np.ndarray, columns: np.ndarray | slice) -> np.ndarray:
        """Return the rows `new` at these columns. Several stations give their mean."""
        first = self._first[columns]
        values = new[:, first]
        values[:, first == ABSENT] = np.nan
        for position in np.flatnonzero(self._counts[columns] > 1):
            column = np.arange(self.column_count)[columns][position]
            own = new[:, self.stations[self.columns == column]]
            with np.errstate(invalid="ignore"):
                values[:, position] = np.nansum(own, axis=1) / np.sum(~np.isnan(own), axis=1)
        return values

    def lacking(self, columns: np.ndarray) -> np.ndarray:
        """Return the positions of those columns that have no station."""
        return np.flatnonzero(self._counts[columns] == 0)

    @cached_property
    def _counts(self) -> np.ndarray:
        return np.bincount(self.columns, minlength=self.column_count)

    @cached_property
    def _first(self) -> np.ndarray:
        first = np.full(self.column_count, ABSENT)
        first[self.columns] = self.stations
        return first


def find_readings(result: Record, new: Grid) -> Match:
    """Find the result's columns among the columns of new data, whose grid is `new`.

    They are matched by labels if both have any, else by order. Raises InputError if neither works.
    """
    grid, r = result.description.column_grid, len(result.columns)
    is_list = len(squeezed(new.shape)) < 2
    if is_list and (found := _by_listed_names(result, new)) is not None:
        return _checked(result, new, found)
    try:
        aligned = align(grid, new)
    except InputError as error:
        if new.size == r and not pair_labels(grid, new):  # Stations may share only a name, "x" say.
            return Match.in_order(result)
        raise InputError(
            f"The input's grid {new.summary} is not the result's {grid.summary}: {error}. {_REGRID}"
        ) from error
    if aligned is None:
        return _by_order(result, new)
    is_clear = aligned.index == aligned.twin  # No second column of the input matches as well.
    if aligned.is_complete and is_clear.all() and new.size >= grid.size:
        return Match.of(result, aligned.index, is_whole=True)
    if new.size == r and _stand_in_order(grid.points(result.columns), new):
        return Match.in_order(result)
    exact = Match.of(result, np.where(is_clear, aligned.index, ABSENT))
    if is_list:
        return _checked(result, new, _nearby(result, new, aligned, exact))
    if len(np.unique(exact.stations[np.isin(exact.columns, result.columns)])) == r:
        return exact
    raise InputError(
        f"The input's coordinate '{aligned.differing}' differs from the result's, so that it lacks "
        f"some of the chosen columns. {_REGRID}"
    )


def report_stations(result: Record, new: Grid, match: Match, expects_others: bool) -> None:
    """Warn of sensors that the new data lacks, and of its stations that are not in the network.

    If it `expects_others`, only those that lie at none of the result's columns are named.
    """
    if len(lacking := match.lacking(result.columns)):
        warn(
            f"There are no readings for {len(lacking)} chosen column(s), such as "
            f"{title_at(result, lacking[0])}."
        )
    if match.is_whole or len(squeezed(new.shape)) > 1:
        return
    is_used = np.isin(match.columns, result.columns) | expects_others
    if len(others := np.setdiff1d(np.arange(new.size), match.stations[is_used])):
        stations = Stations(new.points(others))
        named = ", ".join(stations.title(number) for number in range(len(others))[:_MOST_NAMED])
        more = f", and {len(others) - _MOST_NAMED} more" if len(others) > _MOST_NAMED else ""
        where = "among the result's columns" if expects_others else "in the network"
        warn(f"{len(others)} station(s) are not {where}, and are left out: {named}{more}.")


def report_unclear_order(result: Record, taken_as: str) -> None:
    """If all columns were chosen, values without labels could be either readings or fields."""
    if len(result.columns) == result.shape[1] and (np.diff(result.columns) < 0).any():
        warn(
            f"All columns were chosen, so values without labels may be in either of two orders. "
            f"They are taken as {taken_as}. To be sure, label the columns, with names or indices."
        )


def _by_order(result: Record, new: Grid) -> Match:
    grid, r = result.description.column_grid, len(result.columns)
    if new.size not in (r, grid.size):
        raise InputError(
            f"The input has {new.size} columns {new.summary}, but the result needs "
            f"its {r} chosen columns or all {grid.size} {grid.summary}. "
            f"Check {option('var')}, {option('rows')} and {option('transpose')}."
        )
    if new.size != grid.size:
        if names := [n for n, c in labels_of(new).items() if is_identifier(n, c)]:
            warn(
                f"The readings' '{names[0]}' does not name the result's columns, so they are taken "
                "in the order of those."
            )
        return Match.in_order(result)
    ours, theirs = squeezed(grid.shape), squeezed(new.shape)
    if len(ours) > 1 and len(theirs) > 1 and ours != theirs:
        raise InputError(
            f"The input's grid {new.summary} is not the result's {grid.summary}. {_REGRID}"
        )
    if len(theirs) < 2:
        report_unclear_order(result, "whole fields, in the order of the original input")
    return Match.of(result, np.arange(grid.size), is_whole=True)


@dataclass(frozen=True)
class _KnownName:
    """What a reading for a chosen column may be called."""

    name: str
    position: int  # Of that column, among the chosen ones.
    is_index: bool  # Whether it is the column's index, rather than the name of a kept station.


def _by_listed_names(result: Record, new: Grid) -> Match | None:
    """The readings of the chosen columns, if a label holds kept stations' names or their indices.

    Indices are tried only if the new data shares no label with the result's own grid.
    """
    pairs = pair_labels(result.description.column_grid, new)
    if any(pair.name in (LATITUDE, LONGITUDE) for pair in pairs):
        return None
    known = [
        _KnownName(name, position, is_index=False)
        for position, stations in enumerate(stations_at_chosen(result))
        for station in stations
        for name in station["names"]
    ]
    if not pairs:
        known += [_KnownName(str(c), at, is_index=True) for at, c in enumerate(result.columns)]
    if not known:
        return None
    names = Coordinate(("",), np.array([each.name for each in known]))
    for title, label in labels_of(new).items():
        is_whole_axis = label.is_numeric and new.size == result.shape[1]
        if has_epoch(label.attrs) or label.values.dtype.kind == "f" or is_whole_axis:
            continue
        found = find_values(title, names, Coordinate(("",), label.values.ravel().astype(str)))
        is_counter = label.is_numeric and (np.diff(label.values.ravel()) == 1).all()  # 1, 2, 3, …
        may_match_in_part = not (pairs or is_counter)
        if (found >= 0).all() or (may_match_in_part and _match_enough(result, found, known)):
            return _of_known(result, found, known)
    return None


def _of_known(result: Record, found: np.ndarray, known: list[_KnownName]) -> Match:
    """An index is no second station, and so counts only if no name matches that column."""
    matched = {station: known[number] for station, number in enumerate(found) if number >= 0}
    named = {each.position for each in matched.values() if not each.is_index}
    used = {
        station: each.position
        for station, each in matched.items()
        if not (each.is_index and each.position in named)
    }
    return Match(result.columns[list(used.values())], np.array(list(used), int), result.shape[1])


def _match_enough(result: Record, found: np.ndarray, known: list[_KnownName]) -> bool:
    """Whether to go by names although some readings match none, which `found` marks with −1."""
    r = len(result.columns)
    matched = [(reading, known[number]) for reading, number in enumerate(found) if number >= 0]
    if 2 * len(matched) > min(r, len(found)):
        return True
    # Even one name will do, unless the readings could as well be those of all columns in order.
    return any(
        not each.is_index and (len(found) != r or each.position != reading)
        for reading, each in matched
    )


def _stand_in_order(chosen: Grid, new: Grid) -> bool:
    """Whether labels that cannot tell stations apart, such as latitudes alone, at least agree."""
    found = align(chosen, new.points(np.arange(new.size)))
    return found is not None and np.array_equal(found.index, np.arange(new.size))


def _nearby(result: Record, new: Grid, aligned: Alignment, exact: Match) -> Match:
    """Real stations are not at the centres of cells, so they go where `keep` would put them."""
    is_placed = np.isin(np.arange(new.size), exact.stations)
    if not {LATITUDE, LONGITUDE} <= set(aligned.by) or is_placed.all():
        return exact
    grid = result.description.column_grid
    has_data = result.labels >= 0 if is_whole(result) else np.ones(grid.size, bool)
    sites = find_sites(Stations(new.points(np.arange(new.size))), grid, has_data)
    order = np.argsort(sites.distance, kind="stable")
    if any(is_identifier(*each) for each in grid.coords.items()):
        # Its columns are stations, not cells. Only the nearest can be the same station.
        order = order[np.unique(sites.columns[order], return_index=True)[1]]
    return Match(sites.columns[order], sites.station[order], grid.size)


def _checked(result: Record, new: Grid, match: Match) -> Match:
    """Refuses readings that are for none of the sensors, or that cannot be told apart."""
    of_sensors = match.stations[np.isin(match.columns, result.columns)]
    used = np.unique(of_sensors)
    if 0 < len(used) == len(of_sensors):
        return match
    cause = "Some of the readings' stations match several chosen columns"
    if not len(used):
        example = Stations(new.points(np.zeros(1, int))).title(0)
        cause = f"The readings' stations, such as {example}, match no chosen column"
    raise InputError(
        f"{cause}. Label them with the positions, names, ids or indices in the result's CSV, or "
        "leave labels out and give them in the order of its 'columns'."
    )
