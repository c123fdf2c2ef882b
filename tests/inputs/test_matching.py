"""The test of "the same place or time": rounding is no difference, and a step always is."""

import cftime
import numpy as np
import pytest

from mpivcs.grid.coordinates import Coordinate
from mpivcs.grid.matching import is_same_coordinate

SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}
DAYS = {"units": "days since 2000-01-01"}


@pytest.fixture(params=range(25))
def rng(request):
    return np.random.default_rng(request.param)


def coordinate(values, **attrs):
    values = np.asarray(values)
    return Coordinate(("y", "x")[: values.ndim], values, attrs)


def same(first, second, name="x"):
    """The answer, which must not depend on which of the two is the matrix's."""
    first, second = (c if isinstance(c, Coordinate) else coordinate(c) for c in (first, second))
    answer = is_same_coordinate(name, first, second)
    assert is_same_coordinate(name, second, first) == answer
    return answer


def random_axis(rng, most_offset):
    """Even or uneven, in either direction; and its smallest step."""
    step, length = 10 ** rng.uniform(-3, 3), rng.integers(2, 200)
    steps = np.ones(length) if rng.random() < 0.5 else 10 ** rng.uniform(0, 2, length)
    offset = rng.choice([-1, 1]) * most_offset ** rng.random()
    return step * (offset + np.cumsum(steps))[:: rng.choice([-1, 1])], step


def random_dates(rng):
    step = rng.choice([1, 60, 3600, 86400, 30 * 86400])
    seconds = rng.integers(10**9) + step * np.arange(rng.integers(1, 50))
    return np.datetime64("1980-01-01", "s") + seconds


def as_cf(rng, dates):
    unit, epoch = rng.choice(list(SECONDS)), rng.choice(["0001-01-01", "1900-01-01", "2020-03-04"])
    values = (dates - np.datetime64(epoch)) / np.timedelta64(SECONDS[unit], "s")
    return coordinate(values, units=f"{unit} since {epoch}", calendar="proleptic_gregorian")


def spellings(rng, dates):
    objects = [cftime.datetime(*d.timetuple()[:6], calendar="standard") for d in dates.tolist()]
    nanoseconds = dates.astype("M8[ns]")
    return [
        as_cf(rng, dates),
        coordinate(nanoseconds),
        coordinate(nanoseconds.astype(np.int64), units="nanoseconds since 1970-01-01"),
        coordinate(objects),
        coordinate(dates.astype(str)),
    ]


def test_rounding_is_no_difference(rng):
    values, _ = random_axis(rng, most_offset=1e5)
    single = values.astype("f4")
    for copy in single, single.astype("f8"), np.nextafter(single, np.inf), values / 3 * 3:
        assert same(values, copy)


def test_no_offset_hides_a_step(rng):
    values, step = random_axis(rng, most_offset=1e13)
    moved, index = values.copy(), rng.integers(1, len(values))
    moved[index] = (values[index - 1] + values[index]) / 2
    order = rng.permutation(len(values))
    for other in values + step, values - step / 2, moved, values[::-1]:
        assert not same(values, other)
        assert not same(values[order], other[order])
    assert not same(values, (values + 100 * step).astype("f4"))


def test_a_step_shows_in_a_few_points_of_a_grid(rng):
    values, _ = random_axis(rng, most_offset=1e13)
    indices = rng.integers(1, len(values), 2)
    few, neighbours = values[indices], values[indices - 1]
    assert is_same_coordinate("x", coordinate(few), coordinate(np.nextafter(few, 0)), values)
    assert not is_same_coordinate("x", coordinate(few), coordinate(neighbours), values)


def test_curvilinear_and_scattered_points(rng):
    v, u = np.mgrid[-1:1:60j, -1:1:70j] * 10 ** rng.uniform(-1, 1)
    lat = rng.uniform(-60, 60) + v - u**2 / 50
    scattered = rng.permutation(lat.ravel())
    for values in lat, scattered:
        single = values.astype("f4")
        assert same(values, single, "lat") and same(single, np.nextafter(single, 0), "lat")
        assert not same(values, values + (v[1, 0] - v[0, 0]), "lat")
    northing = 5e6 + 1e5 * scattered
    assert same(northing, northing.astype("f4"))


def test_dates_in_any_form(rng):
    dates = random_dates(rng)
    ours = as_cf(rng, dates)
    assert all(same(ours, theirs) for theirs in spellings(rng, dates))
    for shift in 1, -3600, 86400, 365 * 86400:
        assert not any(same(ours, theirs) for theirs in spellings(rng, dates + shift))


def test_dates_in_float32(rng):
    dates = np.datetime64("2015-01-01", "s") + 3600 * (rng.integers(10**4) + np.arange(30))
    exact = as_cf(rng, dates)
    if "0001" not in exact.attrs["units"]:  # There float32 cannot tell the hours apart.
        rounded = coordinate(exact.values.astype("f4"), **exact.attrs)
        assert same(rounded, exact) and same(rounded, dates)
    assert not same(coordinate(exact.values.astype("f4"), **exact.attrs), dates + 3600)


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ([1, 2], [1.0, 2.0], True),
        ([10**17], [10**17 + 1], False),
        ([1e9], [1e9 + 1], False),
        (52.3, np.float32(52.3), True),
        (5e6 + 0.3 + np.arange(9), np.float32(5e6 + 0.3 + np.arange(9)), True),
        ([0.1, np.nan, np.inf], np.float32([0.1, np.nan, np.inf]), True),
        ([0.1, np.nan], [0.1, 0.2], False),
        ([np.nan, np.nan], [0.1, 0.2], False),
        ([1.0, 2.0], [1.0, 2.0, 3.0], False),
        (["a", "b"], np.array(["a", "b"], object), True),
        (["a", "b"], [b"a", b"b"], True),
        (["a", "b"], ["b", "a"], False),
        (["7", "8"], [7, 8], True),
        (["a", "b"], [0, 1], False),
        (coordinate([0, 6], units="hours"), np.array([0, 360], "m8[m]"), True),
        (coordinate([0, 6], units="hours"), np.array([0, 6], "m8[D]"), False),
        (coordinate([0, 1], **DAYS), [0.0, 1.0], True),
        (coordinate([0, 1], **DAYS), ["a", "b"], False),
        (coordinate([0, 1], **DAYS), coordinate([0, 1], units="days since 2001-01-01"), False),
        (coordinate([0, 58], **DAYS), coordinate([0, 58], **DAYS, calendar="noleap"), True),
        (coordinate([0, 59], **DAYS), coordinate([0, 59], **DAYS, calendar="noleap"), False),
        (coordinate([1], units="moons since 1"), coordinate([1.0], units="moons since 1"), True),
        (coordinate([1], units="moons since 1"), coordinate([1], units="moons since 2"), False),
    ],
)
def test_cases(first, second, expected):
    assert same(first, second) == expected
