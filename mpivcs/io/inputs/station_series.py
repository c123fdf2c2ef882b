"""CF's series at stations that each have their own times, as long tables.

Chapter 9 of the conventions has three such layouts. In a *contiguous* ragged array the stations
follow each other, and a variable counts their entries. In an *indexed* one, a variable gives each
entry's station. In a *padded* one, the values and the times both lie on (station, entry).
"""

from dataclasses import dataclass, replace

import numpy as np

from mpivcs.errors import InputError, warn
from mpivcs.grid.coordinates import Coordinate, Grid, plain_units, spread
from mpivcs.grid.dates import is_marked_as_time
from mpivcs.grid.labels import find_clock, is_identifier
from mpivcs.grid.positions import is_horizontal
from mpivcs.io.inputs.locating import dims_of, find_coordinates, read_coordinate, read_first_of
from mpivcs.io.inputs.rectangles import read_decoded
from mpivcs.io.inputs.variables import (
    choose_variable,
    clean_attributes,
    data_variables,
    global_text,
    listed_names,
    match_variables,
)
from mpivcs.io.stores.base import Store, Variable, require_plausible
from mpivcs.io.stores.loaded import LoadedStore
from mpivcs.io.stores.table_options import TableOptions
from mpivcs.io.tables.fields import COLUMN, ROW, Table
from mpivcs.io.tables.shaped import Request, Shaped
from mpivcs.io.tables.shapes import shape_tables
from mpivcs.parallel.team import Team
from mpivcs.runtime.resources import memory_per_rank

_STATION, _TIME = "station", "time"  # The fields of the long table.
_ID = "timeseries_id"
_NOT_A_TIME = np.iinfo(np.int64).min  # What xarray stores for NaT, without declaring it.
_MOST_COMPARED = 1 << 26  # Bytes of padded times. Of more, only some stations' are compared.
_FEW_VARIABLES = 64  # So many are searched even if the file declares no featureType.


@dataclass(frozen=True, eq=False)
class _Layout:
    station_dim: str
    link: Variable | None  # The counts or the indices of a ragged array; None if it is padded.


@dataclass(frozen=True, eq=False)
class StationSeries:
    """What one file holds of one variable. Entries without a station or a time are left out."""

    label: str
    variable: Variable
    values: np.ndarray  # For each entry, as are the next two.
    times: Coordinate
    stations: np.ndarray  # Positions in `names`.
    names: np.ndarray
    about: dict[str, Coordinate]  # What else is known of each station.


def series_variables(store: Store, names: tuple[str, ...], in_series: bool) -> list[Variable]:
    """Return the variables asked for, if all have one of the three layouts; else none."""
    if not _may_hold_series(store, [store.variable(name) for name in listed_names(names)]):
        return []
    if names:
        matches = match_variables(store, names, must_have_all=not in_series)
        found = [variable for each in matches.values() for variable in each]
    else:
        found = [each for each in data_variables(store) if _layout_of(store, each)]
        found = [choose_variable(store, None)] if len(found) > 1 else found
    return found if all(_layout_of(store, each) for each in found) else []


def needs_aligning(store: Store, variable: Variable) -> bool:
    """Whether it has one of the layouts, other than padded with the same times at all stations."""
    layout = _layout_of(store, variable) if _may_hold_series(store, [variable]) else None
    if layout is None or layout.link:
        return layout is not None
    clock = next(iter(_clocks(store, variable).values()))
    if clock.nbytes > _MOST_COMPARED:
        along = tuple(dim for dim in variable.dims if dim != layout.station_dim)
        sampled = read_first_of(store, clock, along)
        return not (sampled and sampled[1])
    times = np.moveaxis(_times(store, variable).values, variable.dims.index(layout.station_dim), 0)
    return not np.array_equal(times, np.broadcast_to(times[:1], times.shape), equal_nan=True)


def _may_hold_series(store: Store, named: list[Variable | None]) -> bool:
    """CF requires a featureType. Without one, ragged arrays are sought only where that is cheap."""
    if not global_text(store, "featureType"):
        are_vectors = all(each and len(each.dims) == 1 for each in named)
        if not are_vectors or len(store.names()) > _FEW_VARIABLES:
            return False
    return _is_of_stations(store) or any(map(_is_link, store.variables()))


def _is_link(variable: Variable) -> bool:
    has_mark = "sample_dimension" in variable.attrs or "instance_dimension" in variable.attrs
    return has_mark and variable.is_numeric and len(variable.dims) == 1


def _is_of_stations(store: Store) -> bool:
    return global_text(store, "featureType").lower() == "timeseries"


