"""A valid range in unpacked units, on packed data. Packing rounds, also at the range's ends."""

import h5py
import numpy as np
import pytest

import mpivcs

OFFSET = 10.0


@pytest.mark.parametrize("scale", [0.5, -0.5])
@pytest.mark.parametrize("given", ["valid_range", "valid_min", "valid_max"])
@pytest.mark.parametrize(
    ("low", "high"), [(12.7, 14.3), (12.8, 14.2)], ids=["rounded outwards", "rounded inwards"]
)
def test_a_stored_value_is_valid_if_a_valid_one_packs_to_it(path, low, high, given, scale):
    def pack(values):
        return np.rint((values - OFFSET) / scale).astype(np.int16)

    stored = pack(np.arange(11, 16.5, 0.5))
    with h5py.File(path, "w") as file:
        attrs = file.create_dataset("A", data=[stored, stored]).attrs
        attrs.update(scale_factor=scale, add_offset=OFFSET)
        attrs[given] = {"valid_range": [low, high], "valid_min": low, "valid_max": high}[given]
    valid = np.linspace(0 if given == "valid_max" else low, 20 if given == "valid_min" else high)

    result = mpivcs.select_columns(mpivcs.open_matrix(path), 1)

    read = result.reconstruct(result.C)[0]  # The matrix has rank 1, so this is all of it.
    expected = np.where(np.isin(stored, pack(valid)), stored * scale + OFFSET, np.nan)
    np.testing.assert_allclose(read, expected, rtol=1e-5)
