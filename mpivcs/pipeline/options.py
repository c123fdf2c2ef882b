"""A run's options: checked one by one, and then against each other."""

import math
import numbers
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from mpivcs import names
from mpivcs.errors import InputError, option, suggestion
from mpivcs.grid.positions import kilometres_in
from mpivcs.runtime.resources import parse_size

_PER_COLUMN = (
    "init",
    "weights",
    "keep",
    "candidates",
    "noise",
    "cost",
    "regions",
)  # May differ by rank.
_OF_THE_MACHINE = ("memory", "checkpoint", "checkpoint_interval", "io")  # Never change the result.


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """Those that a preset sets, such as `selector`, may be None until a `Plan` fills them in."""

    r: int | None
    max_error: float | None
    goal: str
    noise: Any
    preset: str
    method: str
    n_sets: int | None
    dims: tuple[int, ...] | None
    selector: Any
    sketch_size: int | None
    init: Any
    tol: float
    rtol: float
    max_iter: int
    refine: int
    seed: int
    center: bool
    anomaly: str | None  # Such as "month,hour".
    detrend: bool
    standardize: bool
    weights: Any
    keep: Any
    candidates: Any
    min_distance: str | float | None  # Text if it has units.
    cost: Any
    budget: float | None
    regions: Any
    quota: dict[int, tuple[int, int | None]] | None
    memory: int | None
    checkpoint: str | None
    checkpoint_interval: float
    io: str

    @property
    def predicts(self) -> bool:
        return self.goal == "predict"

    @property
    def has_limits(self) -> bool:
        return bool(self.min_distance or self.quota) or self.budget is not None

    @property
    def exact_r(self) -> int | None:
        """None also if r is only a maximum."""
        return self.r if self.budget is None else None

    def as_json(self) -> dict[str, Any]:
        """All that decides the result, with a word in place of each array."""
        values = {name: value for name, value in vars(self).items() if name not in _OF_THE_MACHINE}
        for name in _PER_COLUMN:
            if not isinstance(values[name], str | float | None):
                values[name] = "array"
        if callable(self.selector):
            values["selector"] = getattr(self.selector, "__qualname__", "callable")
        quota = {str(region): list(ends) for region, ends in (self.quota or {}).items()} or None
        return values | {"dims": self.dims and list(self.dims), "quota": quota}


def check_options(given: dict[str, Any]) -> Options:
    """None stands for an option's default."""

    def value(name: str, default: Any = None) -> Any:
        return default if given.get(name) is None else given[name]

    selector, init, checkpoint = value("selector"), value("init"), value("checkpoint")
    noise, anomaly = value("noise"), _anomaly(value("anomaly"))
    flags = {name: _flag(name, value(name, False)) for name in ("center", "detrend", "standardize")}
    # Either tolerance replaces the preset's whole stopping rule.
    own_rule = value("tol") is not None or value("rtol") is not None
    options = Options(
        r=_whole("r", value("r"), 1),
        max_error=_real("max_error", value("max_error")),
        goal=_one_of(
            "goal", value("goal", "approximate" if noise is None else "predict"), names.GOALS
        ),
        noise=_real("noise", noise) if isinstance(noise, numbers.Number) else noise,
        preset=_one_of("preset", value("preset", "balanced"), names.PRESETS),
        method=_one_of("method", value("method", "adapt-cvod"), names.METHODS),
        n_sets=_whole("n_sets", value("n_sets"), 1) or _length(value("dims")),
        dims=_dims(value("dims")),
        selector=_selector(selector),
        sketch_size=_whole("sketch_size", value("sketch_size"), 0),
        init=_one_of("init", init, names.INITS) if isinstance(init, str) else init,
        tol=_real("tol", value("tol", 0 if own_rule else None)),
        rtol=_real("rtol", value("rtol", 0 if own_rule else None)),
        max_iter=_whole("max_iter", value("max_iter"), 1),
        refine=_whole("refine", value("refine"), 0),
        seed=_whole("seed", value("seed", 0), 0),
        center=any([anomaly, *flags.values()]),
        anomaly=anomaly,
        detrend=flags["detrend"],
        standardize=flags["standardize"],
        weights=value("weights"),
        keep=value("keep"),
        candidates=value("candidates"),
        min_distance=_distance(value("min_distance")),
        cost=value("cost"),
        budget=_real("budget", value("budget")),
        regions=value("regions"),
        quota=_quota(value("quota")),
        memory=None if value("memory") is None else parse_size(value("memory")),
        checkpoint=None if checkpoint is None else _path("checkpoint", checkpoint),
        checkpoint_interval=_real("checkpoint_interval", value("checkpoint_interval", 300)),
        io=_one_of("io", value("io", "auto"), names.IO_MODES),
    )
    if noise is not None and not options.predicts:
        raise InputError(
            f"{option('noise')} is the error of future readings, which only "
            f"{option('goal', 'predict')} allows for. Leave out one of the two options."
        )
    for limit, needed, what in ("budget", "cost", "cost"), ("quota", "regions", "region"):
        if getattr(options, limit) is not None and getattr(options, needed) is None:
            raise InputError(
                f"{option(limit)} needs {option(needed)}, which gives each column's {what}."
            )
    _check_size_of_selection(options)
    _check_sets(options)
    return options


