"""The order of files or datasets whose names number their steps."""

import os
import re
from collections.abc import Sequence
from typing import Any

_SHOWN = 6  # Names in a warning.


def natural_key(name: str) -> tuple[list[Any], str]:
    """Return a key that sorts names by their numbers, so that "part2" precedes "part10"."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def in_name_order(names: Sequence[str]) -> list[str]:
    """Sort names by the numbers in them, which may be decimals such as 0.05, 0_05 or 1e-05."""
    return _ordered(names)[0]


def doubt_of_order(names: Sequence[str]) -> str:
    """Return a warning if the numbers in the names could give another order, else ""."""
    ordered, reading = _ordered(names)
    if not reading:
        return ""
    folder = os.path.commonpath(ordered)
    shown = ", ".join(name.removeprefix(folder).lstrip("/") for name in ordered[:_SHOWN])
    return (
        f"The numbers in the steps' names can be read in two ways, and are taken as {reading}: "
        f"{shown}{', …' * (len(ordered) > _SHOWN)}. If that order is wrong, give all the same "
        "number of digits."
    )


def _ordered(names: Sequence[str]) -> tuple[list[str], str]:
    """The names in order and, if that is in doubt, how they were read."""
    as_whole = sorted(names, key=natural_key)
    for point in "._":
        # A hyphen is a sign only at the start of a name. Of 100_0_05, the last two are a decimal.
        fraction = rf"(?:\{point}[0-9]+(?![0-9]|\{point}[0-9]))?"
        number = rf"((?:(?<![^/])-)?[0-9]+{fraction}(?:[eE][-+][0-9]+)?)"
        parts = {name: re.split(number, name) for name in as_whole}
        keys = {
            name: [float(p.replace(point, ".")) if k % 2 else p for k, p in enumerate(own)]
            for name, own in parts.items()
        }
        as_decimal = sorted(as_whole, key=keys.__getitem__)
        # The numbers at one place of the names, where those differ and are not all plain.
        places = (set(texts) for texts in zip(*(p[1::2] for p in parts.values()), strict=False))
        numbers = next((p for p in places if len(p) > 1 and not all(map(str.isdigit, p))), None)
        if numbers and as_decimal != as_whole:
            are_decimals, is_certain = _are_decimals(numbers, point)
            reading = "decimals" if are_decimals else "pairs of whole numbers"
            return as_decimal if are_decimals else as_whole, "" if is_certain else reading
    return as_whole, ""


def _are_decimals(numbers: set[str], point: str) -> tuple[bool, bool]:
    """Whether they are, and whether that is certain."""
    if any(re.search("[eE-]", text) for text in numbers):
        return True, True
    wholes = {text.partition(point)[0] for text in numbers}
    fractions = {text.partition(point)[2] for text in numbers}
    if any(re.fullmatch(r"\d+0", each) for each in fractions):
        return False, True  # Nobody writes 0.10 beside 0.9.
    has_whole_number = "" in fractions
    has_leading_zero = any(re.match(r"0\d", each) for each in fractions)
    looks_decimal = has_whole_number or has_leading_zero
    if looks_decimal and "0" in wholes:  # Times of a simulation begin near zero.
        return True, True
    return point == "." and (looks_decimal or "0" in wholes or len(wholes) > 1), False
