"""What the panels share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpivcs.records.selection.physical_errors import rms_errors
from mpivcs.records.selection.record import Record, has_unseen_error

DROPPED = (0.88, 0.88, 0.88)
LINE = "#27496d"
UNSEEN = "#c8553d"
KEPT = "#d7191c"
RANDOM = "0.45"
GAIN_TITLE = "fall of the error (%)"

_MOST_NAMES = 30  # More would hide the map.
_MOST_NOT_CHOSEN = 60

# In inches.
PAGE_WIDTH = 12.0
CHART_HEIGHT = 3.2
TITLE_HEIGHT = 0.4
MARGIN = 0.8  # Above and below a panel, together.


def set_colours(labels: np.ndarray) -> np.ndarray:
    """An RGB colour for each set number, however many there are; grey for -1."""
    hue = (0.58 + 0.381966 * labels) % 1  # Golden-angle steps keep neighbours apart.
    sector = (np.array([5, 3, 1]) + 6 * hue[..., np.newaxis]) % 6
    depth = np.clip(np.minimum(sector, 4 - sector), 0, 1)
    value, saturation = np.where(labels % 2, 0.95, 0.8), np.where(labels % 3 == 2, 0.35, 0.58)
    colours = value[..., np.newaxis] * (1 - saturation[..., np.newaxis] * depth)
    return np.where(labels[..., np.newaxis] < 0, DROPPED, colours)


def mark_chosen(
    axes: Any, x: np.ndarray, y: np.ndarray, is_kept: np.ndarray, fill: str = "black", **more: Any
) -> None:
    """Mark the chosen columns: dots for new ones, and triangles for kept ones."""
    size = float(np.clip(1500 / max(len(x), 1), 6, 36))
    style = {"linewidths": 0.7, "zorder": 3, "clip_on": False} | more
    edge = "white" if fill == "black" else "black"
    axes.scatter(x[~is_kept], y[~is_kept], size, fill, edgecolors=edge, label="new", **style)
    if is_kept.any():
        shape = {"marker": "^", "edgecolors": "white", "label": "kept"}
        axes.scatter(x[is_kept], y[is_kept], 2 * size, KEPT, **shape, **style)


def not_chosen_of(result: Record) -> tuple[np.ndarray, list[str]]:
    """Return the columns and the names of the stations that were not chosen."""
    listed = result.network.get("not_chosen", [])
    return np.array([each["column"] for each in listed], int), [each["name"] for each in listed]


def mark_not_chosen(axes: Any, x: np.ndarray, y: np.ndarray, names: list[str]) -> None:
    """Mark such stations with crosses, and name them in grey italics, unless there are too many."""
    if 0 < len(names) <= _MOST_NOT_CHOSEN:
        style = {"marker": "x", "linewidths": 0.9, "zorder": 2.5, "clip_on": False}
        axes.scatter(x, y, 14, KEPT, label="not chosen", **style)
        name_stations(axes, x, y, names, _MOST_NOT_CHOSEN, color="0.3", style="italic", size=6)


def name_stations(
    axes: Any,
    x: np.ndarray,
    y: np.ndarray,
    names: Sequence[str],
    most: int = _MOST_NAMES,
    **font: Any,
) -> None:
    """Write the names beside their marks, unless there are too many.

    A name stands below its mark if another mark lies close above.
    """
    named = [position for position, name in enumerate(names) if name]
    if not 0 < len(named) <= most or not np.isfinite(x).any():
        return
    across, up = (values / (np.ptp(values[np.isfinite(values)]) or 1) for values in (x, y))
    box = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}
    for each in named:
        rise = up - up[each]
        is_crowded = ((abs(across - across[each]) < 0.12) & (rise > 0) & (rise < 0.05)).any()
        offset = (0, -12 if is_crowded else 7)
        text = axes.annotate(
            literal(names[each]), (x[each], y[each]), offset, textcoords="offset points", bbox=box
        )
        text.set(**{"size": 7} | font, horizontalalignment="center", in_layout=False)


def kept_among_chosen(result: Record) -> np.ndarray:
    """Return a mask of the chosen columns to mark as kept. It is all False if all are kept."""
    is_kept = np.isin(result.columns, result.network.get("kept", []))
    return is_kept & ~is_kept.all()


def explain_marks(axes: Any) -> None:
    """Add a legend below the axes, if they have more than one kind of mark."""
    marks = {each.get_label(): each for each in reversed(axes.collections)}
    if len(shown := [marks[each] for each in ("kept", "new", "not chosen") if each in marks]) > 1:
        marks["new"].set_label("new" if "kept" in marks else "chosen")
        place = {
            "loc": "upper center",
            "bbox_to_anchor": (0.5, 0),
            "borderaxespad": 1.8,
            "ncols": 3,
        }
        spacing = {"handletextpad": 0, "columnspacing": 0.5, "borderpad": 0.2}
        axes.legend(handles=shown, frameon=False, **place, **spacing)


def shown_errors(result: Record) -> tuple[str, np.ndarray]:
    """A title, and each column's RMS error: on unseen rows if that was estimated.

    `result` is of one variable.
    """
    name = f"{literal(result.description.variable)}: " if result.variable_errors else ""
    if result.unseen_column_errors is None:
        title, errors = "error on the rows seen", rms_errors(result)
    else:
        title, errors = "estimated error on unseen rows", result.unseen_column_errors
    return name + title if name else title.capitalize(), errors


def shown_gains(result: Record) -> tuple[str, np.ndarray]:
    """A title, and by how many percent one more sensor at each column lowers the unseen error."""
    assert result.gains is not None
    return "Gain from one more sensor", 100 * result.gains * has_unseen_error(result) / (
        result.unseen_error or 1
    )


def error_title(result: Record) -> str:
    units = result.description.attrs.get("units")
    return "RMS error" + (f" ({literal(units)})" if units else "")


def angle_name(angle: float, signs: str, decimals: int = 6) -> str:
    """Format an angle as in 120°W or 30°S. `signs` is "EW" or "NS"."""
    angle = round((float(angle) + 180) % 360 - 180, decimals)
    return f"{abs(angle):g}°{signs[angle < 0] if angle % 180 else ''}"


def literal(text: Any) -> str:
    """Escape dollar signs, so that matplotlib does not take a file's text for a formula."""
    return str(text).replace("$", r"\$")
