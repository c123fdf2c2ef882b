"""The page of a verification: where the errors are, and how they compare."""

from typing import Any

import numpy as np

from mpivcs.matrix.source import Description
from mpivcs.plot import maps
from mpivcs.plot.page import arrange, new_figure
from mpivcs.plot.raster import Plane, find_plane
from mpivcs.plot.style import (
    LINE,
    MOST_NAMES,
    RANDOM,
    UNSEEN,
    add_key,
    error_title,
    literal,
    mark_chosen,
    name_stations,
    spread_names,
    variable_name,
)
from mpivcs.records.scores.record import CLIMATOLOGY, INVERSE_DISTANCE, ScoresRecord, VariableScores
from mpivcs.records.scores.summary import column_names, where_scored, worst_first
from mpivcs.records.selection.summary import units_of

# The label and colour of each error.
_SERIES = {
    "rms": ("rebuilt", LINE),
    "stated_rms": ("foretold", UNSEEN),
    INVERSE_DISTANCE: (INVERSE_DISTANCE, RANDOM),
    CLIMATOLOGY: (CLIMATOLOGY, "0.75"),
}
_MOST_DRAWN = 2000  # Of more columns, evenly spaced ones in the order of their errors.


def draw_scores(scores: ScoresRecord) -> Any:
    """Return a Figure. Each variable gets a map if it has positions, and two charts."""
    figure = new_figure()
    plane = find_plane(next(iter(scores._descriptions.values())).column_grid)
    count = len(scores._parts)
    aspect = maps.height_over_width(plane) if plane else 1
    map_axes, chart_axes = arrange(figure, count if plane else 0, aspect, 2 * count)
    for number, (name, own) in enumerate(scores._parts.items()):
        description = scores._descriptions[name]
        label = error_title(description)
        if plane:
            _draw_map(map_axes[number], plane, own, description, scores._sensors, label)
        by_column, other = chart_axes[2 * number : 2 * number + 2]
        _draw_by_column(by_column, own, description, label)
        if scores._by:
            _draw_by_period(other, own, scores._by, label)
        else:
            _draw_overall(other, own, label)
    figure.suptitle(_title(scores), fontweight="bold", wrap=True)
    spread_names(figure)
    return figure


def _title(scores: ScoresRecord) -> str:
    errors = []
    for name, own in scores._parts.items():
        description = scores._descriptions[name]
        error = f"{own.overall['rms']:.4g}{units_of(description)}"
        errors.append(f"{error} in {shown}" if (shown := variable_name(description)) else error)
    where = where_scored(next(iter(scores._parts.values())))
    return literal(f"Scores {where}: RMS error {', '.join(errors)}")


def _draw_map(
    axes: Any,
    plane: Plane,
    scores: VariableScores,
    description: Description,
    sensors: np.ndarray,
    label: str,
) -> None:
    grid = description.column_grid
    columns = maps.layers_of(grid, plane)
    errors = scores.by_column["rms"].copy()
    if not scores.is_of_sensors:  # What a sensor reads is not scored, but it is no gap either.
        errors[sensors] = np.nan_to_num(errors[sensors])
    maps.paint_sizes(axes, plane, errors[columns], label, "viridis")
    if not scores.is_of_sensors:
        _, points = maps.layers_and_points(columns, sensors)
        x, y, none_kept = plane.x[points], plane.y[points], np.zeros(len(sensors), bool)
        mark_chosen(axes, x, y, none_kept, "sensor", "white")
    if len(scored := worst_first(scores)) <= MOST_NAMES:
        _, points = maps.layers_and_points(columns, scored)
        names = column_names(scores, description, scored)
        name_stations(axes, plane.x[points], plane.y[points], names)
    axes.set_title("Error at each place")
    maps.frame_map(axes, plane, grid)
    add_key(axes)


def _draw_by_column(
    axes: Any, scores: VariableScores, description: Description, label: str
) -> None:
    order = worst_first(scores)
    places = np.unique(np.linspace(0, len(order) - 1, _MOST_DRAWN).astype(int))
    size = 5 if len(order) <= MOST_NAMES else 1.5
    for name, (title, colour) in reversed(_series_in(scores).items()):  # Ours lies on top.
        values = scores.by_column[name][order[places]]
        axes.plot(1 + places, values, "o", color=colour, markersize=size, label=title)
    if len(order) <= MOST_NAMES:
        names = [literal(each) for each in column_names(scores, description, order)]
        axes.set_xticks(1 + places, names, rotation=90, fontsize=7)
    else:
        axes.set_xlabel("columns, the largest error first")
    axes.set(title="By column", ylabel=label)
    _key_above_the_data(axes, markerscale=5 / size, reverse=True)


def _key_above_the_data(axes: Any, **style: Any) -> None:
    axes.set_ylim(0, 1.25 * axes.get_ylim()[1])
    axes.legend(loc="upper center", ncols=2, fontsize=8, frameon=False, **style)


def _draw_by_period(axes: Any, scores: VariableScores, by: str, label: str) -> None:
    periods = scores.by_period["period"]
    for name, (title, colour) in _series_in(scores).items():
        axes.plot(periods, scores.by_period[name], "o-", color=colour, markersize=3, label=title)
    axes.set(title=f"By {by}", xlabel=by, ylabel=label)
    _key_above_the_data(axes)
    if periods.dtype.kind != "U":
        axes.locator_params("x", integer=True, min_n_ticks=1)


def _draw_overall(axes: Any, scores: VariableScores, label: str) -> None:
    series = _series_in(scores)
    titles, colours = zip(*series.values(), strict=True)
    bars = axes.bar(titles, [scores.overall[name] for name in series], color=colours)
    axes.bar_label(bars, fmt="%.3g")
    axes.tick_params("x", labelsize=8, labelrotation=30)
    axes.set(title="Overall", ylabel=label, ymargin=0.12)


def _series_in(scores: VariableScores) -> dict[str, tuple[str, str]]:
    return {n: each for n, each in _SERIES.items() if np.isfinite(scores.overall.get(n, np.nan))}
