"""The scores of a verification in a few lines, and as JSON."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpivcs.grid.stations import Stations
from mpivcs.matrix.source import Description
from mpivcs.records.scores.record import (
    BASELINES,
    CLIMATOLOGY,
    INVERSE_DISTANCE,
    ScoresRecord,
    VariableScores,
)
from mpivcs.records.selection.summary import (
    aligned,
    as_text,
    counted,
    printable,
    strict_json,
    units_of,
)
from mpivcs.records.selection.table import locations

_SHOWN = 5
_HEADINGS = {"rms": "RMS", "stated_rms": "foretold"}
_MEANINGS = {CLIMATOLOGY: "without any reading", INVERSE_DISTANCE: "from the same readings"}
_NEXT = "add --csv scores.csv for all the scores, or --figure scores.png for a picture"


def summary_json(scores: ScoresRecord) -> dict[str, Any]:
    """Return the overall scores and those by period, by name if there are several variables."""

    def of_one(own: VariableScores) -> dict[str, Any]:
        found = {name: each for name, each in own.overall.items() if name not in BASELINES}
        baselines = {name: each for name, each in own.overall.items() if name in BASELINES}
        scored = "sensors" if own.is_of_sensors else "unobserved columns"
        return found | {"baselines": baselines, "by_period": own.by_period, "scored": scored}

    by_name = {name: of_one(own) for name, own in scores._parts.items()}
    if not scores._is_by_name:
        return strict_json(by_name.popitem()[1])
    keys = next(iter(by_name.values()))
    return strict_json({key: {name: own[key] for name, own in by_name.items()} for key in keys})


def summary_text(scores: ScoresRecord, with_tables: bool = True, with_next: bool = False) -> str:
    texts = []
    for name, own in scores._parts.items():
        description = scores._descriptions[name]
        # A wide table's values have no name of their own.
        subject = "" if name == "table" else f" of {printable(name) or 'the matrix'}"
        heading = f"Scores{subject} {where_scored(own)}"
        entries = list(_overall_entries(own, description))
        entries += _tables(own, description, scores._by) if with_tables else []
        texts.append(as_text(heading, entries))
    return as_text("\n".join(texts), [("next", _NEXT)] if with_next else [])


def where_scored(scores: VariableScores) -> str:
    count = int(np.count_nonzero(scores.by_column["count"]))
    values = counted(scores.overall["count"], "value")
    if scores.is_of_sensors:
        return f"at {counted(count, 'sensor')}, each estimated from the others ({values})"
    return f"at {counted(count, 'unobserved column')} ({values})"


def _overall_entries(scores: VariableScores, description: Description) -> Iterator[tuple[str, str]]:
    """Yield a summary's (label, text) entries. All figures are over the very same values."""
    overall, units = scores.overall, units_of(description)
    rms, stated = overall["rms"], overall["stated_rms"]
    foretold = "" if math.isnan(stated) else f", where {stated:.4g}{units} was foretold"
    yield "RMS error", f"{rms:.4g}{units}{foretold}"
    yield "bias", f"{overall['bias']:+.3g}{units}"
    if foretold:
        yield "95% error bars", f"hold {overall['coverage']:.1%} of the values"
    for name in BASELINES:
        if name in overall:
            yield name, f"{overall[name]:.4g}{units}, {_MEANINGS[name]}"


def column_names(
    scores: VariableScores, description: Description, columns: np.ndarray
) -> list[str]:
    """Return each column's name, in the result or the new data, or else its index."""
    stations = Stations(description.column_grid.points(columns))
    return [
        next(iter(stations.names(k)), scores.names.get(column, str(column)))
        for k, column in enumerate(columns.tolist())
    ]


def worst_first(scores: VariableScores) -> np.ndarray:
    """Return the columns that were scored, in the order of their errors."""
    scored = np.flatnonzero(scores.by_column["count"])
    return scored[np.argsort(-scores.by_column["rms"][scored], kind="stable")]


def _tables(
    scores: VariableScores, description: Description, by: str | None
) -> Iterator[tuple[str, str]]:
    if by:
        yield (
            f"by {by}",
            _table({by: list(scores.by_period["period"])}, scores.by_period, slice(None)),
        )
    worst = worst_first(scores)[:_SHOWN]
    names = column_names(scores, description, worst)
    labels: dict[str, list[Any]] = {"station": names}
    if names == list(map(str, worst)):
        labels = locations(description.column_grid, worst)
        labels = {"column": names} | {name: own for name, own in labels.items() if name != "column"}
    yield "largest errors", _table(labels, scores.by_column, worst)


def _table(labels: dict[str, list[Any]], scores: dict[str, np.ndarray], shown: Any) -> str:
    table = dict(labels)
    for name, values in scores.items():
        if name != "period" and not np.isnan(values[shown]).all():
            form = {"count": "d", "coverage": ".0%"}.get(name, ".3g")
            cells = [None if np.isnan(each) else format(each, form) for each in values[shown]]
            table[_HEADINGS.get(name, name)] = cells
    return aligned(table)
