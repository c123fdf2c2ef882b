"""What names and attributes say of values and dimensions: angles, flags, levels and components."""

import re
from collections.abc import Mapping
from typing import Any

from mpivcs.errors import option
from mpivcs.grid.coordinates import Grid

_ANGLE_UNITS = re.compile(r"(deg(ree)?s?|°)([ _]?(true|t|magnetic))?|rad(ian)?s?", re.IGNORECASE)
_DIRECTION = re.compile(
    r"\b(w(i?nd)?dir\w*|\w*direction|dir|drct|wd|mwd|mdts|mdww|heading|bearing|azimuth)\b"
)
# These are often in plain "degrees", but do not wrap around.
_NO_DIRECTION = re.compile(
    r"\b(\w*temp\w*|t|sst|celsius|zenith|sza|elevation|slope|spread|lat\w*)\b"
)
_FLAG = re.compile(r"\b([mqs]?flags?|flg|qc|qa|qf|dqf|qualifiers?|quality( level| code)?$)\b")
# What is put before or after a variable's name, to name the flag that belongs to it.
_FLAG_AFFIX = "(q?flags?|q[caf]|quality)(_flags?|_level)?"
_FLAG_ATTRIBUTES = ("flag_values", "flag_masks", "flag_meanings")
_LEVEL = re.compile(
    r"z|p?lev(el)?s?|(.*_)?(level|depth\w?|height|altitude|pressure)|isobaric.*", re.IGNORECASE
)
_LAYER = re.compile(r"(.*_)?layers?|nz\d?|bottom_top|s_rho|sigma|nVertLevels", re.IGNORECASE)
_COMPONENT = re.compile(r"(.*_|n)?(comp(onent)?s?|vec(tor)?|xyz|uvw?)", re.IGNORECASE)
_PRESSURES = ("Pa", "hPa", "mb", "mbar", "millibar", "millibars")


def is_angle(name: str, attrs: Mapping[str, Any]) -> bool:
    """Whether values are angles that wrap around, by their units or else by their names."""
    words = _words(f"{name} {attrs.get('standard_name', '')} {attrs.get('long_name', '')}")
    if units := str(attrs.get("units", "")).strip():
        return bool(_ANGLE_UNITS.fullmatch(units)) and not _NO_DIRECTION.search(words)
    return bool(_DIRECTION.search(_words(f"{name} {attrs.get('standard_name', '')}")))


def angle_doubt(name: str) -> str:
    return (
        f"'{name}' holds angles, but they are taken as plain numbers, so 359° and 1° count as far "
        "apart. Store the components instead, as the sine and cosine or as u and v, and give "
        f"{option('var', 'u,v')} with {option('joint', True)}."
    )


def is_flag(name: str, attrs: Mapping[str, Any]) -> bool:
    """Whether values are codes, such as those of quality, by CF's attributes or by their name."""
    is_declared = any(key in attrs for key in _FLAG_ATTRIBUTES)
    return is_declared or str(attrs.get("standard_name")).endswith("_flag") or names_flag(name)


def names_flag(name: str) -> bool:
    """Whether a name such as "TEMP_QC" or "quality_level" suggests a quality flag."""
    return bool(_FLAG.search(_words(name)))


def names_flag_of(name: str, variable: str) -> bool:
    """Whether `name` is that of this very variable's flag, as "TEMP_QC" or "qc_temp" for "temp"."""
    own = re.escape(variable)
    return bool(re.fullmatch(f"{own}_?{_FLAG_AFFIX}|{_FLAG_AFFIX}_{own}", name, re.IGNORECASE))


def is_vertical(name: str, attrs: Mapping[str, Any]) -> bool:
    is_marked = str(attrs.get("axis")).upper() == "Z" or "positive" in attrs
    return is_marked or str(attrs.get("units")) in _PRESSURES or bool(_LEVEL.fullmatch(name))


def levels_and_components(grid: Grid) -> list[str]:
    """The dimensions, longer than 1, along which one place has several values."""
    return [
        dim
        for dim in grid.dims
        if grid.length_of(dim) > 1
        and (
            is_vertical(dim, grid.coords[dim].attrs if dim in grid.coords else {})
            or _LAYER.fullmatch(dim)
            or _COMPONENT.fullmatch(dim)
        )
    ]


def _words(name: str) -> str:
    return " ".join(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))
