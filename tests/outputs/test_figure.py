"""Pictures put each column where it belongs, on every kind of grid."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import mpivcs
from mpivcs.grid.coordinates import Coordinate, Grid
from mpivcs.matrix.source import Description
from mpivcs.plot.maps import paint
from mpivcs.plot.page import draw, new_figure, save_figure
from mpivcs.plot.polar import draw_graticule
from mpivcs.plot.raster import find_plane
from mpivcs.plot.style import DROPPED, error_title, mark_label, set_colours
from mpivcs.records.selection.physical_errors import rms_errors
from tests.archive import weather
from tests.outputs.records import EAST, MAP, NORTH, TIME, data, record


def located(dims, latitudes, longitudes):
    coords = {"y": Coordinate(dims, latitudes, NORTH), "x": Coordinate(dims, longitudes, EAST)}
    return Grid(dims, latitudes.shape, coords)


def across_the_date_line():
    j, i = np.mgrid[:5, :7]
    return located(("j", "i"), 10.0 + 4 * j + i, (165.0 + 5 * i - j + 180) % 360 - 180)


def scattered(count):
    random = np.random.default_rng(0)
    return located(("station",), random.uniform(40, 60, count), random.uniform(0, 30, count))


def colour_at(axes, x, y):
    (image,) = axes.images
    (west, east, south, north), pixels = image.get_extent(), image.get_array()
    row = min(int((y - south) / (north - south) * pixels.shape[0]), pixels.shape[0] - 1)
    column = min(int((x - west) / (east - west) * pixels.shape[1]), pixels.shape[1] - 1)
    return np.asarray(pixels[row, column])


@pytest.mark.parametrize(
    "grid", [MAP, Grid(("lon", "lat"), (7, 5), MAP.coords), across_the_date_line()]
)
def test_points_lie_on_the_colour_of_their_set(grid):
    result = record(TIME, grid)
    axes = draw(result).axes[0]
    points = axes.collections[0].get_offsets()
    latitudes, longitudes = list(result.coordinates.values())[:2]
    np.testing.assert_allclose(points % 360, np.column_stack([longitudes, latitudes]) % 360)
    colours = [colour_at(axes, *point) for point in points]
    np.testing.assert_allclose(colours, set_colours(result.labels[result.columns]))
    assert np.ptp(axes.get_xlim()) < 40


@pytest.mark.parametrize("count", [100, 4000])
def test_a_flat_mesh_is_a_map_and_a_volume_is_not(count):
    y, x, z = np.random.default_rng(0).random((3, count)) * [[1], [4], [1]]
    coords = {"y": Coordinate(("node",), y), "x": Coordinate(("node",), x)}
    result = record(TIME, Grid(("node",), (count,), coords))
    axes = draw(result).axes[0]
    points = np.column_stack([x, y])[result.columns]
    np.testing.assert_allclose(axes.collections[-1].get_offsets(), points)
    assert not axes.yaxis_inverted() and axes.get_box_aspect() == pytest.approx(0.25, abs=0.02)
    if axes.images:
        colours = [colour_at(axes, *point) for point in points]
        np.testing.assert_allclose(colours, set_colours(result.labels[result.columns]))
    assert find_plane(Grid(("node",), (count,), coords | {"z": Coordinate(("node",), z)})) is None


def test_dropped_columns_are_grey():
    np.testing.assert_allclose(colour_at(draw(record()).axes[0], 1.1, -30), DROPPED)


def test_errors_are_shown_in_physical_units():
    result, A = record(), data()
    residual = np.delete(A - result.reconstruct(A[:, result.columns]).reshape(A.shape), 3, axis=0)
    mean_square = np.average(residual**2, axis=0, weights=np.delete(result.row_weights, 3))
    np.testing.assert_allclose(rms_errors(result), np.sqrt(mean_square), atol=1e-10)


def test_the_level_with_most_points_is_shown():
    level = Coordinate(("level",), np.array([850, 500]))
    grid = Grid(("level", "lat", "lon"), (2, 5, 7), {**MAP.coords, "level": level})
    axes = draw(record(TIME, grid, chosen=(8, 40, 50, 69))).axes[0]
    assert "level = 500" in axes.get_title()
    assert [len(points.get_offsets()) for points in axes.collections] == [3, 1]


def test_time_steps_get_dates():
    axes = draw(record(MAP, TIME, chosen=(8, 2))).axes[1]
    assert axes.get_xticklabels()[-1].get_text() == "2000-12-01"


def test_many_scattered_points_become_a_surface():
    assert find_plane(scattered(50)).pixels is None
    assert (find_plane(scattered(5000)).pixels >= 0).mean() > 0.99


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("grid", [scattered(40), Grid(("$x^",), (1_000_000,))], ids=["dots", "1e6"])
def test_a_picture_is_written(grid, tmp_path):
    result = record(Grid(("row",), (5,)), grid, dtype=np.float32, chosen=(8, 2))
    result = dataclasses.replace(
        result,
        energy=np.empty(0),
        dims_history=np.empty((0, 1), int),
        description=dataclasses.replace(result.description, variable="$\\nonsense$"),
    )
    save_figure(draw(result), tmp_path / "picture.png", overwrite=False)
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


def test_coastlines_lie_where_the_land_is_and_angles_have_hemispheres():
    coords = {
        "lat": Coordinate(("lat",), np.linspace(62, 68, 5), NORTH),
        "lon": Coordinate(("lon",), np.linspace(334, 348, 7), EAST),
    }
    axes = draw(record(TIME, Grid(("lat", "lon"), (5, 7), coords))).axes[0]
    x, y = np.vstack([line.get_xydata() for line in axes.lines]).T
    iceland = (abs(x - 341) < 8) & (abs(y - 65) < 2)
    extremes = [f(each[iceland]) for each in (x - 360, y) for f in (np.min, np.max)]
    np.testing.assert_allclose(extremes, [-24.5, -13.5, 63.4, 66.5], atol=0.15)
    assert axes.xaxis.get_major_formatter()(340) == "20°W"


def test_each_variable_has_a_panel_and_kept_stations_a_mark():
    data = weather()
    result = mpivcs.select_columns(data, 6, keep=[3, 20], goal="predict")
    others = draw(result).subfigs[0].axes
    new, kept = (points.get_offsets() for points in others[0].collections)
    assert len(new) == 4 and kept[:, 1].tolist() == result.coordinates["latitude"][:2].tolist()
    for axes, name, errors in zip(others, data, result.unseen_column_errors, strict=True):
        assert axes.get_title() == f"{name}: estimated error on unseen rows"
        assert np.nanmax(axes.images[0].get_array()) == pytest.approx(np.nanmax(errors))


def test_a_network_leads_with_its_named_places_and_what_they_are_worth():
    data = weather()[next(iter(weather()))]
    chosen = mpivcs.select_columns(data, 5, center=True, goal="predict")
    stations = pd.DataFrame({"name": list("ABCDE")} | chosen.coordinates)
    result = mpivcs.evaluate(data, stations, center=True)
    error, gains, curve, closing = result.plot().axes

    assert [text.get_text() for text in error.texts] == list("ABCDE")
    largest_gain = 100 * np.nanmax(result.gains) / result.unseen_error
    assert np.nanmax(gains.images[0].get_array()) == pytest.approx(largest_gain)
    ours, at_random, even = (line.get_ydata()[-1] for line in curve.lines)
    assert even == pytest.approx(result.even_error * ours / result.unseen_error)
    assert ours == pytest.approx(result.unseen_rms_error)
    assert at_random == pytest.approx(result.random_error * ours / result.unseen_error)
    assert closing.get_yticklabels()[0].get_text() == "ABCDE"[result.errors_without.argmax()]
    assert chosen.random_error_curve[-1] == pytest.approx(result.random_error, rel=0.1)


@pytest.mark.filterwarnings("error")
def test_each_panel_can_stand_alone():
    result = record()
    sets = mpivcs.partition(np.random.default_rng(0).random((9, 30)), n_sets=2, dims=2)
    for each, names in (result, "error sets curve energy"), (sets, "sets dimensions"):
        for name in names.split():
            assert len(each.plot(name).axes) == 1
    assert len(sets.plot(["patterns"]).axes) == 2
    assert result.plot("error")._repr_png_().startswith(b"\x89PNG")
    assert "relative error" in result._repr_html_() and "<pre>" in sets._repr_html_()
    for name, hint in ("gains", "evaluate"), ("eror", "Did you mean 'error'"):
        with pytest.raises(mpivcs.InputError, match=hint):
            result.plot(name)


@pytest.mark.parametrize("pole", [1, -1])
def test_a_polar_cap_is_seen_from_above(pole):
    coords = {
        "lat": Coordinate(("lat",), pole * np.linspace(60, 84, 5), NORTH),
        "lon": Coordinate(("lon",), np.arange(8) * 45.0, EAST),
    }
    result = record(TIME, Grid(("lat", "lon"), (5, 8), coords), chosen=(8, 10, 32))
    axes = result.plot("sets").axes[0]
    greenwich, east, inner = points = axes.collections[0].get_offsets()

    radius = np.tan(np.radians(12))  # At 66°.
    np.testing.assert_allclose([greenwich, east], [[0, -pole * radius], [radius, 0]], atol=1e-9)
    assert np.hypot(*inner) < radius / 3
    colours = [colour_at(axes, *point) for point in points]
    np.testing.assert_allclose(colours, set_colours(result.labels[result.columns]))


def test_a_wide_table_lends_no_name_to_an_axis():
    assert error_title(Description(TIME, MAP, "table")) == "RMS error"
    assert error_title(Description(TIME, MAP, "t2m", {"units": "K"})) == "RMS error of t2m (K)"


def test_the_key_tells_given_stations_from_chosen_ones():
    result = record()
    for count, label in (0, "chosen"), (1, "new"), (None, "given"):
        network = {"kept": result.columns[:count].tolist()}
        assert mark_label(dataclasses.replace(result, network=network)) == label


def test_dots_without_a_value_lie_below_the_others():
    dots = paint(new_figure().add_subplot(), find_plane(scattered(3)), np.array([1, 2, np.nan]))
    assert dots.get_array().tolist() == [None, 1, 2]


def test_the_names_of_a_graticule_keep_apart():
    axes = new_figure().add_subplot(xlim=(-0.29, 0.29), ylim=(-0.29, 0.29))
    draw_graticule(axes, 1)
    places = np.array([text.get_position() for text in axes.texts])
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    assert distances[np.triu_indices(len(places), 1)].min() > 0.04
