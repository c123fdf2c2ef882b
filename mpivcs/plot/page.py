"""The panels on one page, and the page in a file."""

import io
import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from mpivcs.errors import InputError, import_extra, option, suggestion
from mpivcs.io.outputs import StrPath, write_bytes
from mpivcs.plot import charts, history, lines, maps
from mpivcs.plot.raster import find_plane
from mpivcs.plot.sets import draw_partition, telling_panels
from mpivcs.plot.style import (
    CHART_HEIGHT,
    FLAT_ASPECT,
    KEY_HEIGHT,
    MARGIN,
    PAGE_WIDTH,
    TITLE_HEIGHT,
    literal,
    spread_names,
)
from mpivcs.records.partition.record import PartitionRecord, member_grid
from mpivcs.records.selection.record import Record, by_variable, kind_of
from mpivcs.records.selection.summary import headline, rms_first

FORMATS = ("png", "pdf", "svg")
Panels = str | Sequence[str] | None

_CHARTS = {
    "curve": charts.draw_error_curve,
    "closing": charts.draw_closing,
    "energy": history.draw_energy,
    "dimensions": history.draw_dimensions,
}
_FOR_A_NETWORK = ("error", "gains", "curve", "closing")
_FOR_COLUMNS = ("sets", "error", "energy", "dimensions", "curve")
_FOR_A_PARTITION = ("sets", "energy", "dimensions", "patterns")
_DOTS_PER_INCH = 130

# In inches.
_CHART_WIDTH = 4.6
_LONGEST_MAP_SIDE = 6.5  # Of a map that is not much wider than high.
_BESIDE_A_MAP = 1.6  # For its labels and its colour bar.
# Heights over widths.
_LINE_ASPECT = 0.17
_UPRIGHT_ASPECT = 0.6  # A single map that is higher than this has the charts beside it.


def picture_format(path: StrPath) -> str:
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in FORMATS:
        raise InputError(f"The picture's name '{path}' must end in .{' or .'.join(FORMATS)}.")
    return suffix


def save_figure(figure: Any, path: StrPath, overwrite: bool) -> None:
    write_bytes(path, _as_picture(figure, picture_format(path)), overwrite)


def new_figure() -> Any:
    return _figure_class()(layout="constrained")


def draw(result: Record | PartitionRecord, panels: Panels = None) -> Any:
    """Return a matplotlib Figure of a whole result. It bypasses pyplot, so needs no display."""
    count = member_grid(result).size if isinstance(result, PartitionRecord) else result.shape[1]
    if len(result.labels) != count:
        raise InputError(
            "This rank holds only part of the result. Save it with result.save(path, comm=comm), "
            "then load and plot that file."
        )
    names = _panels_of(result, panels)
    figure = new_figure()
    if isinstance(result, PartitionRecord):
        draw_partition(figure, result, names)
        return figure
    _draw_selection(figure, result, names)
    if len(names) > 1:  # A single panel is for print, and has its own title.
        figure.suptitle(_title(result), fontweight="bold")
    spread_names(figure)
    return figure


@cache
def _figure_class() -> type:
    base = import_extra("matplotlib.figure", "plot", "Plotting").Figure

    class Figure(base):  # type: ignore[misc, valid-type]
        def _repr_png_(self) -> bytes:
            """Without this, a notebook shows only the figures that pyplot has made."""
            return _as_picture(self, "png")

    return Figure


def _as_picture(figure: Any, picture_format: str) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format=picture_format, dpi=_DOTS_PER_INCH)
    return picture.getvalue()


