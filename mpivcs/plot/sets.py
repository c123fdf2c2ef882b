"""A partition on one page: its sets, each set's mean or leading pattern, and its history."""

from typing import Any

import numpy as np

from mpivcs.grid.coordinates import Grid
from mpivcs.parallel.team import Team
from mpivcs.plot import history
from mpivcs.plot.lines import draw_lanes, find_line, label_line
from mpivcs.plot.maps import frame_map, height_over_width, layer_name, layers_of, paint
from mpivcs.plot.raster import find_plane
from mpivcs.plot.style import (
    CHART_HEIGHT,
    DROPPED,
    FLAT_ASPECT,
    MARGIN,
    PAGE_WIDTH,
    TITLE_HEIGHT,
    add_key,
    explain_sets,
    literal,
    set_colours,
    variable_name,
)
from mpivcs.records.partition.composites import composites, has_means
from mpivcs.records.partition.record import PartitionRecord, entry_grid, has_entry, member_grid
from mpivcs.records.partition.summary import headline
from mpivcs.records.selection.summary import rms_first, units_of

_MOST_PATTERNS = 12
_MOST_NAMED_ENTRIES = 30
_TOP_WIDTHS = {"sets": 2.2, "energy": 1, "dimensions": 1}  # Relative to each other.
_LINE_ASPECT = 0.45  # The height over the width of a pattern that is no map.
_STRIP_ASPECT = 0.12  # A flatter pattern takes the page's whole width.
_FLATTEST_PATTERN = 0.04

# In inches.
_CHART_WIDTH = 4
_HEIGHT_WITHOUT_PATTERNS = 4.8
_HEIGHT_OF_MAPPED_SETS = 4.7
_WIDEST_PATTERN = 4.8
_BESIDE_A_PATTERN = 1.2  # For its labels and its colour bar.


def telling_panels(record: PartitionRecord) -> list[str]:
    """Return the panels that have something to show."""
    dims = record.dims_history
    tells = {
        "sets": len(record.dims) > 1,
        # For points it only shows that k-means has converged.
        "energy": len(record.energy) > 2 and record.dims.any(),
        "dimensions": dims.size > 0 and np.ptp(dims) > 0,
        "patterns": True,
    }
    return [name for name, is_telling in tells.items() if is_telling]


