"""What the panels share."""

from typing import Any

import numpy as np

from mpivcs.results.reconstruction import rms_errors
from mpivcs.results.record import by_variable
from mpivcs.results.selection import Selection

DROPPED = (0.88, 0.88, 0.88)
LINE = "#27496d"
UNSEEN = "#c8553d"


def set_colours(labels: np.ndarray) -> np.ndarray:
    """An RGB colour for each set number, however many there are; grey for -1."""
    hue = (0.58 + 0.381966 * labels) % 1  # Golden-angle steps keep neighbours apart.
    sector = (np.array([5, 3, 1]) + 6 * hue[..., np.newaxis]) % 6
    depth = np.clip(np.minimum(sector, 4 - sector), 0, 1)
    value, saturation = np.where(labels % 2, 0.95, 0.8), np.where(labels % 3 == 2, 0.35, 0.58)
    colours = value[..., np.newaxis] * (1 - saturation[..., np.newaxis] * depth)
    return np.where(labels[..., np.newaxis] < 0, DROPPED, colours)


def mark_chosen(axes: Any, x: np.ndarray, y: np.ndarray, fill: str = "black", **more: Any) -> None:
    size = float(np.clip(1500 / max(len(x), 1), 6, 36))
    edge = "white" if fill == "black" else "black"
    axes.scatter(x, y, size, fill, edgecolors=edge, linewidths=0.7, zorder=3, **more)


def shown_errors(result: Selection) -> tuple[str, np.ndarray]:
    """A title, and each column's RMS error: on unseen rows if that was estimated."""
    result = next(iter(by_variable(result).values()))
    if result.unseen_column_errors is None:
        return "Error on the rows seen", rms_errors(result)
    return "Estimated error on unseen rows", result.unseen_column_errors


def error_title(result: Selection) -> str:
    units = result.description.attrs.get("units")
    return "RMS error" + (f" ({literal(units)})" if units else "")


def literal(text: Any) -> str:
    """Text from a file, which matplotlib must not take for a formula."""
    return str(text).replace("$", r"\$")
