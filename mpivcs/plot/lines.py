"""The sets and the remaining error along a line: of time, or of column numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.grid.dates import format_dates, has_epoch, is_time
from mpivcs.grid.labels import find_clock
from mpivcs.plot.raster import axis_values
from mpivcs.plot.style import (
    GAIN_TITLE,
    LINE,
    add_key,
    error_title,
    kept_among_chosen,
    literal,
    mark_chosen,
    mark_label,
    mark_not_chosen,
    name_stations,
    not_chosen_of,
    set_colours,
    shown_errors,
    shown_gains,
)
from mpivcs.records.selection.record import Record, names_at_chosen

_BINS = 1000


@dataclass(frozen=True, eq=False)
class Line:
    """Where the points of a grid lie along one axis of a figure."""

    x: np.ndarray
    title: str
    dates: Coordinate | None


def find_line(grid: Grid, counted: str = "column") -> Line:
    """Place a grid's points along one axis: by date, by coordinate or by index.

    `counted` is the axis's title if the points have no coordinate.
    """
    dims = [dim for dim, length in zip(grid.dims, grid.shape, strict=True) if length > 1]
    dim = dims[0] if len(dims) == 1 else None
    if dates := _dates_along(grid, dim):
        return Line(dates.values.astype(float), "time", dates)
    x = np.arange(grid.size, dtype=float) if dim is None else axis_values(grid, dim)
    return Line(x, dim if dim and dim in grid.coords else counted, None)


def label_line(axes: Any, line: Line, most_ticks: int = 7) -> None:
    axes.set_xlabel(literal(line.title))
    if line.dates:
        _label_dates(axes, line.dates, most_ticks)


def draw_line(axes: Any, panel: str, result: Record) -> None:
    """Draw the panel "sets", "gains" or "error" along a line, and mark the chosen columns.

    For "error", `result` must be of one variable.
    """
    line = find_line(result.description.column_grid)
    chosen = result.columns
    if panel == "sets":
        draw_lanes(axes, result.labels, line.x)
        heights = result.labels[chosen]
        noun = "time steps" if is_time(line.title, {}) else "columns"
        axes.set_title(f"Chosen {noun} and Voronoi sets")
    else:
        title, values = shown_errors(result) if panel == "error" else shown_gains(result)
        _draw_values(axes, values, line.x)
        heights = np.zeros(len(chosen))
        axes.set(
            title=title, ylabel=error_title(result.description) if panel == "error" else GAIN_TITLE
        )
        name_stations(axes, line.x[chosen], heights, names_at_chosen(result))
        if panel == "error":
            others, names = not_chosen_of(result)
            mark_not_chosen(axes, line.x[others], values[others], names)
    mark_chosen(axes, line.x[chosen], heights, kept_among_chosen(result), mark_label(result))
    label_line(axes, line)
    add_key(axes)


def _dates_along(grid: Grid, dim: str | None) -> Coordinate | None:
    """Some may repeat, where files overlap."""
    clock = found[1] if (found := find_clock(grid)) else None
    is_usable = clock and has_epoch(clock.attrs) and np.isfinite(clock.values).all()
    return clock if clock and is_usable and clock.dims == (dim,) else None


def draw_lanes(axes: Any, labels: np.ndarray, x: np.ndarray) -> None:
    """Draw a horizontal lane for each set, with a stroke at each `x` where it has members."""
    kept, count = labels >= 0, int(labels.max()) + 1
    bins = ((x - x.min()) / (np.ptp(x) or 1) * (_BINS - 1)).round().astype(int)
    members = np.bincount(labels[kept] * _BINS + bins[kept], minlength=count * _BINS)
    members = members.reshape(count, _BINS)
    lanes, places = np.nonzero(members)
    share = members[lanes, places] / members.sum(axis=0)[places]
    colours = np.column_stack([set_colours(lanes), 0.2 + 0.8 * share / share.max()])
    width = float(np.clip(700 / len(x), 1, 12))
    strokes = x.min() + places * np.ptp(x) / (_BINS - 1)
    axes.vlines(strokes, lanes - 0.4, lanes + 0.4, colours, linewidths=width)
    axes.set(ylabel="set", ylim=(-0.6, count - 0.4), xmargin=0.01)
    axes.locator_params("y", integer=True, min_n_ticks=1)


def _draw_values(axes: Any, by_column: np.ndarray, x: np.ndarray) -> None:
    """Of very many columns, the range and the mean in each bin."""
    order = np.argsort(x)
    errors = by_column[order]
    starts = np.arange(0, len(x), -(-len(x) // _BINS))
    if len(starts) == len(x):
        axes.plot(x[order], errors, ".-", color=LINE, linewidth=0.8, markersize=2)
    else:
        low, high = np.fmin.reduceat(errors, starts), np.fmax.reduceat(errors, starts)
        counts = np.add.reduceat(np.isfinite(errors), starts)
        mean = np.add.reduceat(np.nan_to_num(errors), starts) / np.where(counts, counts, np.nan)
        axes.fill_between(x[order[starts]], low, high, color=LINE, alpha=0.25, lw=0, label="range")
        axes.plot(x[order[starts]], mean, color=LINE, linewidth=0.8, label="mean")
    axes.set(ylim=(0, None), xmargin=0.01)


def _label_dates(axes: Any, clock: Coordinate, count: int) -> None:
    """At actual steps, since matplotlib's own dates know only one calendar."""
    times = np.sort(clock.values)
    ticks = np.unique(times[np.linspace(0, len(times) - 1, count).round().astype(int)])
    if (dates := format_dates(ticks, clock.attrs)) is None:
        return
    days = [date.replace("T", " ").partition(" ")[0] for date in dates]
    months = [day.rpartition("-")[0] for day in days]
    years = {month.rpartition("-")[0] for month in months}
    # Over several years the day says little, and takes the room between the labels.
    forms = [months, days] if len(years) > 2 else [days]
    axes.set_xticks(ticks, next((form for form in forms if len(set(form)) == len(form)), dates))
