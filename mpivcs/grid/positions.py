"""Where on the globe the points of a grid are."""

import re
from collections.abc import Mapping
from typing import Any

LATITUDE_NAMES = ("lat", "latitude", "nav_lat", "xlat")

LONGITUDE_NAMES = ("lon", "longitude", "nav_lon", "xlong")


def is_latitude(name: str, attrs: Mapping[str, Any]) -> bool:
    return _is_marked(attrs, "latitude", "n(orth)?") or name.lower() in LATITUDE_NAMES


def is_longitude(name: str, attrs: Mapping[str, Any]) -> bool:
    return _is_marked(attrs, "longitude", "e(ast)?") or name.lower() in LONGITUDE_NAMES


def _is_marked(attrs: Mapping[str, Any], standard_name: str, direction: str) -> bool:
    in_units = re.fullmatch(rf"degrees?[_ ]?{direction}", str(attrs.get("units")).strip().lower())
    return bool(in_units) or str(attrs.get("standard_name")) == standard_name
