"""Which messages of a GRIB file make up one variable, and what it is called.

Messages of one parameter share a variable if they differ only in member, time and level. Any other
difference gives each its own, whose name has a *qualifier* for that, as in tp_6h.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from mpivcs.io.formats.grib.codes import Message
from mpivcs.io.formats.grib.messages import GribField

# Keys of a product definition that do not identify the quantity; any other key does. Some of these
# are read in other ways, and others may change along a sound series, as the model's version does.
_INCIDENTAL = re.compile(
    r"section\d.*|numberOf.*|NV|pv|nlev|.*VGrid.*|padding.*|productDefinitionTemplateNumber"
    r"|parameter(Category|Number)|.*Process|.*Process(Identifier|ing)|.*DataCutoff|.*Centre"
    r"|.*Time(Range|Increment|Interval)?|.*FixedSurface|.*OfModelVersion|.*OfForecast.*"
    r"|typeOfEnsemble.*|perturbationNumber|(year|month|day|hour|minute|second)(Of.*)?",
    re.IGNORECASE,
)
_SURFACE_TYPES = "typeOfFirstFixedSurface", "typeOfSecondFixedSurface"
# By the code of the key stepUnits. A month counts as 30 days.
_HOURS_IN = {0: 1 / 60, 1: 1, 2: 24, 3: 720, 10: 3, 11: 6, 12: 12, 13: 1 / 3600, 14: 0.25, 15: 0.5}
# The fewest and the most days of each.
_CALENDAR_PERIODS = {"dekad": (8, 11), "month": (28, 31), "season": (89, 92), "year": (365, 366)}
_FROM_START = "from_start"
_NCEP = 7  # Its code in the key centre.


@dataclass(frozen=True, eq=False, slots=True)
class GribHeader:
    """What a message says of its field."""

    field: GribField
    name: str
    short_name: str
    grid: str  # A checksum.
    level_type: str
    step_type: str  # Such as an instant, a mean or a maximum.
    units: str
    details: tuple[tuple[str, Any], ...]  # Further keys, such as a percentile or a species.
    number: int
    is_member: bool  # Of an ensemble.
    start: np.datetime64  # Of the forecast.
    time: np.datetime64  # At which it is valid.
    period: float  # The hours that a sum or the like covers; 0 for an instant.
    is_from_start: bool  # Whether that period begins with the forecast.
    centre: int
    level: float
    layer_end: float | None  # The other side of a layer.

    @property
    def place(self) -> tuple[Any, ...]:
        """The member, start, valid time and level, which place the field in its variable."""
        return self.number, self.start, self.time, self.level

    @property
    def is_first_total_of_ncep(self) -> bool:
        """Whether this is the first total of an NCEP forecast, which NCEP writes twice."""
        return self.centre == _NCEP and self.is_from_start and 0 < self.period <= 6


@dataclass(frozen=True, eq=False)
class GribProduct:
    """The messages of one variable."""

    headers: list[GribHeader]
    name: str  # With only those qualifiers that tell it from the others in its file.
    qualifiers: tuple[str, ...] = ()  # All that hold for it.

    def answers_to(self, name: str) -> bool:
        """Whether `name` is this variable's base name, followed by any of its qualifiers.

        One name thus serves a series of files, even if they need different qualifiers.
        """
        first = self.headers[0]
        stems = "|".join(map(re.escape, (first.name, first.short_name)))
        qualifiers = "|".join(map(re.escape, self.qualifiers))
        return bool(re.fullmatch(f"({stems})(_({qualifiers}))*", name))


class HeaderReader:
    """Reads messages' headers, and caches the names of the keys of each product template."""

    def __init__(self) -> None:
        self._keys: dict[int, list[str]] = {}  # For each template of a product.

    def read(self, message: Message, field: GribField) -> GribHeader:
        name = message.get("cfVarName")
        if name in ("unknown", "~", ""):
            parts = "discipline", "parameterCategory", "parameterNumber", "indicatorOfParameter"
            name = "_".join(["parameter", *filter(None, (str(message.get(p, int)) for p in parts))])
        level_type = message.get("typeOfLevel")
        step_type = message.get("stepType")
        begins, ends = (0.0, 0.0) if step_type == "instant" else _step_range(message)
        return GribHeader(
            field=field,
            name=name,
            short_name=message.get("shortName"),
            grid=message.get("md5GridSection"),
            level_type=level_type,
            step_type=step_type,
            units=message.get("units"),
            details=self._details(message, level_type),
            number=message.number("number"),
            is_member=message.number("numberOfForecastsInEnsemble") > 0
            or "perturbationNumber" in self._stored_keys(message),
            start=_moment(message, "data"),
            time=_moment(message, "validity"),
            period=round(ends - begins, 6),
            is_from_start=begins == 0,
            centre=message.number("centre"),
            level=_level(message, level_type),
            layer_end=_layer_end(message, level_type),
        )

    def _details(self, message: Message, level_type: str) -> tuple[tuple[str, Any], ...]:
        keys = [key for key in self._stored_keys(message) if not _is_incidental(key)]
        surfaces = _SURFACE_TYPES if level_type == "unknown" else ()
        return tuple(_values_of(message, [*keys, *surfaces]).items())

    def _stored_keys(self, message: Message) -> list[str]:
        """Of the product definition. Edition 1 leaves further keys to each centre."""
        if message.number("edition") == 1:
            return []
        template = message.number("productDefinitionTemplateNumber")
        if template not in self._keys:
            self._keys[template] = message.stored_keys("section4Length", "section5Length")
        return self._keys[template]


