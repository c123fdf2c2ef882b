"""Adds up how far rebuilt values are from true ones, by column and by period."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from mpivcs.errors import InputError, option, warn
from mpivcs.grid.coordinates import Grid
from mpivcs.grid.dates import has_epoch
from mpivcs.grid.labels import distinct, find_clock
from mpivcs.grid.matching import find_values
from mpivcs.grid.seasons import periods_of
from mpivcs.grid.stations import Stations
from mpivcs.io.boxes import squeezed
from mpivcs.parallel.team import Team
from mpivcs.ranges import within
from mpivcs.records.fields.baselines import Baselines
from mpivcs.records.fields.new_data import NewData
from mpivcs.records.fields.rebuilding import Rebuilding, RebuiltRows
from mpivcs.records.fields.reconstruction import has_error_bars, own_readings
from mpivcs.records.scores.record import ScoresRecord, VariableScores
from mpivcs.records.selection.record import Record, by_variable, safe_unit

_STANDARD_ERRORS_FOR_95 = 1.96
_MEANS = ("bias", "coverage")  # The other scores, but for the count, are root mean squares.


def verification(
    result: Record,
    data: dict[str, NewData],
    team: Team,
    screens: bool,
    by: str | None,
    rebuild: Callable[[Rebuilding], Iterator[RebuiltRows]],
) -> ScoresRecord:
    """Collective. Score each variable of the `data`. `rebuild` takes a task through all rows."""
    found: dict[str, VariableScores] = {}
    for name in data:
        part = by_variable(result)[name]
        task = Rebuilding(result, part, data, team, screens=screens, compares=True, examines=True)
        sums = ScoreSums(task, team, by, with_baselines=True)
        if not found:  # Once is enough for all variables.
            _report_training_times(part.description.row_grid, task.steps)
        for rebuilt in rebuild(task):
            sums.add(rebuilt)
        task.checks.report()
        found[name] = sums.scores()
    with team.agree():
        return ScoresRecord.of(result, found, by)


def _report_training_times(training: Grid, steps: Grid) -> None:
    """Warn if the result was fitted to some of the `steps`. Only dates can show that."""
    ours, theirs = find_clock(training), find_clock(steps)
    if not (ours and theirs and has_epoch(ours[1].attrs) and has_epoch(theirs[1].attrs)):
        return
    try:
        is_seen = find_values(ours[0], distinct(ours[1])[0], distinct(theirs[1])[0]) >= 0
    except InputError:  # Their calendars cannot be compared.
        return
    if is_seen.any():
        how = ", as with --sel time=FIRST:LAST" if option("sel").startswith("--") else ""
        warn(
            f"The result was trained on {is_seen.sum()} of these {len(is_seen)} times, so the "
            f"scores may be too good. Give only other times{how}."
        )


def _station_names(data: NewData | None) -> dict[int, str]:
    """By the result's column. Stations that share one are named together."""
    if data is None or data.match.is_whole or len(squeezed(data.stations.shape)) > 1:
        return {}
    stations = Stations(data.stations.points(data.match.stations))
    found: dict[int, list[str]] = defaultdict(list)
    for number, column in enumerate(data.match.columns.tolist()):
        found[column] += stations.names(number)[:1]
    return {column: ", ".join(names) for column, names in found.items() if names}


