"""What `verify` returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpivcs.records.scores import storage, summary
from mpivcs.records.scores.record import BASELINES, ScoresRecord, VariableScores


@dataclass(frozen=True, eq=False, repr=False)
class Scores(ScoresRecord):
    """How well a result has rebuilt later data, in physical units.

    The values that count are those at columns without a sensor. If the data has none there, each
    sensor is scored by its estimate from the others. Scores over several columns have the result's
    weights. For several variables, each attribute is a dict by their names.
    """

    @property
    def rms(self) -> Any:
        """The root mean square of the rebuilt values less the true ones."""
        return self._of_each(lambda own: own.overall["rms"])

    @property
    def bias(self) -> Any:
        """The mean of the rebuilt values less the true ones."""
        return self._of_each(lambda own: own.overall["bias"])

    @property
    def count(self) -> Any:
        """How many values were scored."""
        return self._of_each(lambda own: own.overall["count"])

    @property
    def stated_rms(self) -> Any:
        """The RMS of what `uncertainty` foretold for those values; NaN for the default goal."""
        return self._of_each(lambda own: own.overall["stated_rms"])

    @property
    def coverage(self) -> Any:
        """The share of the values that lie within 1.96 standard errors. It should be about 0.95."""
        return self._of_each(lambda own: own.overall["coverage"])

    @property
    def baselines(self) -> Any:
        """The RMS errors of "climatology" and, with positions, of "inverse distance"."""
        return self._of_each(lambda own: {n: own.overall[n] for n in BASELINES if n in own.overall})

    @property
    def by_column(self) -> Any:
        """A dict of all those scores and baselines, each with an entry for every column."""
        return self._of_each(lambda own: own.by_column)

    @property
    def by_period(self) -> Any:
        """The same for each period, with their labels as "period". Empty without `by`."""
        return self._of_each(lambda own: own.by_period)

    def to_xarray(self) -> Any:
        """The scores as an `xarray.Dataset` on the result's grid, laid out like their file."""
        return storage.to_xarray(self)

    def plot(self) -> Any:
        """A matplotlib Figure of the scores. It needs the extra `plot`."""
        from mpivcs.plot.scores import draw_scores

        return draw_scores(self)

    def __repr__(self) -> str:
        return summary.summary_text(self)

    def _of_each(self, score: Callable[[VariableScores], Any]) -> Any:
        found = {name: score(own) for name, own in self._parts.items()}
        return found if self._is_by_name else found.popitem()[1]
