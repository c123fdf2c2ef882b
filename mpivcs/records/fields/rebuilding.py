"""Takes new data through a result, some rows at a time: for Python's methods and the commands."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpivcs.errors import InputError
from mpivcs.grid.labels import find_clock
from mpivcs.grid.tiling import have_same_steps
from mpivcs.parallel.redistribution import redistribute
from mpivcs.parallel.team import Team
from mpivcs.ranges import even_edges
from mpivcs.records.fields.bounds import Bounds
from mpivcs.records.fields.new_data import NewData
from mpivcs.records.fields.plausibility import Plausibility
from mpivcs.records.fields.reconstruction import (
    CheckedReadings,
    Reconstructor,
    has_error_bars,
    interleaved,
    own_readings,
)
from mpivcs.records.selection.record import Record, measured_for


@dataclass(frozen=True, eq=False)
class RebuiltRows:
    """Arrays of columns cover this rank's block."""

    rows: slice
    readings: CheckedReadings
    fields: np.ndarray
    truth: np.ndarray | None  # The new data's own values, if they are to be compared.
    reconstructor: Reconstructor

    @cached_property
    def standard_errors(self) -> np.ndarray:
        return self.reconstructor.standard_errors(self.readings)


def measured_data(result: Record, name: str, data: dict[str, NewData]) -> list[NewData]:
    """Return the new data from which the variable `name` is rebuilt."""
    measured = [data[each] for each in result.observed or [name]]
    names = dict.fromkeys([*result.observed, name] if name in data else result.observed)
    used = [data[each] for each in names]
    clocks = [each.steps for each in used if find_clock(each.steps)]
    have_same_times = all(have_same_steps(clocks[0], steps) for steps in clocks[1:])
    if len({each.steps.shape for each in used}) > 1 or not have_same_times:
        raise InputError(
            f"The values of {' and '.join(names)} are not at the same steps, in the "
            "same order. They are used together, so align them."
        )
    return measured


class Rebuilding:
    """Of one variable, the `part` of the result. Making one is collective, as are its methods."""

    def __init__(
        self,
        result: Record,
        part: Record,
        data: dict[str, NewData],
        team: Team,
        *,
        bounds: Bounds | None = None,
        screens: bool = False,
        compares: bool = False,
        examines: bool = False,
    ) -> None:
        """Check the data's steps, and set up the reconstruction.

        Args:
            screens: Whether readings that the others contradict become gaps.
            compares: Whether to keep any values that the data has at other columns.
            examines: Whether to find the readings' residuals even for a fit by least squares.
        """
        name = part.description.variable
        self.part = part
        self._team = team
        self._bounds = bounds
        self._screens = screens
        self._examines = examines or has_error_bars(part)
        with team.agree():
            self._measured = measured_data(result, name, data)
            self.steps = self._measured[0].steps
            self.reconstructor = Reconstructor(part, measured_for(result, part), self.steps)
        self.compared = data.get(name) if compares else None
        # Whole fields show a wrong unit by their error, and readings by nothing else.
        has_fields = self.compared is not None and self.compared.match.is_whole
        self.checks = Plausibility(part, self.steps, team, screens, checks_range=not has_fields)

    def rebuild(self, rows: slice, own: slice) -> RebuiltRows:
        """This rank reads only the rows `own`, and gets the other `rows` from the other ranks."""
        team = self._team
        readings, truth = [], None
        to_read = list(self._measured)
        if self.compared is not None and self.compared not in to_read:
            to_read.append(self.compared)
        for each in to_read:
            with team.agree():
                new = each.read(own)
            if each in self._measured:
                readings.append(each.match.values_at(new, self.part.columns))
            if each is self.compared:
                truth = each.match.values_at(new, slice(None))
            del new  # Or it would be held while the next is read.
        values = interleaved(readings)
        with team.agree():
            if truth is not None and np.isinf(truth).any():
                raise InputError(
                    "The input holds infinities. Declare them as its fill value, or use NaN."
                )
            checked = self.reconstructor.check(values, own, self._examines, self._screens)
            filled = self.reconstructor.fill(checked.prepared)
        if truth is not None and self._screens and self.compared in self._measured:
            # A reading that was left out is no truth to compare with either.
            truth[:, self.part.columns] = checked.values[:, own_readings(self.part)]
        self.checks.add_readings(checked, own.start)
        fields = self.reconstructor.expand(team.concatenate(filled), values.dtype, rows)
        if self._bounds is None:
            self.checks.add_fields(fields)
        else:
            np.clip(fields, *self._bounds, out=fields)
        if truth is not None and team.size > 1:
            edges = even_edges(truth.shape[1], team.size)
            truth = redistribute(team, truth, own, slice(0, truth.shape[1]), rows, edges)
        checked = checked.of_all_ranks(team)
        self.checks.add_suspects(checked, rows.start)
        return RebuiltRows(rows, checked, fields, truth, self.reconstructor)