def _panels_of(result: Record | PartitionRecord, asked: Panels) -> list[str]:
    """Those to draw. Raises InputError for any that this result cannot have."""
    if isinstance(result, PartitionRecord):
        possible, default = list(_FOR_A_PARTITION), telling_panels(result)
    else:
        lacks = {"gains": result.gains is None, "closing": result.errors_without is None}
        every = dict.fromkeys(_FOR_A_NETWORK + _FOR_COLUMNS)
        possible = [name for name in every if not lacks.get(name)]
        usual = _FOR_A_NETWORK if result.regularization else _FOR_COLUMNS
        default = [name for name in usual if name in possible]
        if result.neighbourhoods is not None:  # Its sets come from no iteration.
            default = [name for name in default if name not in ("energy", "dimensions")]
    if asked is None:
        return default
    words = asked.split(",") if isinstance(asked, str) else asked
    names = list(dict.fromkeys(str(word).strip().lower() for word in words)) or [""]
    for name in names:
        if name not in possible:
            cures = {
                "gains": " That one comes from evaluate.",
                "closing": f" That one comes from {option('goal', 'predict')}.",
            }
            hint = cures.get(name) or suggestion(name, possible)
            raise InputError(
                f"This result has no panel '{name}'.{hint} Choose from {', '.join(possible)}."
            )
    return names


def _draw_selection(figure: Any, result: Record, names: list[str]) -> None:
    """The panels that lie along the columns first, and the charts below or beside them."""
    plane = find_plane(result.description.column_grid)
    parts = list(by_variable(result).values())
    fields = [
        (name, part)
        for name in names
        if name not in _CHARTS
        for part in (parts if name == "error" else [result])
    ]
    chart_names = [name for name in names if name in _CHARTS]
    aspect = maps.height_over_width(plane) if plane else _LINE_ASPECT
    field_axes, chart_axes = arrange(figure, len(fields), aspect, len(chart_names))
    for axes, (name, part) in zip(field_axes, fields, strict=True):
        if plane:
            maps.draw_map(axes, name, part, plane)
        else:
            lines.draw_line(axes, name, part)
    for axes, name in zip(chart_axes, chart_names, strict=True):
        _CHARTS[name](axes, result)


def arrange(figure: Any, field_count: int, aspect: float, chart_count: int) -> tuple[list, list]:
    """Sizes the page, and returns the axes for the fields and those for the charts."""

    def axes_in(area: Any, count: int, across: int) -> list:
        down = math.ceil(count / across)
        return [area.add_subplot(down, across, 1 + number) for number in range(count)]

    if not field_count:
        figure.set_size_inches(_CHART_WIDTH * chart_count, CHART_HEIGHT + TITLE_HEIGHT)
        return [], axes_in(figure, chart_count, chart_count)
    across = 1 if aspect < FLAT_ASPECT or field_count == 1 else 2
    map_width = PAGE_WIDTH / across - _BESIDE_A_MAP
    if aspect >= _UPRIGHT_ASPECT:
        map_width = min(map_width, _LONGEST_MAP_SIDE / max(aspect, 1))
    width = across * (map_width + _BESIDE_A_MAP)
    height = math.ceil(field_count / across) * (map_width * aspect + MARGIN + KEY_HEIGHT)
    if not chart_count:
        figure.set_size_inches(width, height + TITLE_HEIGHT)
        return axes_in(figure, field_count, across), []
    if field_count == 1 and aspect >= _UPRIGHT_ASPECT and chart_count <= 2:
        figure.set_size_inches(width + _CHART_WIDTH, max(height, 2 * CHART_HEIGHT) + TITLE_HEIGHT)
        left, right = figure.subfigures(1, 2, width_ratios=[width, _CHART_WIDTH])
        return axes_in(left, 1, 1), axes_in(right, chart_count, 1)
    figure.set_size_inches(PAGE_WIDTH, height + CHART_HEIGHT + TITLE_HEIGHT)
    top, bottom = figure.subfigures(2, height_ratios=[height, CHART_HEIGHT])
    return axes_in(top, field_count, across), axes_in(bottom, chart_count, chart_count)


def _title(result: Record) -> str:
    if result.regularization:
        rows = "on unseen rows" + (" for the indices" if result.index_errors else "")
        error = "estimated " + rms_first(result.unseen_rms_error, result.unseen_error, rows, result)
    else:
        # A CUR's RMS error is that of its columns alone.
        rms = None if kind_of(result) == "cur" else result.rms_error
        error = rms_first(rms, result.relative_error, "on the rows seen", result)
        error = f"estimated {error}" if result.error_is_estimate else error
    return literal(f"{headline(result)}: {error}")