class ScoreSums:
    """For one variable. Making this is collective, and so is `scores`.

    A sensor is scored by its estimate from the others. Those sums are kept apart, and count only if
    no other column has a value.
    """

    def __init__(self, task: Rebuilding, team: Team, by: str | None, with_baselines: bool) -> None:
        result = task.part
        self._task = task
        self._team = team
        with team.agree():
            self._periods, self._period_of_row = periods_of(task.steps, by)
        self._own_readings = own_readings(result)
        is_sensor = within(result.columns, result.block) & (self._own_readings is not None)
        self._sensors = np.flatnonzero(is_sensor)  # As positions among the chosen columns,
        self._sensor_columns = result.columns[is_sensor] - result.block.start  # and in the block.
        self._baselines = Baselines(task, self._own_readings, team) if with_baselines else None
        self._unit = safe_unit(result)

        # For each column, its weight among the other columns, and among the sensors.
        self._is_sensor = np.isin(np.arange(len(result.labels)), self._sensor_columns)
        weights = 1.0 if result.weights is None else np.nan_to_num(result.weights)
        self._weights = np.column_stack([weights * ~self._is_sensor, weights * self._is_sensor])
        self._names = ["count", "rms", "bias", "stated_rms", "coverage"]
        self._names += self._baselines.names if self._baselines else []
        self._by_column = {name: np.zeros(len(result.labels)) for name in self._names}
        periods = max(len(self._periods), 1)
        # As `_weights`, these have a column for the other columns, and one for the sensors.
        self._by_period = {name: np.zeros((periods, 2)) for name in [*self._names, "weight"]}

    def add(self, rebuilt: RebuiltRows) -> None:
        assert rebuilt.truth is not None
        errors = rebuilt.fields - rebuilt.truth
        stated = np.broadcast_to(np.nan, errors.shape)
        if has_error_bars(self._task.part):
            stated = rebuilt.standard_errors.copy()
        self._put_in_sensors(rebuilt, errors, stated)
        is_scored = ~np.isnan(errors)

        def add(name: str, values: np.ndarray) -> None:
            self._add(name, np.where(is_scored, values, 0), rebuilt.rows)

        def squares(values: np.ndarray) -> np.ndarray:
            return np.square(np.abs(values) / self._unit, dtype=float)

        self._add("count", is_scored, rebuilt.rows)
        add("rms", squares(errors))
        add("bias", errors.real)
        add("stated_rms", squares(stated))
        add("coverage", np.abs(errors) <= _STANDARD_ERRORS_FOR_95 * stated)
        if self._baselines:
            for name, fields in self._baselines.estimates(rebuilt).items():
                add(name, squares(fields - rebuilt.truth))

    def scores(self) -> VariableScores:
        """Return the scores on all ranks. Those by column are whole."""
        team = self._team
        by_period = {name: team.sum(own) for name, own in self._by_period.items()}
        is_of_sensors = not by_period["count"][:, 0].any()
        by_period = {name: each[:, int(is_of_sensors)] for name, each in by_period.items()}
        by_column = {
            name: team.concatenate(np.where(self._is_sensor == is_of_sensors, own, 0))
            for name, own in self._by_column.items()
        }
        is_rebuilt = (self._weights[:, 0] > 0) & (self._task.part.labels >= 0)
        lacks_values = is_rebuilt & (self._by_column["count"] == 0)
        overall = self._from_sums(
            {name: each.sum(keepdims=True) for name, each in by_period.items()}
        )
        of_periods = {}
        if len(self._periods):
            of_periods = {"period": self._periods} | self._from_sums(by_period)
        return VariableScores(
            overall={name: each.item() for name, each in overall.items()},
            by_column=self._from_sums(by_column | {"weight": by_column["count"]}),
            by_period=of_periods,
            names=_station_names(self._task.compared),
            is_of_sensors=is_of_sensors,
            is_complete=not team.any(lacks_values.any()),
        )

    def _put_in_sensors(self, rebuilt: RebuiltRows, errors: np.ndarray, stated: np.ndarray) -> None:
        """Overwrite the sensors' columns with the errors of their estimates from the others."""
        residuals, own = rebuilt.readings.residuals, self._own_readings
        errors[:, self._sensor_columns] = np.nan
        if residuals is None or own is None:
            return
        reconstructor = rebuilt.reconstructor
        to_physical = reconstructor.at_chosen[own.start].for_differences().undo
        differences = to_physical((residuals.standardised * residuals.errors)[:, own])
        errors[:, self._sensor_columns] = -differences[:, self._sensors]
        if has_error_bars(self._task.part):
            foretold = to_physical(reconstructor.screening.foretold_errors(residuals)[:, own])
            stated[:, self._sensor_columns] = foretold[:, self._sensors]

    def _add(self, name: str, values: np.ndarray, rows: slice) -> None:
        periods = self._period_of_row[rows]
        for period in np.unique(periods):
            is_in = periods == period
            sums = (values if is_in.all() else values[is_in]).sum(axis=0, dtype=float)
            self._by_column[name] += sums
            if name == "count":
                self._by_period["weight"][period] += sums @ self._weights
                self._by_period["count"][period] += sums @ (self._weights > 0)
            else:
                self._by_period[name][period] += sums @ self._weights

    def _from_sums(self, sums: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        weights = np.where(sums["weight"] > 0, sums["weight"], np.nan)
        found = {"count": sums["count"].astype(np.int64)}
        for name in self._names[1:]:
            mean = sums[name] / weights
            found[name] = mean if name in _MEANS else self._unit * np.sqrt(mean)
        if not has_error_bars(self._task.part):
            found["coverage"] = np.full(len(weights), np.nan)
        return found
