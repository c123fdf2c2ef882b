"""How the user wants a table read. A format that holds one is opened with these."""

import re
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class TableOptions:
    """The keywords of `open_matrix` that say how to read a table."""

    time: tuple[str, ...] = ()
    station: str | None = None
    gap_words: tuple[str, ...] = ()
    gap_numbers: tuple[float, ...] = ()

    def names_station(self, heading: str) -> bool:
        return self.station is not None and plain_heading(heading) == plain_heading(self.station)

    def marks_gap(self, values: np.ndarray) -> np.ndarray:
        """Where the values are one of the `gap_numbers`, in double or in single precision."""
        with np.errstate(over="ignore"):
            singles = np.array(self.gap_numbers, np.float32)
        return np.isin(values, [*self.gap_numbers, *singles[np.isfinite(singles)].tolist()])

    def with_gaps(self, values: np.ndarray) -> np.ndarray:
        """Return `values` with NaN in place of the `gap_numbers`."""
        return np.where(self.marks_gap(values), np.nan, values) if self.gap_numbers else values


NO_OPTIONS = TableOptions()


def plain_heading(heading: str) -> str:
    """Return a heading in lower case with underscores between its words, for comparing."""
    return re.sub(r"\W+", "_", heading.lower()).strip("_")
