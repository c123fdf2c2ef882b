"""Random requests for a network, and a literal check of a choice against one."""

import itertools
import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr

import mpivcs


def haversine(first, second):
    """In km, between (latitude, longitude) pairs in degrees."""
    (a, b), (c, d) = np.radians(first), np.radians(second)
    half = np.sin((c - a) / 2) ** 2 + np.cos(a) * np.cos(c) * np.sin((d - b) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(half))


def stations(rng, m, n, rank=None):
    """A field across the date line: smooth, or of low rank."""
    north, east = rng.uniform(-20, 40, n), rng.uniform(140, 220, n)
    apart = haversine((north[:, None], east[:, None]), (north, east))
    values = rng.standard_normal((m, n)) @ np.exp(-apart / 1500)
    if rank:
        values = rng.standard_normal((m, rank)) @ values[:rank]
    coords = {"lat": ("site", north), "lon": ("site", (east + 180) % 360 - 180)}
    return xr.DataArray(values, coords, ("time", "site"))


@dataclass
class Request:
    field: xr.DataArray
    r: int | None
    options: dict

    @classmethod
    def draw(cls, seed, n):
        rng = np.random.default_rng(seed)
        m = int(rng.choice([14, 40, 2 * n if n < 100 else 130]))
        r = int(rng.integers(1, min(m, max(n // 3, 5), 70)))
        field = stations(rng, m, n, rank=3 if rng.random() < 0.15 else None)
        options, kinds = {"seed": seed}, rng.permutation(3)[: rng.integers(1, 4)]
        if 0 in kinds:
            options["min_distance"] = f"{rng.uniform(2000, 7000) / r**0.5:.0f}km"
        if 1 in kinds:
            options["cost"] = rng.integers(rng.integers(2), 9, n) / 4
            options["budget"] = float(rng.integers(1, 5 * r + 1) / 4)
        if 2 in kinds:
            options["regions"] = np.append([-3, 0, 7], rng.choice([-3, 0, 7, np.nan], n - 3))
            least = rng.integers(0, r // 2 + 2, 3)
            ends = zip(least.tolist(), (least + rng.integers(0, r, 3)).tolist(), strict=True)
            options["quota"] = dict(list(zip((-3, 0, 7), ends, strict=True))[: rng.integers(1, 4)])
        if rng.random() < 0.4:
            options["keep"] = rng.permutation(n)[: rng.integers(1, r // 2 + 2)][:r]
        if rng.random() < 0.3:
            options["candidates"] = np.sort(rng.permutation(n)[: max(2 * n // 3, r)])
        options["goal"] = "predict" if rng.random() < 0.4 else "approximate"
        options["preset"] = str(rng.choice(["balanced", "balanced", "fast", "paper"]))
        return cls(field, None if 1 in kinds and rng.random() < 0.4 else r, options)

    def run(self, own=slice(None), **more):
        """The result, or None if it is refused."""
        try:
            with warnings.catch_warnings(action="ignore", category=mpivcs.MpivcsWarning):
                return mpivcs.select_columns(self.field[:, own], self.r, **self.options | more)
        except mpivcs.InputError as error:
            assert any(name in str(error) for name in ("min_distance", "budget", "quota")), error
            return None

    def distance(self, first, second):
        places = np.array([self.field.lat.values, self.field.lon.values])
        return haversine(places[:, first], places[:, second])

    def faults(self, columns):
        """Kept columns may break a limit among themselves, but new ones must not add to that."""
        options, columns = self.options, list(columns)
        keep = list(options.get("keep", []))
        new = [column for column in columns if column not in keep]
        if len(set(columns)) < len(columns) or not set(keep) <= set(columns):
            yield "keep"
        if not set(new) <= set(options.get("candidates", new)):
            yield "candidates"
        if len(columns) > (self.r or np.inf):
            yield "r"
        if "min_distance" in options:
            pairs = [*itertools.combinations(new, 2), *itertools.product(new, keep)]
            least = float(options["min_distance"].removesuffix("km"))
            if pairs and self.distance(*np.transpose(pairs)).min() < least:
                yield "min_distance"
        if "budget" in options:
            cost = options["cost"]
            if cost[columns].sum() > max(options["budget"], cost[keep].sum()):
                yield "budget"
        for region, (least, most) in options.get("quota", {}).items():
            count, kept = (np.sum(options["regions"][each] == region) for each in (columns, keep))
            if not least <= count <= max(most, kept):
                yield f"quota {region}"

    def can_be_met(self):
        """By trying every choice."""
        n = self.field.shape[1]
        sizes = range(1, (self.r or n) + 1) if "budget" in self.options else [self.r]
        choices = (c for size in sizes for c in itertools.combinations(range(n), size))
        return any(not next(self.faults(choice), None) for choice in choices)
