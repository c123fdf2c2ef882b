"""Sources for CF's series at stations with times of their own: from files, or from a Dataset."""

from fnmatch import fnmatchcase
from functools import partial
from typing import Any

from mpivcs.errors import InputError, collecting_warnings, import_extra, option
from mpivcs.io.formats import detect, examining
from mpivcs.io.inputs.scanning import Query
from mpivcs.io.inputs.station_series import (
    StationSeries,
    needs_aligning,
    read_series,
    series_variables,
    shape_series,
)
from mpivcs.io.inputs.table_sources import source_of_shaped
from mpivcs.io.inputs.variables import choose_variable, listed_names
from mpivcs.io.inputs.wrapping import wrap_dataset
from mpivcs.io.stores.base import stamp
from mpivcs.io.tables.shaped import Shaped
from mpivcs.matrix.source import Source


def holds_series(files: list[str], query: Query) -> bool:
    """Local. Whether the files have such series, which no other route puts on common times."""
    formats = " ".join(detect(files[0]).format_names)
    if query.stack or not ("NetCDF" in formats or "Zarr" in formats):
        return False
    for path in files:
        with examining(path) as store:
            # Whichever route then opens the file gives the same warnings.
            look = partial(series_variables, store, query.names, len(files) > 1)
            variables, _ = collecting_warnings(look)
            if not variables or any(needs_aligning(store, each) for each in variables):
                return bool(variables)
    return False


def source_of_series_files(files: list[str], query: Query, transpose: bool, missing: str) -> Source:
    """Local. Read the files whole, as one source."""
    stamps = [stamp(path) for path in files]
    series: list[StationSeries] = []
    for path in files:
        with examining(path) as store:
            if not (variables := series_variables(store, query.names, len(files) > 1)):
                raise InputError(
                    f"'{files[0]}' has series with times for each station, but '{path}' has no "
                    "such variable. Leave it out, or convert it to match."
                )
            series += [read_series(store, variable) for variable in variables]
    held = {each.variable.name for each in series}
    if not query.names and len(held) > 1:
        raise InputError(
            f"The files hold the variables {' and '.join(sorted(held))}. Name them with "
            f"{option('var', ','.join(sorted(held)))}, or give the files of one."
        )
    with examining(files[0]) as store:  # A name that no file has is refused here.
        for name in listed_names(query.names):
            if not any(fnmatchcase(own, name) or own.endswith(f"/{name}") for own in held):
                choose_variable(store, name)
    shaped = shape_series(series, query.table, transpose)
    return source_of_shaped(shaped, files, stamps, query, transpose, missing)


def source_of_series(dataset: Any, query: Query, transpose: bool, missing: str) -> Source | None:
    """Local. The same for an xarray Dataset; None if it has no such series."""
    shaped = _shaped(dataset, query, transpose)
    return source_of_shaped(shaped, [], [], query, transpose, missing) if shaped else None


def on_common_times(dataset: Any, names: list[str]) -> Any:
    """Return a Dataset with these variables as times by stations; itself if it has no series."""
    is_declared = "featureType" in dataset.attrs
    if not (is_declared and names and (shaped := _shaped(dataset, Query(tuple(names)), False))):
        return dataset
    store = shaped.store
    assert store is not None
    members = {v.name: (v.dims, store.values_of(v.name), v.attrs) for v in store.variables()}
    xarray = import_extra("xarray", "xarray", "Aligning a Dataset")
    return xarray.decode_cf(xarray.Dataset(members), decode_timedelta=False)


def _shaped(dataset: Any, query: Query, transpose: bool) -> Shaped | None:
    store = wrap_dataset(dataset)
    variables = series_variables(store, query.names, in_series=False)
    if not any(needs_aligning(store, each) for each in variables):
        return None
    return shape_series([read_series(store, each) for each in variables], query.table, transpose)