def _layout_of(store: Store, variable: Variable) -> _Layout | None:
    others = store.siblings(variable)
    for link in filter(_is_link, others):
        if (str(link.attrs.get("sample_dimension")),) == variable.dims:
            return _Layout(link.dims[0], link)
        if "instance_dimension" in link.attrs and link.dims == variable.dims:
            return _Layout(str(link.attrs["instance_dimension"]), link)
    if len(variable.dims) != 2 or not _is_of_stations(store) or not _clocks(store, variable):
        return None
    marks = (v for v in others if "cf_role" in v.attrs or is_horizontal(v.base_name, v.attrs))
    dims = [own[0] for v in marks if len(own := dims_of(v, variable)) == 1]
    return _Layout(next((dim for dim in dims if dim in variable.dims), variable.dims[0]), None)


def _clocks(store: Store, variable: Variable) -> dict[str, Variable]:
    """The variables that may give the time of each entry."""
    found = find_coordinates(store, variable)
    if any(len(v.dims) == 1 < len(variable.dims) and _is_clock(v) for v in found.values()):
        return {}  # The stations share an axis of time.
    for candidates in found.values(), store.siblings(variable):
        fitting = (v for v in candidates if set(dims_of(v, variable)) == set(variable.dims))
        if clocks := {v.base_name: v for v in fitting if _is_clock(v)}:
            return clocks
    return {}


def _is_clock(variable: Variable) -> bool:
    return is_marked_as_time(variable.attrs) or variable.base_name.lower() == _TIME


def read_series(store: Store, variable: Variable) -> StationSeries:
    """Read one of the `series_variables` whole."""
    layout = _layout_of(store, variable)
    assert layout is not None
    variable = store.verified(variable)[0]
    require_plausible(store.label, variable.summary, variable.nbytes, store.size)
    _refuse_other_features(store, variable)
    grid = Grid(variable.dims, variable.shape)
    times = _times(store, variable)
    about, count = _about_stations(store, variable, layout.station_dim)
    if layout.link:
        stations = _stations_of_entries(store, layout.link, grid.size, count)
    else:
        count = grid.length_of(layout.station_dim)
        stations = spread(grid, (layout.station_dim,), np.arange(count), int)
    values = read_decoded(store, variable).ravel()
    is_dated = (np.isfinite(times.values) & (times.values != _NOT_A_TIME)).ravel()
    if lost := int((~is_dated & (stations >= 0) & ~np.isnan(values)).sum()):
        warn(f"{lost} values of '{variable.name}' in {store.label} have no time, and are left out.")
    used = is_dated & (stations >= 0)
    if not used.any():
        raise InputError(
            f"{variable.summary} in {store.label} has no entry with a station and a time. Check "
            "that the file was written in full."
        )
    times = Coordinate((ROW,), times.values.ravel()[used], times.attrs)
    names = _names(about, count or int(stations.max()) + 1)
    return StationSeries(store.label, variable, values[used], times, stations[used], names, about)


def _refuse_other_features(store: Store, variable: Variable) -> None:
    roles = {str(each.attrs.get("cf_role")) for each in store.siblings(variable)}
    others = sorted(roles & {"profile_id", "trajectory_id"})
    kind = global_text(store, "featureType") or "".join(others[:1]).removesuffix("_id")
    if kind and not _is_of_stations(store):
        raise InputError(
            f"{variable.summary} in {store.label} is a ragged array of the feature type '{kind}', "
            "not of series at fixed stations. Put its values on common levels or places first, as "
            "with pandas' pivot_table, and pass that table."
        )


def _times(store: Store, variable: Variable) -> Coordinate:
    coords = {
        name: read_coordinate(store, clock, dims_of(clock, variable), variable.dims)
        for name, clock in _clocks(store, variable).items()
    }
    if found := find_clock(Grid(variable.dims, variable.shape, coords)):
        return found[1]
    raise InputError(
        f"{variable.summary} in {store.label} holds the series of several stations, but no "
        "variable gives each entry's time. Add one, with units such as 'days since 2000-01-01'."
    )


def _about_stations(
    store: Store, variable: Variable, dim: str
) -> tuple[dict[str, Coordinate], int]:
    """The variables with a value for each station, and the number of stations if any tells it."""
    about, count = {}, 0
    for other in store.siblings(variable):
        if other.dims[:1] == (dim,) and len(other.dims) <= 1 + (other.dtype == "S1"):
            count = other.shape[0]
            if not _is_link(other) and other.dtype.kind in "biufSUO":
                about[other.base_name] = read_coordinate(store, other, (dim,), (dim,))
    return about, count


