"""Seeded random jobs: a command, a field in a file, and options that make its arrays grow."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray

import mpivcs

SHAPES = [
    (60, 30, 50),
    (300, 20, 30),
    (300, 100, 160),
    (1500, 50, 60),
    (6000, 8, 10),
    (9000, 20, 25),
]
COMMANDS = mpivcs.select_columns, mpivcs.cur, mpivcs.evaluate, mpivcs.partition


@dataclass
class Job:
    function: object
    field: xarray.Dataset
    options: dict

    def run(self, path, memory):
        """On the field as it was saved there."""
        options = dict(self.options)
        names = list(self.field) if len(self.field) > 1 else "u"
        matrix = mpivcs.open_matrix(path, names, missing=options.pop("missing", "drop"))
        return self.function(matrix, memory=memory, **options)

    def __repr__(self):
        short = {
            name: f"{len(value)} of them" if name in ("index", "keep", "candidates") else value
            for name, value in self.options.items()
            if name not in ("network", "weights")
        }
        shapes = [(each.shape, each.dtype.name) for each in self.field.values()]
        return f"{self.function.__name__} of {shapes} with {short}"


def smooth_field(rng, shape, names, dtype):
    m, ny, nx = shape
    y, x = np.meshgrid(np.linspace(0, 1, ny), np.linspace(0, 1, nx), indexing="ij")
    centres = rng.random((2, 60, 1))
    modes = np.exp(-((y.ravel() - centres[0]) ** 2 + (x.ravel() - centres[1]) ** 2) / 0.02)
    variables = {}
    for name in names:
        values = rng.standard_normal((m, 60), np.float32) @ modes.astype(np.float32)
        values += 0.1 * rng.standard_normal(values.shape, np.float32)
        variables[name] = ("time", "lat", "lon"), values.reshape(shape).astype(dtype)
    coordinates = {"lat": np.linspace(30, 60, ny), "lon": np.linspace(0, 40, nx)}
    return xarray.Dataset(variables, coordinates | {"time": pd.date_range("1980", periods=m)})


def random_job(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def chance(probability):
        return rng.random() < probability

    function = COMMANDS[seed % len(COMMANDS)]
    shape = pick(*SHAPES)
    m, n = shape[0], shape[1] * shape[2]
    is_partition = function is mpivcs.partition
    has_several = function in (mpivcs.select_columns, mpivcs.evaluate) and chance(0.2)
    field = smooth_field(rng, shape, "uv" if has_several else "u", pick("f4", "f4", "f8"))
    r = min(pick(3, 12, 40, 100), m // 2, n // 2)
    options = {"center": chance(0.6)}
    if chance(0.2):
        options["anomaly"] = pick("month", "dayofyear" if m > 1000 else "month")
    if chance(0.15):
        options["standardize"] = True
    if chance(0.15):
        options["weights"] = rng.uniform(0.5, 2, n)
    if chance(0.15):
        options["missing"] = pick("drop", "fill", "estimate")
        for each in field.values():
            each.values[rng.integers(m, size=20), 0, rng.integers(shape[2], size=20)] = np.nan
    if is_partition:
        of = pick("rows", "columns")
        members, entries = (m, n) if of == "rows" else (n, m)
        sets = min(pick(2, 8, 40, 200), members // 20)
        options |= {"of": of, "n_sets": sets, "dims": min(pick(0, 2, 5), entries // 4)}
        options |= {"restarts": pick(1, 3), "max_iter": 2, "init": pick("random", None)}
        return Job(function, field, options)

    predicts = function is mpivcs.evaluate or (function is mpivcs.select_columns and chance(0.6))
    if function is mpivcs.evaluate:
        options["network"] = {
            name: shape[2] + rng.choice(n - shape[2], r, replace=False) for name in pick("a", "abc")
        }
    else:
        options |= {"max_error": 0.3} if chance(0.15) else {"r": r}
        thorough = "best" if options.get("r", m) < 10 else "fast"  # It is slow for many columns.
        options["preset"] = pick("balanced", "balanced", "fast", thorough, "paper")
        if chance(0.15):
            options["candidates"] = np.arange(shape[2], n, pick(1, 2 if n < 1000 else 5))
        if chance(0.15):
            options["min_distance"] = "30km"
    if predicts and function is mpivcs.select_columns:
        options["goal"] = "predict"
    if predicts and options.get("preset") != "paper":
        if chance(0.25):
            count = min(pick(2, 30, 120), n // 20)
            labels = np.arange(n) * count // n
            options["index"] = {f"i{k}": labels == k for k in range(count)}
        elif has_several and chance(0.5):
            options["joint"] = True
        elif "max_error" not in options and chance(0.25):
            options |= {"neighbours": 16, "sparse": chance(0.5)}
    return Job(function, field, options)