@cache
def _is_incidental(key: str) -> bool:
    return bool(_INCIDENTAL.fullmatch(key))


def origin_keys(message: Message) -> dict[str, Any]:
    """Return the keys of a message's origin and product, the incidental ones included."""
    if message.number("edition") == 1:
        keys = message.stored_keys("section1Length", "section2Length")
    else:
        keys = message.stored_keys("section1Length", "section3Length")
        keys += message.stored_keys("section4Length", "section5Length")
    return _values_of(message, [key for key in keys if not re.match("section|pv|padding", key)])


def sort_into_products(
    headers: Iterable[GribHeader], keys_of: Callable[[GribHeader], dict[str, Any]]
) -> list[GribProduct]:
    """Group messages into variables, and give each a distinct name.

    `keys_of` gives a message's `origin_keys`. It is called only where messages seem to repeat.
    """
    products = []
    for name, own in _grouped(headers, lambda header: header.name).items():
        found = [GribProduct(own, name)]
        for label in _LABELS:
            found = _divided(found, label)
        for divide in _by_details, _by_layer, _by_period:
            found = [part for product in found for part in divide(product)]
        products += [part for product in found for part in _without_repeats(product, keys_of)]
    return products


_LABELS: tuple[Callable[[GribHeader], str], ...] = (
    lambda header: header.level_type,
    lambda header: header.step_type,
    lambda header: re.sub(r"[\W_]+", "", header.units.replace("%", "percent")),
)


def _divided(products: list[GribProduct], label: Callable[[GribHeader], str]) -> list[GribProduct]:
    """By a label, which becomes part of all their names if it differs anywhere among them."""
    goes_in_name = len({label(header) for each in products for header in each.headers}) > 1
    return [
        _qualified(product, headers, qualifier, goes_in_name)
        for product in products
        for qualifier, headers in _grouped(product.headers, label).items()
    ]


def _qualified(
    product: GribProduct, headers: list[GribHeader], qualifier: str, goes_in_name: bool
) -> GribProduct:
    if not qualifier:
        return replace(product, headers=headers)
    name = f"{product.name}_{qualifier}" if goes_in_name else product.name
    return GribProduct(headers, name, (*product.qualifiers, qualifier))


def _by_details(product: GribProduct) -> list[GribProduct]:
    found = [product]
    for key in dict.fromkeys(key for header in product.headers for key, _ in header.details):
        found = _divided(found, partial(_detail_name, key))
    return found


def _detail_name(key: str, header: GribHeader) -> str:
    return _as_qualifier(key, dict(header.details).get(key))


def _by_layer(product: GribProduct) -> list[GribProduct]:
    """Layers lie along the axis of levels if their first sides tell them apart, as in soil."""
    layers = {(header.level, header.layer_end) for header in product.headers}
    is_an_axis = 1 < len(layers) == len({level for level, _ in layers})
    return [product] if is_an_axis else _divided([product], _layer_name)


def _layer_name(header: GribHeader) -> str:
    return "" if header.layer_end is None else f"{header.level:g}to{header.layer_end:g}"


def _by_period(product: GribProduct) -> list[GribProduct]:
    """One variable for each length of period, and one for totals since the forecast's start.

    The first total of a forecast belongs to both kinds.
    """
    by_length = _grouped((header for header in product.headers if header.period), _period_name)
    if not by_length:
        return [product]
    parts = {name: own for name, own in by_length.items() if any(not h.is_from_start for h in own)}
    has_running_totals = parts.keys() != by_length.keys()
    if has_running_totals:
        parts[_FROM_START] = [h for h in product.headers if h.period and h.is_from_start]
    if len(parts) == 1:  # With the empty sums at the start, if there are any.
        lengths = tuple(by_length) if len(by_length) == 1 else ()
        return [replace(product, qualifiers=(*product.qualifiers, *parts, *lengths))]
    return [_qualified(product, own, name, goes_in_name=True) for name, own in parts.items()]


