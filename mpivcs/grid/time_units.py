"""The units of CF times, such as "hours since 2020-01-01 06", in the forms that UDUNITS reads.

cftime reads fewer, and drops what it cannot read in silence. So it is given one plain form.
"""

import re
from functools import cache

_SECONDS_IN = {
    r"weeks?": 604800.0,
    r"days?|d": 86400.0,
    r"hours?|hrs?|h": 3600.0,
    r"minutes?|mins?": 60.0,
    r"seconds?|secs?|s": 1.0,
    r"millisec(ond)?s?|msecs?|ms": 1e-3,
    r"microsec(ond)?s?|usecs?|us": 1e-6,
    r"nanoseconds?|ns": 1e-9,
}
_ORIGIN = r"\s+since\s+|(?:\s+(?:after|from|ref)\s+|\s*@\s*)(?=[-+]?\d)"
_EPOCH = re.compile(
    r"""
    (?: (?P<packed>\d{6}|\d{8})(?![\d-])
      | (?P<year>[-+]?\d+) (?:-(?P<month>\d\d?) (?:-(?P<day>\d\d?))? )?
    )
    (?: (?:\s+|[T_])
        (?P<hour>\d\d?) (?::?(?P<minute>\d\d?) (?::?(?P<second>\d\d?(?:\.\d*)?))? )?
    )?
    (?: \s*(?:UTC|GMT|Z)? (?:\s*(?P<sign>[-+])|\s+) (?P<zone>\d\d?) (?::?(?P<zone_minute>\d\d))? )?
    [^1-9]*  # The name of a zone, or further zeros.
    """,
    re.VERBOSE | re.IGNORECASE,
)


def seconds_in(unit: str) -> float | None:
    """Return a unit's length in seconds, as 3600 for "hours"; None if it has no fixed one."""
    return next((length for name, length in _SECONDS_IN.items() if re.fullmatch(name, unit)), None)


@cache
def split_units(units: str) -> tuple[str, str] | None:
    """Split "days since 2000-01-01" into its unit and its epoch; None if there is no epoch."""
    match = re.fullmatch(rf"([a-z]+)({_ORIGIN})(\S.*)", units.strip(), re.IGNORECASE | re.DOTALL)
    if not match or not ("since" in match[2].lower() or seconds_in(match[1].lower())):
        return None
    return match[1].lower(), match[3]


def for_cftime(units: str) -> tuple[float, str] | None:
    """Return a factor for the values, and units that cftime reads in full; None if unreadable."""
    parts = split_units(units)
    if not parts or not (epoch := _EPOCH.fullmatch(parts[1])):
        return None
    unit, factor = parts[0], 1.0
    if unit.startswith("week"):
        unit, factor = "days", 7.0
    elif (seconds := seconds_in(unit)) and seconds < 1:
        unit, factor = "microseconds", round(seconds * 1e6, 3)
    year, month, day = epoch["year"], epoch["month"], epoch["day"]
    if packed := epoch["packed"]:
        year, month, day = packed[:4], packed[4:6], packed[6:]
    clock = ":".join(epoch[part] or "0" for part in ("hour", "minute", "second")).rstrip(".")
    zone = f"{epoch['sign'] or '+'}{int(epoch['zone'] or 0):02}:{epoch['zone_minute'] or '00'}"
    return factor, f"{unit} since {year}-{month or 1}-{day or 1} {clock} {zone}"
