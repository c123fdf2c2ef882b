"""Checks the value of one option, and brings it into one form. Free of NumPy, like the table.

A check takes the option's name and a value that is not None. A `..._from_text` function turns the
words of a flag into what a Python caller would pass.
"""

import math
import numbers
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from mpivcs import names
from mpivcs.errors import InputError, option, suggestion
from mpivcs.runtime.resources import parse_size

_NAME = re.compile(r"[^\W\d][\w.+-]*")
_NUMBER_AND_UNIT = re.compile(r"\s*(?P<number>[-+.\de]*[.\d])\s*(?P<unit>[a-z]*)\s*")
_QUOTA = re.compile(r"(?P<region>-?\d+)=(?:(?P<exactly>\d+)|(?P<least>\d*):(?P<most>\d*))")
_MOST_RESTARTS = 10_000


def needs_the_input(name: str, value: Any) -> Any:
    """Accept any value. It is checked when it is laid on the input's columns."""
    return value


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"Unknown {name} {value!r}.{suggestion(str(value), choices)} "
            f"Choose from {', '.join(choices)}."
        )
    return value


def whole_number(name: str, value: Any, least: int, prefix: str = "") -> int:
    """`prefix` begins the message of a refusal."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(
            f"{prefix}{option(name)} must be a whole number of at least {least}, not {value!r}."
        )
    return int(value)


def positive_count(name: str, value: Any) -> int:
    return whole_number(name, value, least=1)


def restarts(name: str, value: Any) -> int:
    if (found := positive_count(name, value)) > _MOST_RESTARTS:
        raise InputError(f"{option(name)} may be at most {_MOST_RESTARTS}. A few dozen are usual.")
    return found


def count(name: str, value: Any) -> int:
    return whole_number(name, value, least=0)


def neighbours(name: str, value: Any) -> int | str:
    """A whole number, which may be given as text, or "all"."""
    text = value.strip().lower() if isinstance(value, str) else None
    if text == names.ALL_NEIGHBOURS:
        return text
    if text is not None and not text.isdecimal():
        raise InputError(
            f"{option(name)} must be a number of sensors, such as 48, or 'all', not {value!r}."
        )
    return count(name, value if text is None else int(text))


def real(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{option(name)} must be a finite number of at least 0, not {value!r}.")
    return float(value)


def switch(name: str, value: Any) -> bool:
    is_array = getattr(value, "ndim", 0) > 0
    if is_array or value not in (True, False):
        raise InputError(f"{option(name)} must be True or False, not {value!r}.")
    return bool(value)


def size(name: str, value: Any) -> int:
    return parse_size(value)


def directory(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise InputError(f"{option(name)} must be the path of a directory, not {value!r}.")
    return os.fspath(value)


def noise(name: str, value: Any) -> Any:
    """Only a number is checked here. Names, arrays and dicts need the input."""
    return real(name, value) if isinstance(value, numbers.Number) else value


def noise_from_text(text: str) -> Any:
    """A number, the name of a variable, or one of those for each variable, as u10=0.5,t2m=0.2."""
    if re.fullmatch(r"[^=,]+=[^=,]+(,[^=,]+=[^=,]+)*", text) and not os.path.exists(text):
        pairs = (each.split("=") for each in text.split(","))
        return {name.strip(): noise_from_text(own) for name, own in pairs}
    with suppress(ValueError):
        return float(text)
    return text


def masks(name: str, value: Any) -> dict[str, Any]:
    """Only their names are checked here. The masks themselves need the input."""
    if not (isinstance(value, Mapping) and value):
        raise InputError('index must be a dict from a name to a mask, such as {"nino34": mask}.')
    for key in value:
        if not (isinstance(key, str) and _NAME.fullmatch(key)):
            raise InputError(
                f"{option(name)} has the name {key!r}. It will name a variable, so begin with "
                "a letter, and use only letters, digits and _ . + -"
            )
    return dict(value)


def masks_from_text(texts: list[str]) -> dict[str, str]:
    found = {}
    for text in texts:
        name, _, mask = (word.strip() for word in text.partition("="))
        if not (name and mask) or name in found:
            raise InputError(
                "--index takes NAME=MASK, with a name of its own for each, such as "
                f"nino34=masks.nc:nino34, not '{text}'."
            )
        found[name] = mask
    return found


def networks_from_text(texts: list[str]) -> dict[str, str]:
    """Each network is named by the text that lists it."""
    return {text: text for text in texts}


def variable_names(name: str, value: Any) -> tuple[str, ...]:
    """Sorted, and each only once."""
    listed = value.split(",") if isinstance(value, str) else value
    words = list(listed) if hasattr(listed, "__iter__") and not isinstance(listed, dict) else []
    if not (words and all(isinstance(each, str) for each in words)):
        raise InputError(f"{option(name)} takes the names of variables, not {value!r}.")
    return tuple(sorted({word.strip() for word in words}))


def start(name: str, value: Any) -> Any:
    """Only the name of a kind is checked here. Labels, or a partition, need the input."""
    is_name = isinstance(value, str) and not os.path.exists(value)
    return one_of(name, value, names.INITS) if is_name else value


def preset_for_networks(name: str, value: Any) -> str:
    if one_of(name, value, names.PRESETS) == "paper":
        raise InputError("The paper judges no networks. Choose another preset, or leave it out.")
    return value


def selector(name: str, value: Any) -> Any:
    return value if callable(value) else one_of(name, value, names.SELECTORS)


def periods(name: str, value: Any) -> str | None:
    """The parts of the date in a fixed order, such as "month,hour"."""
    if value is False:
        return None
    words = value if isinstance(value, list | tuple) else str(value).lower().split(",")
    parts = {one_of(name, str(word).strip(), list(names.PERIODS)) for word in words}
    if {"month", "dayofyear"} <= parts:
        raise InputError(f"{option(name)} takes the month or the day of the year, not both.")
    return ",".join(part for part in names.PERIODS if part in parts) or None


def dims(name: str, value: Any, least: int = 1) -> tuple[int, ...]:
    if isinstance(value, str) or not hasattr(value, "__iter__"):
        raise InputError(f"dims must be a list of whole numbers, one for each set, not {value!r}.")
    return tuple(whole_number(name, dim, least=least, prefix="Each of ") for dim in value)


def dims_or_one(name: str, value: Any) -> tuple[int, ...]:
    return dims(name, [value] if isinstance(value, numbers.Number) else value, least=0)


def dims_from_text(words: list[str]) -> list[int]:
    text = " ".join(words)
    try:
        return [int(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"--dims takes whole numbers, such as 2,4,6, not {text}.") from None


def distance(name: str, value: Any) -> str | float:
    """A distance with a unit stays a text, without spaces. Any other becomes a number."""
    length, has_unit = parse_distance(value)
    return "".join(value.split()) if has_unit else length


def parse_distance(given: str | float) -> tuple[float, bool]:
    """The length of a distance such as "300km" or 2.5, and whether it has a unit.

    With a unit the length is in km. Without one it is in the coordinates' own units.
    """
    from mpivcs.grid.positions import kilometres_in

    if match := _NUMBER_AND_UNIT.fullmatch(str(given).lower()):
        factor = kilometres_in(match["unit"]) if match["unit"] else 1
        with suppress(ValueError):  # The number may be malformed.
            if factor and 0 <= (length := float(match["number"]) * factor) < math.inf:
                return length, bool(match["unit"])
    raise InputError(
        f"{option('min_distance')} must be a length such as 300km or 500m, or a bare number in the "
        f"coordinates' units, and not negative. It is {given!r}."
    )


def quota(name: str, value: Any) -> dict[int, tuple[int, int | None]] | None:
    """The least and the most columns of each region, in the order of the regions' numbers."""
    if not isinstance(value, Mapping):
        raise InputError(
            f"quota must be a dict from a region to its least and most columns, such as "
            f"{{1: (2, 5)}}, not {value!r}."
        )
    found = {}
    for region, given in value.items():
        if not (isinstance(region, numbers.Real) and float(region).is_integer()):
            raise InputError(f"The regions in quota must be whole numbers, not {region!r}.")
        found[int(float(region))] = _least_and_most(region, given)
    return dict(sorted(found.items())) or None


