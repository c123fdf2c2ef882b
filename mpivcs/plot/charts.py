"""What the sensors are worth: the error against their number, and the loss from closing each."""

from itertools import cycle
from typing import Any

import numpy as np

from mpivcs.grid.positions import find_position
from mpivcs.plot.style import (
    KEPT,
    LINE,
    RANDOM,
    UNSEEN,
    angle_name,
    error_title,
    explain_colour,
    kept_among_chosen,
    literal,
)
from mpivcs.records.selection.record import Record, has_unseen_error, names_at_chosen
from mpivcs.records.selection.summary import rms_per_unseen_error

_MOST_MARKED = 40  # A curve with more points is a plain line.
_MOST_LYING_BARS = 25
_MOST_NAMED_BARS = 50
_LONGEST_NAME = 22
_RANGE_FOR_A_LOG_SCALE = 30


def draw_error_curve(axes: Any, result: Record) -> None:
    r = len(result.columns)
    counts = 1 + np.arange(r)
    style = ".-" if r < _MOST_MARKED else "-"
    if result.unseen_error_curve is None:
        _draw_seen_curve(axes, result, counts, style)
    else:
        _draw_unseen_curves(axes, result, counts, style)
    shown = np.concatenate([line.get_ydata() for line in axes.lines])
    positive = shown[shown > 0]
    if len(positive) and positive.max() > _RANGE_FOR_A_LOG_SCALE * positive.min():
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
    axes.locator_params("x", integer=True, min_n_ticks=1)
    axes.legend(frameon=False)


def _draw_seen_curve(axes: Any, result: Record, counts: np.ndarray, style: str) -> None:
    label = "on the rows seen" + " (estimate)" * result.error_is_estimate
    axes.plot(counts, result.error_curve, style, color=LINE, label=label)
    if np.isfinite(result.unseen_error):
        label = "on unseen rows (estimate)"
        axes.plot(counts[-1], result.unseen_error, "o", color=UNSEEN, label=label)
    if result.svd_error_estimate > 0:
        label = f"rank-{counts[-1]} SVD (estimate)"
        axes.axhline(result.svd_error_estimate, color=RANDOM, linestyle="--", label=label)
    axes.set(
        title="Error of the first columns", xlabel="number of columns", ylabel="relative error"
    )


def _draw_unseen_curves(axes: Any, result: Record, counts: np.ndarray, style: str) -> None:
    assert result.unseen_error_curve is not None
    factor = rms_per_unseen_error(result)
    unit = factor or 1.0
    networks = result.network.get("comparison", [])
    label = "this network, in its order" if networks else "chosen places"
    axes.plot(counts, unit * result.unseen_error_curve, style, color=UNSEEN, label=label)
    if result.random_error_curve is not None:
        axes.plot(
            counts, unit * result.random_error_curve, "--", color=RANDOM, label="random places"
        )
    if np.isfinite(result.even_error):
        label = "evenly spread"
        axes.plot(
            counts[-1], unit * result.even_error, "o", color=LINE, fillstyle="none", label=label
        )
    for other, marker in zip(networks[1:], cycle("sD^vP*X")):
        label = _shortened(other["name"])
        axes.plot(other["size"], unit * other["unseen_error"], marker, label=label)
    subject = f"Error of {', '.join(result.index_errors)}" if result.index_errors else "Error"
    axes.set(
        title=literal(f"{subject} on unseen rows (estimate)"),
        xlabel="number of sensors",
        ylabel=error_title(result.description) if factor else "relative error",
    )


def draw_closing(axes: Any, result: Record) -> None:
    """Draw a bar for each sensor: how much the error rises if it is closed, largest first."""
    assert result.errors_without is not None
    order = np.argsort(-result.errors_without, kind="stable")
    title, losses = "relative error without it", result.errors_without[order]
    if has_unseen_error(result):
        title, losses = "rise of the error (%)", 100 * (losses / result.unseen_error - 1)
    colours = np.where(kept_among_chosen(result)[order], KEPT, LINE)
    places = 1 + np.arange(len(order))
    if len(order) <= _MOST_LYING_BARS:
        axes.barh(places, losses, color=colours)
        axes.set_yticks(places, _sensor_names(result, order), fontsize=7 if len(order) > 12 else 9)
        axes.set(xlabel=title, ylim=(len(order) + 0.6, 0.4))
    elif len(order) <= _MOST_NAMED_BARS and any(names_at_chosen(result)):
        axes.bar(places, losses, color=colours)  # The panel is wider than high, so more names fit.
        size = min(7, 260 / len(order))
        axes.set_xticks(places, _sensor_names(result, order), rotation=90, fontsize=size)
        axes.set(ylabel=title, xmargin=0.01)
    else:
        edges = np.append(0, places) + 0.5  # Thousands of separate bars would give a moiré.
        for colour in np.unique(colours).tolist():
            axes.stairs(np.where(colours == colour, losses, 0), edges, fill=True, color=colour)
        axes.set(xlabel="sensors, the most needed first", ylabel=title)
    if KEPT in colours:
        explain_colour(axes, KEPT, "kept")
        explain_colour(axes, LINE, "new")
        axes.legend(frameon=False, fontsize="small")
    axes.set_title("If one sensor is closed")


def _sensor_names(result: Record, order: np.ndarray) -> list[str]:
    """One without a name is called by its position, by which the map shows it, or by its index."""
    others = [f"column {column}" for column in result.columns]
    grid = result.description.column_grid
    north, east = find_position(grid)
    if north and east:
        positions = zip(*(grid.sample(each, result.columns) for each in (north, east)), strict=True)
        for number, (y, x) in enumerate(positions):
            if np.isfinite([y, x]).all():
                others[number] = f"{angle_name(y, 'NS', 2)} {angle_name(x, 'EW', 2)}"
    names = names_at_chosen(result)
    return [_shortened(names[each] or others[each]) for each in order]


def _shortened(name: str) -> str:
    return literal(name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…")
