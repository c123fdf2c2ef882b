"""When each row is, for anomalies and trends: its part of the year or day, and its time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option
from mpivcs.grid.coordinates import Coordinate, Grid, spread
from mpivcs.grid.dates import convert_times, date_fields, has_epoch, seconds_per_unit
from mpivcs.grid.labels import find_clock
from mpivcs.names import SCORED_PERIODS


@dataclass(frozen=True)
class Seasons:
    """The periods and the trend's origin of a run, kept to label new rows alike.

    All fields are JSON values.
    """

    anomaly: list[str]  # Such as ["month", "hour"]; empty if there is none.
    periods: list[list[int]]  # The values of those that occurred, ascending.
    origin: float | None  # The time at which the trend is zero; None without one.
    clock: dict[str, Any]  # The units and calendar of that time.

    @classmethod
    def of(cls, rows: Grid, anomaly: str | None, detrend: bool) -> "Seasons":
        """Find the periods that occur in `rows` and, with `detrend`, their mean time."""
        parts = anomaly.split(",") if anomaly else []
        needs = option("anomaly" if parts else "detrend")
        clock = _clock_of(rows, bool(parts), needs)
        periods = np.unique(_parts_of(clock, parts, needs), axis=0).tolist() if parts else []
        attrs = {key: str(own) for key, own in clock.attrs.items() if key in ("units", "calendar")}
        return cls(parts, periods, float(clock.values.mean()) if detrend else None, attrs)

    def label(self, rows: Grid, known: Any = True) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return each row's index in `periods`, and its days since `origin`; None if unused.

        `known` marks the periods for which the run had values.
        """
        needs = f"A result with {option('anomaly' if self.anomaly else 'detrend')}"
        clock = _clock_of(rows, bool(self.anomaly) or has_epoch(self.clock), needs)
        places = self._places(clock, known, needs) if self.anomaly else None
        return places, None if self.origin is None else self._elapsed(clock, self.origin)

    def _places(self, clock: Coordinate, known: Any, needs: str) -> np.ndarray:
        is_known = np.broadcast_to(known, len(self.periods))
        places = {tuple(period): k for k, period in enumerate(self.periods) if is_known[k]}
        wanted, rows = np.unique(_parts_of(clock, self.anomaly, needs), axis=0, return_inverse=True)
        found = []
        for period in map(tuple, wanted.tolist()):
            if period not in places and period[0] == 366:  # No year of the training was a leap one.
                period = (365, *period[1:])
            if period not in places:
                named = ", ".join(f"{a} {b}" for a, b in zip(self.anomaly, period, strict=True))
                raise InputError(
                    f"The input has rows in {named}, but the result saw none, and so has no mean "
                    f"for those. Leave them out with {option('sel')}, or choose again on data that "
                    "covers them."
                )
            found.append(places[period])
        return np.array(found, int)[rows.ravel()]

    def _elapsed(self, clock: Coordinate, origin: float) -> np.ndarray:
        values: Any = clock.values
        if has_epoch(self.clock):
            values = convert_times(values, clock.attrs, self.clock)
        if values is None or has_epoch(clock.attrs) != has_epoch(self.clock):
            raise InputError(
                "The input's times are of another calendar or kind than those of the result's "
                "trend. Convert them first."
            )
        return (values - origin) * ((seconds_per_unit(self.clock) or 86400) / 86400)


def periods_of(rows: Grid, by: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the months, seasons or hours that occur in `rows`, and each row's index among them.

    Without `by` there are none, and all indices are zero.
    """
    if by is None:
        return np.empty(0, int), np.zeros(rows.size, int)
    if by not in SCORED_PERIODS:
        raise InputError(f"{option('by')} must be one of {', '.join(SCORED_PERIODS)}, not {by!r}.")
    needs = option("by", by)
    clock = _clock_of(rows, needs_dates=True, needs=needs)
    numbers = _parts_of(clock, ["hour" if by == "hour" else "month"], needs)[:, 0]
    if by != "season":
        return np.unique(numbers, return_inverse=True)
    seasons, indices = np.unique(numbers % 12 // 3, return_inverse=True)  # December gives 0.
    return np.array(["DJF", "MAM", "JJA", "SON"])[seasons], indices


def _clock_of(rows: Grid, needs_dates: bool, needs: str) -> Coordinate:
    """The time of each row, flat."""
    clock = found[1] if (found := find_clock(rows)) else None
    if clock is None or (needs_dates and not has_epoch(clock.attrs)):
        raise InputError(
            f"{needs} needs the {'date' if needs_dates else 'time'} of each row, but the rows "
            f"{rows.summary} have none. Give data with a time coordinate, and let that form the "
            "rows."
        )
    if not np.isfinite(clock.values).all():
        raise InputError(f"{needs} needs the time of each row, but some are missing. Add them.")
    return Coordinate(("row",), spread(rows, clock.dims, clock.values), clock.attrs)


def _parts_of(clock: Coordinate, parts: list[str], needs: str) -> np.ndarray:
    if (fields := date_fields(clock.values, clock.attrs)) is None:
        raise InputError(
            f"{needs} needs dates, but times in '{clock.attrs['units']}' cannot be read as such. "
            "Correct their units or their calendar."
        )
    return np.column_stack([fields[part] for part in parts])