def _least_and_most(region: Any, given: Any) -> tuple[int, int | None]:
    """One count stands for both ends. None or infinity leaves an end open."""
    ends = (given, given) if isinstance(given, numbers.Number) else given
    if isinstance(ends, str) or not hasattr(ends, "__len__") or len(ends) != 2:
        raise InputError(f"The quota of region {region} must be (least, most), not {given!r}.")
    least, most = (
        None if end is None or end == math.inf else whole_number("quota", end, 0, "Each count in ")
        for end in ends
    )
    least = least or 0
    if most is not None and most < least:
        raise InputError(
            f"{option('quota')} asks for at least {least} and at most {most} columns from "
            f"region {region}. The least comes first."
        )
    return least, most


def quota_from_text(words: list[str]) -> dict[int, tuple[int | None, int | None]]:
    found: dict[int, tuple[int | None, int | None]] = {}
    for word in ",".join(words).split(","):
        match = _QUOTA.fullmatch(re.sub(r"\s*([=:])\s*", r"\1", word.strip()))
        if not match:
            raise InputError(
                f"--quota takes REGION=LEAST:MOST, such as 1=2:5, 1=2:, 1=:5 or 1=3, not '{word}'."
            )
        if (region := int(match["region"])) in found:
            raise InputError(
                f"--quota names region {region} twice. Give both ends at once, as 1=2:5."
            )
        least = match["exactly"] or match["least"]
        most = match["exactly"] or match["most"]
        found[region] = (int(least) if least else None), (int(most) if most else None)
    return found


def quota_as_json(value: dict[int, tuple[int, int | None]]) -> dict[str, list[int | None]]:
    return {str(region): list(ends) for region, ends in value.items()}


def array_as_json(value: Any) -> Any:
    """A word in place of an array, of which each rank may pass only its own columns' part."""
    return value if isinstance(value, str | float) else "array"


def start_as_json(value: Any) -> str:
    return value if names.is_kind_of_start(value) else "array"


def selector_as_json(value: Any) -> str:
    return getattr(value, "__qualname__", "callable") if callable(value) else value
