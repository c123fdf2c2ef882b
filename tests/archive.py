"""A small weather archive, and the matrix that xarray and NumPy prepare from it."""

import numpy as np
import pandas as pd
import xarray

LEVELS = {"u10": (0, 4, "m s-1"), "v10": (1, 3, "m s-1"), "t2m": (280, 9, "K")}


def weather(steps=150, freq="219h", shape=(9, 12), seed=0):
    """Three variables with seasons, a daily cycle and a trend, on a global grid."""
    rng, time = np.random.default_rng(seed), pd.date_range("2008-01-01", periods=steps, freq=freq)
    coords = {
        "time": time,
        "latitude": ("latitude", np.linspace(80, -80, shape[0]), {"units": "degrees_north"}),
        "longitude": ("longitude", np.arange(shape[1]) * 360 / shape[1], {"units": "degrees_east"}),
    }
    cycles = np.column_stack(
        [np.cos(time.day_of_year / 58), np.sin(time.hour / 4), np.arange(steps) / steps]
    )
    patterns, variables = (
        rng.standard_normal((23, *shape)) * 0.8 ** np.arange(23)[:, None, None],
        {},
    )
    for name, (mean, size, units) in LEVELS.items():
        values = np.tensordot(np.hstack([cycles, rng.standard_normal((steps, 20))]), patterns, 1)
        values += 0.02 * rng.standard_normal(values.shape)
        variables[name] = tuple(coords), mean + size * values, {"units": units}
    return xarray.Dataset(variables, coords)


def prepared(dataset, anomaly=None, detrend=False, standardize=False, weights=1.0, center=True):
    """Each variable's rows, one after another. Gaps are filled."""
    blocks = []
    for array in dataset.data_vars.values():
        values = array.values.reshape(len(array), -1).astype(float)
        keys = [getattr(array.time.dt, part).values for part in (anomaly or "").split(",") if part]
        if center:
            values -= (
                pd.DataFrame(values).groupby(keys or np.zeros(len(array))).transform("mean").values
            )
        days = ((array.time - array.time[0]) / np.timedelta64(1, "D")).values
        for column in values.T if detrend else ():
            if (known := ~np.isnan(column)).any():
                column -= np.polyval(np.polyfit(days[known], column[known], 1), days)
        variances = np.nan_to_num(pd.DataFrame(values**2).mean().values)
        if standardize:
            values /= np.sqrt(variances)
        elif len(dataset.data_vars) > 1:
            values /= np.sqrt(np.average(variances, weights=(variances > 0) * weights))
        blocks.append(np.nan_to_num(values) * np.sqrt(weights))
    return np.vstack(blocks)
