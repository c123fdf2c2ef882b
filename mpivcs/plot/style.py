"""What the panels share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpivcs.matrix.source import Description
from mpivcs.records.selection.physical_errors import rms_errors
from mpivcs.records.selection.record import Record, has_unseen_error
from mpivcs.records.selection.summary import units_of

DROPPED = (0.88, 0.88, 0.88)
LINE = "#27496d"
UNSEEN = "#c8553d"
KEPT = "#d7191c"
RANDOM = "0.45"
GAIN_TITLE = "fall of the error (%)"

MOST_NAMES = 30  # More would hide the map.
_MOST_NOT_CHOSEN = 60
_LONGEST_ON_ONE_LINE = 16  # Of a variable's name and units, beside a low panel.
_MOST_SETS_IN_A_KEY = 12
_NAME = "station name"  # Tells these texts from a map's others.
# Where a name may stand beside its mark, the best first.
_SIDES = (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)
_GAP = 5.5  # Between a mark's centre and its name, in points.

FLAT_ASPECT = 0.35  # A map whose height over its width is less needs more of the page's width.

# In inches.
PAGE_WIDTH = 12.0
CHART_HEIGHT = 3.2
TITLE_HEIGHT = 0.4
MARGIN = 0.8  # Above and below a panel, together.
KEY_HEIGHT = 0.3


def set_colours(labels: np.ndarray) -> np.ndarray:
    """An RGB colour for each set number, however many there are; grey for -1."""
    hue = (0.58 + 0.381966 * labels) % 1  # Golden-angle steps keep neighbours apart.
    sector = (np.array([5, 3, 1]) + 6 * hue[..., np.newaxis]) % 6
    depth = np.clip(np.minimum(sector, 4 - sector), 0, 1)
    value, saturation = np.where(labels % 2, 0.95, 0.8), np.where(labels % 3 == 2, 0.35, 0.58)
    colours = value[..., np.newaxis] * (1 - saturation[..., np.newaxis] * depth)
    return np.where(labels[..., np.newaxis] < 0, DROPPED, colours)


def mark_chosen(
    axes: Any,
    x: np.ndarray,
    y: np.ndarray,
    is_kept: np.ndarray,
    label: str | None,
    fill: str = "black",
    **more: Any,
) -> None:
    """Mark the chosen columns: dots for new ones, and triangles for kept ones.

    `label` is for the dots. Without one, neither kind enters the key.
    """
    size = float(np.clip(1500 / max(len(x), 1), 5, 36))
    # The edge of a small mark must not cover its fill.
    style = {"linewidths": min(0.7, size / 25), "zorder": 3, "clip_on": False} | more
    edge = "white" if fill == "black" else "black"
    dots = {"edgecolors": edge, "label": label}
    axes.scatter(x[~is_kept], y[~is_kept], size, fill, **dots | style)
    if is_kept.any():
        triangles = {"marker": "^", "edgecolors": "white", "label": "kept" if label else None}
        axes.scatter(x[is_kept], y[is_kept], 2 * size, KEPT, **triangles | style)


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
    most: int = MOST_NAMES,
    **font: Any,
) -> None:
    """Write the names at their marks, unless there are too many. `spread_names` places them."""
    named = [position for position, name in enumerate(names) if name]
    if len(named) > most:
        return
    box = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.6}
    for each in named:
        text = axes.annotate(
            literal(names[each]), (x[each], y[each]), (0, 0), textcoords="offset points", bbox=box
        )
        text.set(**{"size": 7} | font, ha="center", va="center", in_layout=False, gid=_NAME)


def spread_names(figure: Any) -> None:
    """Move each name to that side of its mark where it covers least of other names and marks.

    Call this last, since it needs the page's layout.
    """
    by_axes = {
        axes: [t for t in axes.texts if t.get_gid() == _NAME and np.isfinite(t.xy).all()]
        for axes in figure.axes
    }
    if not any(by_axes.values()):
        return
    figure.get_layout_engine().execute(figure)
    points = 72 / figure.dpi
    for axes, texts in by_axes.items():
        if not texts:
            continue
        axes.apply_aspect()
        marks = points * axes.transData.transform([text.xy for text in texts])
        lows, highs = marks - _GAP / 2, marks + _GAP / 2  # The corners of what is taken.
        frame = points * axes.bbox.get_points()
        for text, mark in zip(texts, marks, strict=True):
            half = points * text.get_window_extent().size / 2 + 0.6
            offsets = np.array(_SIDES) * (half + _GAP / np.hypot(*np.transpose(_SIDES))[:, None])
            low, high = mark + offsets - half, mark + offsets + half
            outside = 4 * half.prod() - _overlaps(low, high, frame[:1], frame[1:])
            side = np.argmin((_overlaps(low, high, lows, highs) + outside).round(3))
            text.set_position(offsets[side])
            lows, highs = np.vstack([lows, low[side]]), np.vstack([highs, high[side]])


def _overlaps(low: np.ndarray, high: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    """The area that each box, from `low` to `high`, shares with those from `lows` to `highs`."""
    sides = np.minimum(high[:, None], highs) - np.maximum(low[:, None], lows)
    return sides.clip(0).prod(axis=2).sum(axis=1)


def kept_among_chosen(result: Record) -> np.ndarray:
    """Return a mask of the chosen columns to mark as kept. It is all False if all are kept."""
    is_kept = np.isin(result.columns, result.network.get("kept", []))
    return is_kept & ~is_kept.all()


def mark_label(result: Record) -> str:
    """Return what the key calls the dots of `mark_chosen`."""
    is_kept = np.isin(result.columns, result.network.get("kept", []))
    return "given" if is_kept.all() else "new" if is_kept.any() else "chosen"


def explain_colour(axes: Any, colour: Any, meaning: str) -> None:
    """Give a colour an entry in the key, by drawing an empty patch of it."""
    axes.fill([], [], facecolor=colour, label=meaning)


def explain_sets(axes: Any, count: int) -> None:
    if count <= _MOST_SETS_IN_A_KEY:
        for number, colour in enumerate(set_colours(np.arange(count))):
            explain_colour(axes, colour, f"set {number}")


def add_key(axes: Any, across: int = 6) -> None:
    """Explain all that has a label in a legend, below the axes and their own labels."""
    handles, labels = axes.get_legend_handles_labels()
    if by_label := dict(zip(labels, handles, strict=True)):
        key = axes.legend(
            by_label.values(),
            by_label,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=3.8 if axes.get_xlabel() else 2.1,
            ncols=across,
            fontsize="small",
            frameon=False,
            handlelength=1.2,
            handletextpad=0.3,
            columnspacing=1,
            borderpad=0.2,
        )
        for mark in key.legend_handles:
            if hasattr(mark, "set_sizes"):  # Thousands of sensors have marks too small for a key.
                mark.set(sizes=[30], linewidth=0.8)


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
    percent = 100 / result.unseen_error if has_unseen_error(result) else 0
    return "Gain from one more sensor", percent * result.gains


def variable_name(description: Description) -> str:
    """Return "" for a wide table, whose reader has only a stand-in for a name."""
    return "" if description.variable == "table" else description.variable


def error_title(description: Description) -> str:
    """Return the title of an axis or a colour bar, as in "RMS error of t2m (K)"."""
    name, units = variable_name(description), units_of(description).strip()
    space = "\n" if len(name + units) > _LONGEST_ON_ONE_LINE else " "
    return literal("RMS error" + f" of{space}{name}" * bool(name) + f" ({units})" * bool(units))


def angle_name(angle: float, signs: str, decimals: int = 6) -> str:
    """Format an angle as in 120°W or 30°S. `signs` is "EW" or "NS"."""
    angle = round((float(angle) + 180) % 360 - 180, decimals)
    return f"{abs(angle):g}°{signs[angle < 0] if angle % 180 else ''}"


def literal(text: Any) -> str:
    """Escape dollar signs, so that matplotlib does not take a file's text for a formula."""
    return str(text).replace("$", r"\$")