def _check_size_of_selection(options: Options) -> None:
    r, size = options.r, options.sketch_size
    if (r is None) == (options.max_error is None) and (r or options.budget is None):
        raise InputError(
            f"Give either {option('r')}, the number of columns, or {option('max_error')}, "
            f"but not both. With {option('budget')}, both may be left out."
        )
    if options.max_error is not None and not 0 < options.max_error < 1:
        raise InputError(
            f"{option('max_error')} is a relative error between 0 and 1, such as 0.05, "
            f"not {options.max_error}."
        )
    if r and size and size < r:
        raise InputError(
            f"A sketch of size {size} cannot tell r = {r} columns apart. "
            f"Make {option('sketch_size')} at least {r}, or 0 to work on the matrix itself."
        )


def _check_sets(options: Options) -> None:
    r, sets, dims = options.r, options.n_sets, options.dims
    if options.method == "none" and (sets or 1) > 1:
        raise InputError(f"Method 'none' does not partition, so it cannot make {sets} sets.")
    if r and sets and sets > r:
        raise InputError(
            f"k = {sets} sets are too many for r = {r} columns, as each set needs one. "
            f"Lower k ({option('n_sets')}) to {r} or less, or leave it out."
        )
    if dims is None:
        return
    if options.method not in ("cvod", "vqpca"):
        raise InputError(
            f"{option('dims')} fixes the sets' dimensions, which method '{options.method}' does "
            f"not allow. Choose method 'cvod' or 'vqpca', or leave {option('dims')} out."
        )
    if options.exact_r is None:
        other = option("max_error" if options.budget is None else "budget")
        raise InputError(f"{option('dims')} must add up to r, so it cannot go with {other}.")
    if sum(dims) != r or len(dims) != sets:
        raise InputError(
            f"{option('dims')} needs one number for each set, and they must add up to r. "
            f"It has {len(dims)} with the sum {sum(dims)}, for k = {sets} and r = {r}."
        )


def _one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"Unknown {name} {value!r}.{suggestion(str(value), choices)} "
            f"Choose from {', '.join(choices)}."
        )
    return value


def _selector(value: Any) -> Any:
    if value is None or callable(value):
        return value
    return _one_of("selector", value, names.SELECTORS)


def _whole(name: str, value: Any, least: int, prefix: str = "") -> Any:
    if value is None:
        return None
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(
            f"{prefix}{option(name)} must be a whole number of at least {least}, not {value!r}."
        )
    return int(value)


def _real(name: str, value: Any) -> Any:
    if value is None:
        return None
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{option(name)} must be a finite number of at least 0, not {value!r}.")
    return float(value)


def _flag(name: str, value: Any) -> bool:
    if getattr(value, "ndim", 0) or value not in (True, False):
        raise InputError(f"{option(name)} must be True or False, not {value!r}.")
    return bool(value)


def _anomaly(value: Any) -> str | None:
    if value is None or value is False:
        return None
    words = value if isinstance(value, list | tuple) else str(value).lower().split(",")
    parts = {_one_of("anomaly", str(word).strip(), list(names.PERIODS)) for word in words}
    if {"month", "dayofyear"} <= parts:
        raise InputError(f"{option('anomaly')} takes the month or the day of the year, not both.")
    return ",".join(part for part in names.PERIODS if part in parts) or None


def parse_distance(given: str | float) -> tuple[float, bool]:
    """Its length, and whether that is in km rather than in the coordinates' own units."""
    found = re.fullmatch(r"\s*([-+.\de]*[.\d])\s*([a-z]*)\s*", str(given).lower())
    factor = found and (kilometres_in(found[2]) if found[2] else 1)
    with suppress(ValueError):
        if found and factor and 0 <= (length := float(found[1]) * factor) < math.inf:
            return length, bool(found[2])
    raise InputError(
        f"{option('min_distance')} must be a length such as 300km or 500m, or a bare number in the "
        f"coordinates' units, and not negative. It is {given!r}."
    )


def _distance(value: Any) -> str | float | None:
    if value is None:
        return None
    length, has_units = parse_distance(value)
    return "".join(value.split()) if has_units else length


def _quota(value: Any) -> dict[int, tuple[int, int | None]] | None:
    """In the order of the regions' numbers. One count stands for both ends, and None for any."""
    if value is None:
        return None
    if not isinstance(value, Mapping):
        raise InputError(
            f"quota must be a dict from a region to its least and most columns, such as "
            f"{{1: (2, 5)}}, not {value!r}."
        )
    quota = {}
    for region, given in value.items():
        ends = [given] * 2 if isinstance(given, numbers.Number) else given
        if not (isinstance(region, numbers.Real) and float(region).is_integer()):
            raise InputError(f"The regions in quota must be whole numbers, not {region!r}.")
        if isinstance(ends, str) or not hasattr(ends, "__len__") or len(ends) != 2:
            raise InputError(f"The quota of region {region} must be (least, most), not {given!r}.")
        least, most = (
            _whole("quota", None if end == math.inf else end, 0, "Each count in ") for end in ends
        )
        if most is not None and most < (least or 0):
            raise InputError(
                f"{option('quota')} asks for at least {least} and at most {most} columns from "
                f"region {region}. The least comes first."
            )
        quota[int(float(region))] = least or 0, most
    return dict(sorted(quota.items())) or None


def _path(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise InputError(f"{option(name)} must be the path of a directory, not {value!r}.")
    return os.fspath(value)


def _length(dims: Any) -> int | None:
    return len(checked) if (checked := _dims(dims)) else None


def _dims(value: Any) -> tuple[int, ...] | None:
    if value is None:
        return None
    if isinstance(value, str) or not hasattr(value, "__iter__"):
        raise InputError(f"dims must be a list of whole numbers, one for each set, not {value!r}.")
    return tuple(_whole("dims", dim, 1, "Each of ") for dim in value)
