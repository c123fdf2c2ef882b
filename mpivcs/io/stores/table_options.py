"""How the user wants a table read. A format that holds one is opened with these."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option

NO_FIELD = "none"  # As `time`: no field of numbers is a time or a position.
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}


@dataclass(frozen=True)
class TableOptions:
    """The keywords of `open_matrix` that say how to read a table."""

    time: tuple[str, ...] = ()
    station: tuple[str, ...] = ()
    gap_words: tuple[str, ...] = ()
    gap_numbers: tuple[float, ...] = ()
    header: int | str | None = None  # The line of the headings, or `NO_FIELD` if there are none.
    resample: float | None = None  # In seconds.

    @property
    def changes_parsing(self) -> bool:
        """Whether a file must be opened with these options to give its cells rightly."""
        return bool(self.gap_words or self.header)

    @property
    def may_guess(self) -> bool:
        """Whether a field of numbers may be taken for something else than data, unasked."""
        return self.time != (NO_FIELD,)

    def names_station(
        self, heading: str, place: int = -1, headings: list[str] | None = None
    ) -> bool:
        """Whether `station` names a field: by its heading, or by a `place` that is no heading."""
        if str(place) in self.station and str(place) not in (headings or ()):
            return True
        names = *self.station, ",".join(self.station)  # One heading may have a comma in it.
        return bool(self.station) and plain_heading(heading) in map(plain_heading, names)

    def marks_gap(self, values: np.ndarray) -> np.ndarray:
        """Where the values are one of the `gap_numbers`, in double or in single precision."""
        with np.errstate(over="ignore"):
            singles = np.array(self.gap_numbers, np.float32)
        return np.isin(values, [*self.gap_numbers, *singles[np.isfinite(singles)].tolist()])

    def with_gaps(self, values: np.ndarray) -> np.ndarray:
        """Return `values` with NaN in place of the `gap_numbers`."""
        return np.where(self.marks_gap(values), np.nan, values) if self.gap_numbers else values


NO_OPTIONS = TableOptions()


def table_options(
    time: Any, station: Any, missing_value: Any, header: Any = None, resample: Any = None
) -> TableOptions:
    """Return the `TableOptions` for these keywords of `open_matrix`, or the command's texts."""
    codes = [] if missing_value is None else missing_value
    codes = codes if isinstance(codes, list | tuple | set) else np.ravel(codes).tolist()
    words, numbers = [], []
    for code in codes:
        try:
            numbers.append(float(code))
        except (TypeError, ValueError):
            words.append(str(code))
    return TableOptions(
        _field_names(time),
        _field_names(station),
        tuple(words),
        tuple(filter(np.isfinite, numbers)),
        None if header is None else _line_of_headings(str(header)),
        None if resample is None else _seconds_in(str(resample)),
    )


def _field_names(given: Any) -> tuple[str, ...]:
    if isinstance(given, str | int):
        given = str(given).split(",") if given != "" else []
    if not isinstance(given, list | tuple | None):
        raise InputError("time and station take the names of a table's fields.")
    return tuple(str(name).strip() for name in given or ())


def _line_of_headings(text: str) -> int | str:
    if not re.fullmatch(f"[1-9][0-9]*|{NO_FIELD}", text):
        raise InputError(
            f"{option('header')} takes a line, counted from 1, or '{NO_FIELD}', but not '{text}'."
        )
    return text if text == NO_FIELD else int(text)


def _seconds_in(text: str) -> float:
    match = re.fullmatch(r"([1-9][0-9]*)? ?(s|min|h|d)", text.strip().lower())
    if not match:
        raise InputError(
            f"{option('resample')} takes a length such as 30s, 10min, 1h or 7d, not '{text}'."
        )
    return float(match[1] or 1) * _SECONDS[match[2]]


def plain_heading(heading: str) -> str:
    """Return a heading in lower case with underscores between its words, for comparing."""
    return re.sub(r"\W+", "_", heading.lower()).strip("_")
