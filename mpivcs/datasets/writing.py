"""Write a synthetic matrix as a CF file, each rank making its own stripes."""

import dataclasses

import numpy as np

from mpivcs.datasets.synthetic import PlantedSubspaces, SyntheticMatrix, WeatherField
from mpivcs.io.outputs import (
    Contents,
    Output,
    StreamedArray,
    StrPath,
    WholeArray,
    try_writing,
    write_netcdf,
)
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team
from mpivcs.records.selection.file_format import identifying_attributes, to_json

_STRIPE_BYTES = 1 << 25


def write_generated(
    matrix: SyntheticMatrix,
    path: StrPath,
    team: Team,
    monitor: Monitor,
    *,
    transposed: bool = False,
    gzip: bool = False,
    overwrite: bool = False,
    mode: str = "auto",
) -> str:
    """Collective. Returns the variable's name."""
    contents, name = _lay_out(matrix, transposed, gzip)
    m, n = matrix.shape
    # Rows that are stored as columns are written in runs as long as a stripe is high.
    stripe_bytes = _STRIPE_BYTES * (4 if transposed and not gzip else 1)
    height = max(1, min(stripe_bytes // (n * np.dtype(matrix.dtype).itemsize), -(-m // team.size)))

    def fill(output: Output) -> None:
        for first in range(0, m, height * team.size):
            start = first + team.rank * height
            values = matrix.rows(slice(start, start + height))
            if transposed:
                output.write(name, values.T, column=start)
            else:
                output.write(name, values, row=start)
            del values  # Or two stripes would be held while the next is made.
            monitor.advance(min(1, (first + height * team.size) / m))

    mode = try_writing(path, team, mode)
    write_netcdf(path, contents, team, fill, overwrite=overwrite, mode=mode)
    return name


def _lay_out(matrix: SyntheticMatrix, transposed: bool, gzip: bool) -> tuple[Contents, str]:
    recipe = {"kind": type(matrix).__name__, **dataclasses.asdict(matrix)}
    contents = Contents(attrs={**identifying_attributes("generated"), "options": to_json(recipe)})
    if isinstance(matrix, WeatherField):
        name, attrs = "anomaly", {"long_name": "synthetic temperature anomaly", "units": "K"}
        contents.variables = dict(_weather_axes(matrix))
        contents.dims = {"time": matrix.steps, "lat": matrix.latitudes, "lon": matrix.longitudes}
    else:
        name, attrs = "A", {"long_name": "synthetic matrix"}
        contents.dims = dict(zip(("row", "column"), matrix.shape, strict=True))
    if isinstance(matrix, PlantedSubspaces):
        labels = matrix.labels.astype(np.int32)
        contents.variables["true_label"] = WholeArray(
            ("column",), labels, {"long_name": "subspace"}
        )
        attrs["coordinates"] = "true_label"  # As a coordinate, it is not mistaken for the data.
    dims = tuple(contents.dims)
    rows, columns = (dims[1:], dims[:1]) if transposed else (dims[:1], dims[1:])
    gzip_axis = int(transposed) if gzip else None
    contents.variables[name] = StreamedArray(
        rows, columns, np.dtype(matrix.dtype), attrs, gzip_axis
    )
    return contents, name


def _weather_axes(field: WeatherField) -> dict[str, WholeArray]:
    time = {"units": "hours since 2001-01-01 00:00:00", "calendar": "standard", "axis": "T"}
    north, east = {"units": "degrees_north", "axis": "Y"}, {"units": "degrees_east", "axis": "X"}
    axes = {
        "time": (3.0 * np.arange(field.steps), "time", time),
        "lat": (np.linspace(-90, 90, field.latitudes), "latitude", north),
        "lon": (np.linspace(0, 360, field.longitudes, endpoint=False), "longitude", east),
    }
    return {
        name: WholeArray((name,), values, {"standard_name": standard_name, **attrs})
        for name, (values, standard_name, attrs) in axes.items()
    }