def draw_partition(figure: Any, record: PartitionRecord, panels: list[str]) -> None:
    """Draw a partition's `panels` on the figure: the patterns below, the others in a row above."""
    above = [name for name in panels if name in _TOP_WIDTHS]
    widths = [_TOP_WIDTHS[name] for name in above]
    error = rms_first(record.rms_error, record.relative_error, "in the sets", record)
    title = literal(f"{headline(record)}: {error}")
    if "patterns" not in panels:
        figure.set_size_inches(
            min(PAGE_WIDTH, _CHART_WIDTH * sum(widths)), _HEIGHT_WITHOUT_PATTERNS
        )
        top = figure
    else:
        shown = np.sort(np.argsort(-record.sizes, kind="stable")[:_MOST_PATTERNS])
        plane = find_plane(entry_grid(record))
        aspect = height_over_width(plane, _FLATTEST_PATTERN) if plane else _LINE_ASPECT
        across = _panels_across(len(shown), aspect)
        down = -(-len(shown) // across)
        width = PAGE_WIDTH / across - _BESIDE_A_PATTERN
        if aspect >= _STRIP_ASPECT:
            width = min(width, _WIDEST_PATTERN)
        height = down * (width * aspect + MARGIN)
        has_map = "sets" in above and find_plane(member_grid(record))
        top_height = _HEIGHT_OF_MAPPED_SETS if has_map else CHART_HEIGHT
        figure.set_size_inches(PAGE_WIDTH, top_height * bool(above) + height + TITLE_HEIGHT)
        top = bottom = figure
        if above:
            top, bottom = figure.subfigures(2, height_ratios=[top_height, height])
        patterns, meaning = _patterns(record)
        for place, number in enumerate(shown, 1):
            axes = bottom.add_subplot(down, across, place)
            _draw_pattern(axes, record, number, patterns, meaning)
        if len(shown) < len(record.dims):
            title += f"\nThe {len(shown)} largest sets are shown below"
    drawers = {
        "sets": _draw_sets,
        "energy": history.draw_energy,
        "dimensions": history.draw_dimensions,
    }
    if above:
        row = top.subplots(1, len(above), width_ratios=widths, squeeze=False)[0]
        for axes, name in zip(row, above, strict=True):
            drawers[name](axes, record)
    if len(panels) > 1:
        figure.suptitle(title, fontweight="bold")


def _draw_sets(axes: Any, record: PartitionRecord) -> None:
    grid = member_grid(record)
    if plane := find_plane(grid):
        layers = layers_of(grid, plane)
        paint(axes, plane, set_colours(record.labels[layers[0]]))
        frame_map(axes, plane, grid)
        explain_sets(axes, len(record.dims))
        add_key(axes)
        axes.set_title("Sets" + _where(grid, plane, layers))
        return
    line = find_line(grid, record.of[:-1])
    draw_lanes(axes, record.labels, line.x)
    label_line(axes, line, most_ticks=5)
    axes.set_title("Sets")


def _panels_across(count: int, aspect: float) -> int:
    """For so many patterns, whose height is `aspect` times their width."""
    if aspect < _STRIP_ASPECT:
        return 1
    if count == 4:
        return 4 if aspect > 0.75 else 2
    if aspect < FLAT_ASPECT:
        return min(count, 2)
    return min(count, 3) if count < 7 else 4


def _patterns(record: PartitionRecord) -> tuple[np.ndarray, str]:
    """Each set's mean, or else its first basis vector, without the weights; and what they are."""
    if (physical := composites(record, Team())) is not None:
        units = literal(str(record.description.attrs.get("units", "")))
        is_anomaly = "mean" in record.preparation or "climatology" in record.preparation
        return physical.real, "mean" + " anomaly" * is_anomaly + f" ({units})" * bool(units)
    weights = record.preparation.get("row_weights" if record.of == "columns" else "weights", 1.0)
    divisors = np.where(has_entry(record) & (weights > 0), np.sqrt(weights), np.nan)
    if has_means(record):
        return record.means.real / divisors, "mean"
    leading = [basis[:, :1].sum(axis=1) for basis in record.bases]  # Zeros without a dimension.
    return np.real(leading) / divisors, "leading pattern"


def _draw_pattern(
    axes: Any, record: PartitionRecord, number: int, patterns: np.ndarray, meaning: str
) -> None:
    values = patterns[number]
    title = f"Set {number} ({record.sizes[number]} {record.of}): {meaning}"
    colour = 0.75 * set_colours(np.array(number))

    grid = entry_grid(record)
    if plane := find_plane(grid):
        layers = layers_of(grid, plane)
        title += _where(grid, plane, layers)
        _paint_pattern(axes, plane, values[layers[0]], patterns[:, layers[0]])
        # Several maps share the page's width, but fewer if they are flat.
        aspect = height_over_width(plane, _FLATTEST_PATTERN)
        x_ticks = 7 if aspect < _STRIP_ASPECT else 4 if aspect < FLAT_ASPECT else 3
        frame_map(axes, plane, grid, x_ticks, _FLATTEST_PATTERN)
    elif (names := _names_of(grid)) is not None:
        axes.bar(np.arange(grid.size), values, color=colour)
        axes.set_xticks(np.arange(grid.size), list(map(literal, names)), rotation=90)
    else:
        line = find_line(grid, "row" if record.of == "columns" else "column")
        order = np.argsort(line.x)
        axes.plot(line.x[order], values[order], color=colour, linewidth=1)
        label_line(axes, line, most_ticks=3)
    if not plane:
        axes.set_ylabel(_quantity(record), fontsize="small")
    axes.set_title(title, color=colour, fontsize="medium")


def _quantity(record: PartitionRecord) -> str:
    """What the patterns' values are. Scales and weights of the members stay in their mean."""
    name, units = variable_name(record.description), units_of(record.description).strip()
    if not has_means(record):  # A basis vector has no units.
        return literal(name)
    if composites(record, Team()) is None:
        if "scale" in record.preparation:
            return literal(f"scaled {name or 'value'}")
        name = f"weighted {name or 'value'}"
    return literal(name + f" ({units})" * bool(units))


def _paint_pattern(axes: Any, plane: Any, values: np.ndarray, of_all_sets: np.ndarray) -> None:
    """All sets share one scale. Values of both signs get colours that part at zero."""
    known = of_all_sets[np.isfinite(of_all_sets)]
    ends = {"vmin": known.min(), "vmax": known.max()} if known.size else {}
    colouring: dict[str, Any] = {"cmap": "viridis", **ends}
    if known.min(initial=0) < 0 < known.max(initial=0):
        top = np.abs(known).max()
        colouring = {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
    painted = paint(axes, plane, values, **colouring)
    painted.set_cmap(painted.get_cmap().with_extremes(bad=DROPPED))
    is_strip = height_over_width(plane, _FLATTEST_PATTERN) < _STRIP_ASPECT
    bar = axes.inset_axes([1.015, 0, 0.012 if is_strip else 0.03, 1])
    axes.figure.colorbar(painted, cax=bar)


def _where(grid: Grid, plane: Any, layers: np.ndarray) -> str:
    return f" at {layer_name(grid, plane, layers[0, :1])}" if len(layers) > 1 else ""


def _names_of(grid: Grid) -> np.ndarray | None:
    """Those of a table's variables, if they are few."""
    texts = (name for name, c in grid.coords.items() if c.dims and not c.is_numeric)
    name = next(texts, None) if grid.size <= _MOST_NAMED_ENTRIES else None
    return None if name is None else grid.values_at(name, np.arange(grid.size))
