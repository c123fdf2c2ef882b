"""The remaining error, the gains or the sets on a map."""

from typing import Any

import numpy as np

from mpivcs.grid.coordinates import Grid
from mpivcs.plot.coastlines import draw_coastlines, draw_polar_coastlines
from mpivcs.plot.polar import draw_graticule
from mpivcs.plot.raster import Plane
from mpivcs.plot.style import (
    DROPPED,
    GAIN_TITLE,
    add_key,
    angle_name,
    error_title,
    explain_colour,
    explain_sets,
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
from mpivcs.records.selection.table import locations

_FLATTEST = 0.16  # A map's least height over width, which leaves room for its colour bar's title.
_TOP_QUANTILE = 0.98  # Outliers, even a whole row of them at a pole, must not wash out the rest.


def draw_map(axes: Any, panel: str, result: Record, plane: Plane) -> None:
    """Draw the panel "sets", "gains" or "error" as a map, and mark the chosen places.

    For "error", `result` must be of one variable.
    """
    grid = result.description.column_grid
    is_kept = kept_among_chosen(result)
    columns = layers_of(grid, plane)
    layers, points = layers_and_points(columns, result.columns)
    x, y = plane.x[points], plane.y[points]
    if panel == "sets":
        # Of several layers, the one with the most chosen places is shown.
        layer = int(np.bincount(layers).argmax())
        here = layers == layer
        paint(axes, plane, set_colours(result.labels[columns[layer]]))
        mark_chosen(axes, x[here], y[here], is_kept[here], mark_label(result))
        explain_sets(axes, len(result.set_dims))
        title = "Chosen points and Voronoi sets"
        if len(columns) > 1:
            faint = {"alpha": 0.8, "zorder": 2}  # The title explains these.
            mark_chosen(axes, x[~here], y[~here], is_kept[~here], None, "white", **faint)
            title += f" at {layer_name(grid, plane, columns[layer, :1])}\n(white: chosen elsewhere)"
    else:
        if panel == "error":
            title, values = shown_errors(result)
            paint_sizes(axes, plane, values[columns], error_title(result.description), "viridis")
        else:
            title, values = shown_gains(result)
            # Here the very highest values are what one looks for.
            paint_sizes(axes, plane, values[columns], GAIN_TITLE, "cividis", quantile=1)
        title += f", over all {len(columns)} layers" if len(columns) > 1 else ""
        mark_chosen(axes, x, y, is_kept, mark_label(result), "white")
    if panel != "gains":
        name_stations(axes, x, y, names_at_chosen(result))
    if panel == "error":
        others, names = not_chosen_of(result)
        _, points = layers_and_points(columns, others)
        mark_not_chosen(axes, plane.x[points], plane.y[points], names)
    axes.set_title(title)
    frame_map(axes, plane, grid)
    add_key(axes)


def frame_map(
    axes: Any, plane: Plane, grid: Grid, x_ticks: int = 7, flattest: float = _FLATTEST
) -> None:
    """Set a map's aspect, limits and labels, and draw any coastlines."""
    axes.set_box_aspect(height_over_width(plane, flattest))
    if plane.pixels is not None or plane.pole:  # The marks must not widen the map.
        axes.set(xlim=plane.extent[:2], ylim=plane.extent[2:])
    if plane.pole:
        draw_graticule(axes, plane.pole)
        draw_polar_coastlines(axes, plane.pole)
    elif plane.is_geographic:
        _label_degrees(axes, x_ticks)
        draw_coastlines(axes)
    else:
        axes.set(xlabel=literal(plane.titles[0]), ylabel=literal(plane.titles[1]))
        if len(plane.dims) > 1 and plane.dims[0] not in grid.coords:
            axes.invert_yaxis()  # As images and matrices are shown.


def _label_degrees(axes: Any, x_ticks: int) -> None:
    """As 120°W and 30°S, whichever convention the file has."""
    south, north = axes.get_ylim()
    axes.set_ylim(max(south, -90), min(north, 90))
    for name, limits, count in (
        ("x", axes.get_xlim(), x_ticks),
        ("y", (south, north), 7 * axes.get_box_aspect() + 3),
    ):
        steps = [1, 2, 3, 6, 9, 10] if np.ptp(limits) > 100 else [1, 2, 5, 10]
        axes.locator_params(name, nbins=round(count), steps=steps)
    axes.xaxis.set_major_formatter(lambda angle, _: angle_name(angle, "EW"))
    axes.yaxis.set_major_formatter(lambda angle, _: angle_name(angle, "NS"))


def height_over_width(plane: Plane, flattest: float = _FLATTEST) -> float:
    """Return a map's aspect ratio: true to the ground, but limited so that it stays legible."""
    if plane.pole:
        left, right, bottom, top = plane.extent
        return (top - bottom) / (right - left)
    if plane.is_geographic:
        south, north = np.nanmin(plane.y), np.nanmax(plane.y)
        width = (np.nanmax(plane.x) - np.nanmin(plane.x)) * np.cos(np.radians(south + north) / 2)
        ratio = (north - south) / width if width > 0 else 1
    elif len(plane.dims) == 1:  # A mesh.
        left, right, bottom, top = plane.extent
        ratio = (top - bottom) / (right - left) if right > left else 1
    else:
        ratio = len(np.unique(plane.y)) / len(np.unique(plane.x))
    return float(np.clip(ratio, flattest, 1.3))


def paint_sizes(
    axes: Any,
    plane: Plane,
    layered: np.ndarray,
    label: str,
    colours: str,
    quantile: float = _TOP_QUANTILE,
) -> None:
    """The root mean square over the layers, with a colour bar that ends at that `quantile`."""
    counts = np.isfinite(layered).sum(axis=0)
    errors = np.hypot.reduce(np.nan_to_num(layered)) / np.sqrt(np.where(counts, counts, np.nan))
    top = np.nanquantile(errors, quantile) if counts.any() else 0
    painted = paint(axes, plane, errors, cmap=colours, vmin=0, vmax=top or 1)
    painted.set_cmap(painted.get_cmap().with_extremes(bad=DROPPED))
    if not counts.all():
        explain_colour(axes, DROPPED, "no value")
    bar = axes.inset_axes([1.015, 0, 0.025, 1])
    axes.figure.colorbar(painted, cax=bar, extend="max" if quantile < 1 else "neither", label=label)


def paint(axes: Any, plane: Plane, values: np.ndarray, **colouring: Any) -> Any:
    """Show a number or an RGB colour at each point."""
    if plane.pixels is None:
        size = float(np.clip(30000 / len(values), 10, 110))
        has_value = np.isfinite(values) if values.ndim == 1 else (values != DROPPED).any(axis=1)
        order = np.argsort(has_value, kind="stable")  # Grey dots must not cover the others.
        x, y, sizes = plane.x[order], plane.y[order], np.where(has_value[order], size, size / 3)
        return axes.scatter(x, y, sizes, values[order], plotnonfinite=True, zorder=1.7, **colouring)
    image = values[plane.pixels]
    image[plane.pixels < 0] = DROPPED if values.ndim == 2 else np.nan
    placement = {"extent": plane.extent, "origin": "lower", "aspect": "auto"}
    return axes.imshow(image, interpolation="nearest", **placement, **colouring)


def layers_of(grid: Grid, plane: Plane) -> np.ndarray:
    """The flat column index of each (layer, point); a layer fixes all the other dimensions."""
    shown = [grid.dims.index(dim) for dim in plane.dims]
    columns = np.moveaxis(np.arange(grid.size).reshape(grid.shape), shown, range(-len(shown), 0))
    return columns.reshape(-1, len(plane.x))


def layers_and_points(layered: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where these columns are in `layered`, which is from `layers_of`."""
    return np.divmod(np.argsort(layered.ravel())[columns], layered.shape[1])


def layer_name(grid: Grid, plane: Plane, column: np.ndarray) -> str:
    """Return the label of the layer that `column` lies in, such as "level = 850"."""
    located, indices = locations(grid, column), np.unravel_index(column[0], grid.shape)
    return literal(
        ", ".join(
            f"{dim} = {located[dim][0] if dim in located else index}"
            for dim, index, length in zip(grid.dims, indices, grid.shape, strict=True)
            if dim not in plane.dims and length > 1
        )
    )