def _period_name(header: GribHeader) -> str:
    for name, (least, most) in _CALENDAR_PERIODS.items():
        if 24 * least <= header.period <= 24 * most:
            return name
    return f"{header.period:g}h" if header.period % 1 == 0 else f"{60 * header.period:.4g}min"


def _without_repeats(
    product: GribProduct, keys_of: Callable[[GribHeader], dict[str, Any]]
) -> list[GribProduct]:
    """Divide it by whichever other key separates the most duplicates."""
    headers = product.headers
    places = len({header.place for header in headers})
    if places == len(headers):
        return [product]
    keys = {header: keys_of(header) for header in headers}

    def merit(key: str) -> tuple[int, int]:
        """How many messages it tells apart and, on a tie, with how few values."""
        pairs = {(header.place, keys[header].get(key)) for header in headers}
        return len(pairs), -len({value for _, value in pairs})

    best = max(dict.fromkeys(key for own in keys.values() for key in own), key=merit)
    if merit(best)[0] == places:  # They are repeats indeed.
        return [replace(product, headers=list(_first_totals_once(headers)))]
    parts = _divided([product], lambda header: _as_qualifier(best, keys[header].get(best)))
    return [each for part in parts for each in _without_repeats(part, keys.__getitem__)]


def _first_totals_once(headers: list[GribHeader]) -> Iterator[GribHeader]:
    """NCEP writes them twice: as the first period of a forecast, and as its total so far."""
    seen = set()
    for header in headers:
        if not (header.is_first_total_of_ncep and header.place in seen):
            yield header
        seen.add(header.place)


def _as_qualifier(key: str, value: Any) -> str:
    if value is None:
        return ""
    text = f"{value:.10g}" if isinstance(value, float) else str(value)
    return key + re.sub(r"[^\w.-]+", "", text)


def _grouped(
    headers: Iterable[GribHeader], key: Callable[[GribHeader], str]
) -> dict[str, list[GribHeader]]:
    groups = defaultdict(list)
    for header in headers:
        groups[key(header)].append(header)
    return dict(groups)


def _values_of(message: Message, keys: list[str]) -> dict[str, Any]:
    """Of the keys that it has. A scaled value and its factor become one number."""
    found: dict[str, Any] = {}
    for key in filter(message.has, keys):
        if message.length(key) > 1:
            found[key] = "-".join(map(str, message.array(key)))
        elif key.startswith("scaledValueOf"):
            quantity = key.removeprefix("scaledValueOf")
            found[quantity[0].lower() + quantity[1:]] = _scaled(message, quantity)
        elif not key.startswith("scaleFactorOf"):
            found[key] = message.get(key, None)
    return found


def _scaled(message: Message, quantity: str) -> float | None:
    value, factor = f"scaledValueOf{quantity}", f"scaleFactorOf{quantity}"
    if not message.has(value):
        return None
    exponent = -message.number(factor) if message.has(factor) else 0
    return float(f"{message.number(value)}e{exponent}")  # Through text, so that it is rounded once.


def _moment(message: Message, prefix: str) -> np.datetime64:
    day = f"{message.number(f'{prefix}Date'):08}"
    clock = f"{message.number(f'{prefix}Time'):04}"
    minute = np.datetime64(f"{day[:4]}-{day[4:6]}-{day[6:]}T{clock[:2]}:{clock[2:]}", "s")
    return minute + np.timedelta64(message.number("second") % 60, "s")


def _step_range(message: Message) -> tuple[float, float]:
    """In hours from the start of the forecast. Zeros if they are unknown."""
    try:
        steps = message.number("startStep"), message.number("endStep")
        hours = _HOURS_IN.get(message.number("stepUnits"), 0)
    except message.Unsupported:
        return 0.0, 0.0
    return hours * steps[0], hours * steps[1]


def _level(message: Message, level_type: str) -> float:
    """ecCodes rounds pressures to whole hPa."""
    if level_type == "isobaricInhPa" and (pascals := _scaled(message, "FirstFixedSurface")):
        return pascals / 100
    return message.get("level", float, 0.0)


def _layer_end(message: Message, level_type: str) -> float | None:
    return message.get("bottomLevel", float, None) if level_type.endswith("Layer") else None