def _stations_of_entries(store: Store, link: Variable, entries: int, count: int) -> np.ndarray:
    """Each entry's station; -1 in the room that a file keeps for later entries."""
    numbers = read_decoded(store, link)
    subject = f"'{link.name}' in {store.label}"
    if "sample_dimension" in link.attrs:
        sizes = np.nan_to_num(numbers).astype(np.int64)
        if sizes.min(initial=0) < 0 or sizes.sum() > entries:
            raise InputError(
                f"{subject} counts each station's entries, but has a negative count or more than "
                f"the {entries} entries in all. Correct it, or copy the file again."
            )
        return np.repeat([*range(len(sizes)), -1], [*sizes, entries - sizes.sum()])
    if (beyond := numbers[(numbers < 0) | (numbers >= (count or entries))]).size:
        raise InputError(
            f"{subject} gives each entry's station, counted from 0, but there is no station "
            f"{beyond[0]:g}. Correct it, or declare that number as its _FillValue."
        )
    return np.nan_to_num(numbers, nan=-1).astype(np.int64)


def _names(about: dict[str, Coordinate], count: int) -> np.ndarray:
    """The declared ids, or other labels that tell the stations apart, or else their numbers."""
    declared = [c.values for c in about.values() if c.attrs.get("cf_role") == _ID]
    labels = (c.values for name, c in about.items() if is_identifier(name, c))
    distinct = (values for values in labels if len(np.unique(values)) == count)
    ids = declared[0] if declared else next(distinct, np.arange(count))
    return np.array([str(each).removesuffix(".0") for each in ids.tolist()])


def shape_series(series: list[StationSeries], options: TableOptions, transposes: bool) -> Shaped:
    """Return matrices of times by stations, with the variables' attributes."""
    firsts: dict[str, StationSeries] = {}
    for each in series:
        first = firsts.setdefault(each.variable.name, each)
        ours, theirs = (str(one.variable.attrs.get("units", "")) for one in (first, each))
        if plain_units(ours) != plain_units(theirs):
            raise InputError(
                f"{each.label} has units of '{theirs}', but {first.label} has '{ours}'. Leave it "
                "out, or convert it to match."
            )
    # Plain headings, since a variable's own name might be taken for a time or a position.
    headings = {name: f"value_{number}" for number, name in enumerate(firsts)}
    tables = [_as_table(each, headings) for each in series]
    options = replace(options, station=(_STATION,), time=(_TIME,))
    room = memory_per_rank(Team().comm)
    shaped = shape_tables(tables, Request(list(headings.values()), options, {}, transposes, room))
    assert shaped.store is not None
    store = LoadedStore()
    store.label = series[0].label
    names = np.asarray(shaped.store.values_of("name"))
    times = shaped.store.variable(_TIME)
    assert times is not None
    coords = {
        _TIME: Coordinate((ROW,), shaped.store.values_of(_TIME), dict(times.attrs)),
        "name": Coordinate((COLUMN,), names),
    }
    about = _about_columns(series, names)
    coords |= {n: c for n, c in about.items() if is_identifier(n, c) or is_horizontal(n, c.attrs)}
    variables = []
    for (name, first), matrix in zip(firsts.items(), shaped.variables, strict=True):
        attrs = clean_attributes(first.variable.attrs) | {"coordinates": " ".join(coords)}
        variables.append(replace(matrix, name=first.variable.base_name or name, attrs=attrs))
        store.add(variables[-1], shaped.store.values_of(matrix.name))
    for name, coordinate in (coords | about).items():
        store.add_coordinate(name, coordinate)
    return replace(shaped, store=store, variables=variables)


def _as_table(series: StationSeries, headings: dict[str, str]) -> Table:
    """With a field for each variable, of which all but its own are empty."""
    numbers = np.full((len(series.values), len(headings)), np.nan)
    numbers[:, list(headings).index(series.variable.name)] = series.values
    labels = {_TIME: series.times, _STATION: Coordinate((ROW,), series.names[series.stations])}
    variable = Variable("table", (ROW, COLUMN), numbers.shape, numbers.dtype)
    return Table(series.label, variable, numbers, list(headings.values()), labels)


def _about_columns(series: list[StationSeries], names: np.ndarray) -> dict[str, Coordinate]:
    """What all files know of their stations, in the order of `names`. The last file counts."""
    listed = [name for each in series for name in each.names.tolist()]
    place_of = {name: place for place, name in enumerate(listed)}
    places = [place_of[name] for name in names.tolist()]
    found = {}
    for name, first in series[0].about.items():
        if all(name in each.about for each in series):
            values = np.concatenate([each.about[name].values for each in series])[places]
            if name != "name" or not np.array_equal(values, names):
                own_name = f"station_{name}" if name in ("name", _TIME) else name
                found[own_name] = Coordinate((COLUMN,), values, first.attrs)
    return found
