"""The polar stereographic view, which keeps shapes true around a pole.

A `pole` is 1 for the north and −1 for the south. Greenwich lies below the one and above the other.
"""

from typing import Any

import numpy as np

from mpivcs.plot.style import angle_name

# A region is polar if it lies beyond the first latitude, and either surrounds the pole or comes
# within the second.
_LOWEST_LATITUDE = 15
_NEAR_THE_POLE = 85
_SURROUNDS = 120  # No wider range of longitudes is without a point.
_HIGH_LATITUDE = 60  # A ring that stays below this is a zone of the globe, not a polar region.


def pole_of(latitudes: np.ndarray, longitudes: np.ndarray) -> int:
    """Return the pole that these places lie around: 1 for north, −1 for south, 0 for neither."""
    latitudes = latitudes[np.abs(latitudes) <= 90]
    longitudes = np.unique(longitudes[np.isfinite(longitudes)] % 360)
    if not len(latitudes) or len(longitudes) < 2:
        return 0
    pole = 1 if latitudes.max() > 0 else -1
    lowest, highest = (pole * latitudes).min(), (pole * latitudes).max()
    surrounds = np.diff(longitudes, append=longitudes[0] + 360).max() < _SURROUNDS
    is_near = highest > (_HIGH_LATITUDE if surrounds else _NEAR_THE_POLE)
    return pole if lowest > _LOWEST_LATITUDE and is_near else 0


def project(latitudes: Any, longitudes: Any, pole: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y on the polar view of positions in degrees."""
    radii = np.tan(np.radians(90 - pole * latitudes) / 2)
    angles = np.radians(longitudes)
    return radii * np.sin(angles), -pole * radii * np.cos(angles)


def unproject(x: np.ndarray, y: np.ndarray, pole: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the latitudes and longitudes of points on the polar view."""
    from_pole = 2 * np.degrees(np.arctan(np.hypot(x, y)))
    return pole * (90 - from_pole), np.degrees(np.arctan2(x, -pole * y))


def draw_graticule(axes: Any, pole: int) -> None:
    """Draw labelled parallels and meridians within the axes' limits, in place of ticks."""
    axes.set(xticks=[], yticks=[])
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    corner = np.abs([left, right]).max(), np.abs([bottom, top]).max()
    reach = 90 - pole * float(unproject(*corner, pole)[0])  # In degrees from the pole.
    step = 10 if reach > 25 else 5 if reach > 10 else 1
    margin = 0.04 * max(right - left, top - bottom)
    named: list[tuple[float, float]] = []

    def draw(latitudes: Any, longitudes: Any, name: str) -> None:
        """The name stands at the last point that is well within the map and clear of others."""
        x, y = project(latitudes, longitudes, pole)
        axes.plot(x, y, color="0.35", linewidth=0.4, linestyle=":", scalex=False, scaley=False)
        is_free = (
            (x > left + margin) & (x < right - margin) & (y > bottom + margin) & (y < top - margin)
        )
        for other_x, other_y in named:
            is_free &= np.hypot(x - other_x, y - other_y) > 2 * margin
        if is_free.any():
            named.append((x[is_free][-1], y[is_free][-1]))
            box = {"facecolor": "white", "alpha": 0.6, "linewidth": 0, "pad": 0.5}
            axes.text(*named[-1], name, fontsize=7, ha="center", bbox=box)

    for longitude in range(0, 360, 45):
        draw(pole * np.linspace(90 - step, 90 - reach, 200), longitude, angle_name(longitude, "EW"))
    for latitude in pole * (90 - np.arange(step, reach, step)):
        draw(latitude, np.linspace(-202.5, 157.5, 361), angle_name(latitude, "NS"))
