"""Summaries and pictures give a network's designer units, names and a next step."""

import itertools
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray

import mpivcs
from mpivcs.records.selection.summary import summary_text
from tests.launch import run_mpivcs

NAMES = [f"Station {letter}" for letter in "ABCDEFGHIJKLMNOP"]


@pytest.fixture(scope="module")
def field():
    """The first four stations are so close that their names cannot all stand above them."""
    random = np.random.default_rng(0)
    lat, lon = random.uniform(48, 54, 16), random.uniform(7, 14, 16)
    lat[:4], lon[:4] = [51, 51, 51.1, 51.1], [10, 10.2, 10, 10.2]
    covariance = np.exp(-np.hypot(lat - lat[:, None], lon - lon[:, None]) / 8)
    values = random.multivariate_normal(np.zeros(16), covariance, 200)
    coords = {"station": NAMES, "lat": ("station", lat), "lon": ("station", lon)}
    coords["time"] = pd.date_range("2020", periods=200)
    return xarray.DataArray(values, coords, ("time", "station"), "t2m", {"units": "K"})


@pytest.fixture(scope="module")
def network(field):
    return mpivcs.select_columns(field, 12, center=True, goal="predict")


def test_a_network_leads_with_its_error_in_units_and_names_what_closes(network):
    lines = summary_text(network, "a.nc").splitlines()
    assert lines[1].startswith(f"  unseen error      RMS {network.unseen_rms_error:.4g} K")
    closed = [name for column, name in enumerate(NAMES) if column not in network.columns]
    assert f"  not chosen        {', '.join(closed)}" in lines and len(lines) <= 20


def test_closing_a_station_is_priced_in_units(field):
    result = mpivcs.evaluate(field, range(12), center=True)
    text, worst = summary_text(result, "a.nc"), result.errors_without.argmax()
    (line,) = (each for each in text.splitlines() if NAMES[result.columns[worst]] in each)
    rms = result.errors_without[worst] * result.unseen_rms_error / result.unseen_error
    assert f"RMS {rms:.4g} K" in line
    assert "6 between these" in text and len(text.splitlines()) <= 20


@pytest.mark.thorough
@pytest.mark.parametrize("command", ["select --goal predict", "cur"])
def test_the_next_commands_run_as_they_are_printed(field, command, tmp_path):
    field.to_netcdf(tmp_path / "t.nc")
    done = run_mpivcs(*command.split(), "t.nc", "-r", 4, "-o", "my net.nc", cwd=tmp_path)
    for line in done.stdout.partition("  next ")[2].splitlines():
        words = ["t.nc" if word.endswith("_DATA") else word for word in shlex.split(line)]
        run_mpivcs(*words[1:], cwd=tmp_path)
    assert (tmp_path / "my net.png").exists()


def test_a_map_has_the_variable_its_units_and_a_key_and_its_names_stay_apart(network):
    figure = network.plot("error")
    figure.draw_without_rendering()
    axes = figure.axes[0]
    assert axes.child_axes[0].get_ylabel() == "RMS error of t2m (K)"
    assert [each.get_text() for each in axes.get_legend().get_texts()] == ["chosen", "not chosen"]
    boxes = [text.get_window_extent() for text in axes.texts]
    assert len(boxes) == 16
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
