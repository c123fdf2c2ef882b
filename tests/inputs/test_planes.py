"""Areas and positions of grids and meshes in metres."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial import ConvexHull

import mpivcs
from mpivcs.errors import InputError

VALUES = np.random.default_rng(0).random((20, 6))
NODES = np.array([[0.0, 0], [10, 0], [30, 5], [0, 20], [15, 25], [40, 40]]) + np.array([5e5, 6e6])
FACES = np.array([[0, 1, 4, 3], [1, 2, 4, -1], [2, 5, 4, -1]])
AREAS = np.array([ConvexHull(NODES[face[face >= 0]]).volume for face in FACES])


def along(axis, units="m"):
    return {"standard_name": f"projection_{axis}_coordinate", "units": units}


def assert_areas(tmp_path, dataset, expected, **keywords):
    dataset.to_netcdf(tmp_path / "a.nc")
    _, found = mpivcs.open_matrix(tmp_path / "a.nc", "v", **keywords).weights("area")
    np.testing.assert_allclose(found / found.sum(), np.ravel(expected) / np.sum(expected))


def mesh(location):
    topology = {"node_coordinates": "east north", "face_node_connectivity": "faces"}
    values = VALUES[:, : 3 if location == "face" else 6]
    return xr.Dataset(
        {
            "mesh": ((), 0, {"cf_role": "mesh_topology"} | topology),
            "faces": (("face", "corner"), FACES + 1, {"start_index": 1, "_FillValue": 0}),
            "east": ("node", NODES[:, 0], along("x")),
            "north": ("node", NODES[:, 1], along("y")),
            "v": (("time", location), values, {"mesh": "mesh", "location": location}),
        }
    )


def grid(x, y, units="m", **mapping):
    coords = {"x": ("x", x, along("x", units)), "y": ("y", y, along("y", units))}
    attrs = {"grid_mapping": "crs"} if mapping else {}
    data = {"v": (("time", "y", "x"), VALUES.reshape(20, 2, 3), attrs), "crs": ((), 0, mapping)}
    return xr.Dataset(data, coords)


def test_areas_of_a_mesh(tmp_path):
    assert_areas(tmp_path, mesh("face"), AREAS)
    assert_areas(tmp_path, mesh("face"), AREAS[1:], sel={"x": slice(5e5 + 15, 6e5)})
    shares = AREAS / (FACES >= 0).sum(axis=1)
    of_nodes = [shares[(node == FACES).any(axis=1)].sum() for node in range(6)]
    assert_areas(tmp_path, mesh("node"), of_nodes)
    declared = mesh("face").assign(size=("face", [1.0, 2, 3], {"standard_name": "cell_area"}))
    assert_areas(tmp_path, declared, [1, 2, 3])


def test_areas_of_a_grid(tmp_path):
    uneven = grid([0.0, 10, 30], [5.0, 0])
    assert_areas(tmp_path, uneven, [10, 15, 20] * 2)
    uneven["ends"] = ("x", "end"), [[-1.0, 1], [1, 20], [20, 31]]
    uneven.x.attrs["bounds"] = "ends"
    assert_areas(tmp_path, uneven, [2, 19, 11] * 2)


def test_stations_on_a_projected_grid(monkeypatch):
    # On a sphere, Mercator's projection is x = Rλ and y = R artanh(sin φ).
    mapping = {
        "grid_mapping_name": "mercator",
        "earth_radius": 6371e3,
        "standard_parallel": 0.0,
        "longitude_of_projection_origin": 10.0,
        "false_easting": 500.0,
    }
    x, y = 500 + 6371 * np.radians([0, 1, 2]), 6371 * np.arctanh(np.sin(np.radians([50, 51])))
    stations = pd.DataFrame({"name": ["a", "b"], "lat": [50.1, 50.9], "lon": [11.1, 11.9]})

    def kept(dataset):
        return sorted(mpivcs.select_columns(dataset, 2, keep=stations).columns)

    with pytest.raises(InputError, match="neither those nor a projection"):
        kept(grid(x, y, "km"))
    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"mpivcs\[projections\]"):
        patch.setitem(sys.modules, "pyproj", None)
        kept(grid(x, y, "km", **mapping))
    pytest.importorskip("pyproj")
    assert kept(grid(x, y, "km", **mapping)) == [1, 5]
    with pytest.raises(InputError, match="incomplete or unknown"):
        kept(grid(x, y, "km", grid_mapping_name="lambert_conformal_conic"))
