"""A result in a few lines. Not collective: only the fields that every rank holds are used."""

import json
import math
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mpivcs.errors import option
from mpivcs.grid.coordinates import Grid
from mpivcs.grid.stations import NO_MOVE
from mpivcs.matrix.source import Description
from mpivcs.records.selection.file_format import NUMBERS, to_json
from mpivcs.records.selection.record import (
    Record,
    by_variable,
    has_unseen_error,
    kind_of,
    names_at_chosen,
    overfits,
)
from mpivcs.records.selection.table import locations

_SHOWN = 5
_MOST_STATIONS_SHOWN = 30
_NOTABLE_DIFFERENCE = 0.03
_LABEL_WIDTH = 18
TEXT_WIDTH = 78  # Of what stands beside a label.
_GAPS = {
    "empty_rows": "wholly missing rows dropped",
    "empty_columns": "always missing columns dropped",
    "dropped_columns": "columns with gaps dropped",
    "filled_values": "values filled",
}


def summary_json(result: Record) -> dict[str, Any]:
    """Return the summary as JSON values, with None for any number that is not finite."""
    description = result.description
    summary = {
        "kind": kind_of(result),
        "variable": description.variable,
        "inputs": description.paths,
        "shape": result.shape,
        "r": len(result.columns),
        **{
            name: kind(getattr(result, name))
            for name, kind in NUMBERS.items()
            if hasattr(result, name)
        },
        "rms_error": result.rms_error,
        "unseen_rms_error": result.unseen_rms_error,
        "columns": result.columns,
        "coordinates": locations(description.column_grid, result.columns),
        "set_dims": result.set_dims,
        "iterations": len(result.energy),
        "unseen_error_curve": result.unseen_error_curve,
        "errors_without": result.errors_without,
        "index_errors": result.index_errors,
        "observed": result.observed,
        "regularization": result.regularization,
        "stations": result.stations,
        "network": result.network,
        "variable_errors": result.variable_errors,
        "subset": description.subset,
        **{name: getattr(result, name) for name in ("gaps", "timings", "options", "versions")},
    }
    if (rows := getattr(result, "rows", None)) is not None:
        summary |= {"rows": rows, "row_coordinates": locations(description.row_grid, rows)}
    return strict_json(summary)


def strict_json(values: dict[str, Any]) -> dict[str, Any]:
    """Return `values` as plain JSON values, with None for NaN and infinity."""
    return json.loads(to_json(values), parse_constant=lambda _: None)


def summary_text(result: Record) -> str:
    return as_text(headline(result), _entries(result))


def as_text(heading: str, entries: Iterable[tuple[str, str]]) -> str:
    """Format a heading and, below it, the (label, text) entries in two aligned columns."""
    lines = [heading]
    for label, text in entries:
        indented = textwrap.indent(text, " " * (2 + _LABEL_WIDTH))
        lines.append(f"  {label:<{_LABEL_WIDTH}}{indented[2 + _LABEL_WIDTH :]}")
    return "\n".join(lines)


def summary_line(result: Record) -> str:
    shown = _abridged(result.columns, _SHOWN, ", ")
    error = _error(result.relative_error, result.error_is_estimate)
    if result.regularization:
        error += f", unseen error {_error(result.unseen_error, True)}"
    return (
        f"<{type(result).__name__}: {headline(result)}, relative error {error}, "
        f"{counted(len(result.set_dims), 'set')}, columns [{shown}]>"
    )


def headline(result: Record) -> str:
    m, n = result.shape
    variable = result.description.variable
    chosen = f"{len(result.columns)} of {n} columns"
    if (rows := getattr(result, "rows", None)) is not None:
        chosen += f" and {len(rows)} of {m} rows"
    return f"{chosen} of {printable(variable) or 'a matrix'} ({m} x {n})"


def _entries(result: Record) -> Iterator[tuple[str, str]]:
    yield from _errors(result)
    yield from _limits(result)
    if "comparison" in result.network:
        yield from _evaluation(result)
    if result.neighbourhoods is not None:
        yield _neighbourhoods(result)
    elif "comparison" not in result.network:  # Its sets had no part in a choice.
        yield _sets(result)
    yield from gap_entries(result.gaps)
    for name, label in ("keep", "kept stations"), ("candidates", "candidates"):
        if moved := result.stations.get(name):
            furthest = f"{moved['most_km']:.1f} km at most ({printable(moved['furthest'])})"
            text = f", moved by {moved['mean_km']:.1f} km on average and {furthest}"
            yield label, f"{moved['count']}{text if moved['most_km'] > NO_MOVE else ''}"
    if "comparison" not in result.network:
        new = result.columns[~np.isin(result.columns, result.network.get("kept", []))]
        is_extension = 0 < len(new) < len(result.columns)
        label, shown = (
            ("first new ones", new) if is_extension else ("first columns", result.columns)
        )
        yield label, _first(result.description.column_grid, shown, "column")
    if (rows := getattr(result, "rows", None)) is not None:
        yield "first rows", _first(result.description.row_grid, rows, "row")
    passes = result.passes if math.isnan(result.exact_passes) else result.exact_passes
    yield from run_entries(result.timings, passes, result.n_ranks)


def _sets(result: Record) -> tuple[str, str]:
    dims = " ".join(map(str, result.set_dims))
    sets = f"{len(result.set_dims)}, of dimensions {dims}"
    if "cost" in result.network and result.set_dims.sum() > len(result.columns):
        sets += f" (for up to {result.set_dims.sum()} columns)"
    if len(result.energy):
        sets += f", after {counted(len(result.energy), 'iteration')}"
    if result.regularization:
        sets += "; merged and fitted as one global problem"
    return "sets", textwrap.fill(sets, TEXT_WIDTH)


def _neighbourhoods(result: Record) -> tuple[str, str]:
    dims = result.set_dims
    text = (
        f"{len(dims)}, with {dims.min()} to {dims.max()} chosen columns; each is rebuilt from its "
        f"own and {counted(result.options['neighbours'], 'neighbour')}"
    )
    return "by sets", textwrap.fill(text, TEXT_WIDTH)


def _evaluation(result: Record) -> Iterator[tuple[str, str]]:
    """The networks side by side, and what closing each station of the first would cost."""

    def errors(found: dict[str, Any]) -> str:
        if not found:
            return "-"
        return with_rms(f"{found['unseen_error']:.4g}", found["unseen_rms_error"], result)

    networks = result.network["comparison"]
    table = {
        "network": [each["name"] or "given" for each in networks],
        "size": [each["size"] for each in networks],
        "unseen error": [errors(each) for each in networks],
        "random networks": [errors(each["random"]) for each in networks],
    }
    if any(each.get("even") for each in networks):
        table["evenly spread"] = [errors(each["even"]) for each in networks]
    yield "networks", aligned(table)

    assert result.errors_without is not None
    order = np.argsort(result.errors_without, kind="stable")
    is_long = len(order) > _MOST_STATIONS_SHOWN
    shown = np.delete(order, slice(_SHOWN, -_SHOWN)) if is_long else order
    names = names_at_chosen(result)
    without = result.errors_without[shown]
    table = {
        "column": result.columns[shown].tolist(),
        **({"station": [names[each] for each in shown]} if any(names) else {}),
        "unseen error": [f"{each:.4g}" for each in without],
    }
    if has_unseen_error(result):
        table["change"] = [f"{each / result.unseen_error - 1:+.1%}" for each in without]
    lines = aligned(table).splitlines()
    if is_long:
        lines.insert(1 + _SHOWN, f"... and {len(order) - len(shown)} between these")
    yield "if one is closed", "\n".join(lines)

    best = result.network["best_addition"]
    if best["gain"] > 0 and has_unseen_error(result):
        where = _first(result.description.column_grid, np.array([best["column"]]), "column")
        share = best["gain"] / result.unseen_error
        yield "best new place", f"would lower the error by about {share:.1%}\n{where}"


def gap_entries(counts: dict[str, int]) -> Iterator[tuple[str, str]]:
    """Yield the summary's (label, text) entry on missing values, if there were any."""
    if gaps := [f"{n} {_GAPS.get(name, name)}" for name, n in counts.items() if n]:
        yield "gaps", "\n".join(gaps)


def run_entries(timings: dict[str, float], passes: float, ranks: int) -> Iterator[tuple[str, str]]:
    """Yield the summary's (label, text) entries on the timings, ranks and passes."""
    steps = ", ".join(f"{step} {seconds:.2f}" for step, seconds in timings.items())
    yield "seconds", textwrap.fill(steps, TEXT_WIDTH)
    read = f"{passes:.2f} passes over the input"
    yield "run", f"{counted(ranks, 'rank')}, {read if passes else 'in memory'}"


def _errors(result: Record) -> Iterator[tuple[str, str]]:
    is_cur = kind_of(result) == "cur"  # Its errors in physical units are the columns'.
    seen = f"{_error(result.relative_error, result.error_is_estimate)} on the rows that it saw"
    yield "relative error", seen if is_cur else with_rms(seen, result.rms_error, result)
    of_columns = ", for the columns alone" if is_cur else ""
    if np.isfinite(result.unseen_error):
        yield "unseen error", _unseen(result, of_columns)
    yield from _errors_by_variable(result)
    if (column_error := getattr(result, "column_error", None)) is not None:
        alone = _error(column_error, result.error_is_estimate)
        yield "columns alone", with_rms(alone, result.rms_error, result)
    if np.isfinite(result.largest_coefficient):
        yield "coefficients", f"at most {result.largest_coefficient:.3g} in magnitude"
    before = result.error_before_refinement
    if result.options.get("refine", True) and np.isfinite(before):
        text = _error(before, result.error_before_refinement_is_estimate)
        yield "before refinement", text + of_columns
    best, bound = result.svd_error_estimate, result.svd_error_lower_bound
    facts = [_error(best, True)] if np.isfinite(best) else []
    if bound > 0:
        facts.append(f"at least {bound:.4g}")
    if facts and not result.regularization:  # A tuned fit does not aim at that error.
        ratio = f"; the result is {result.relative_error / best:.2f} times that" if best > 0 else ""
        yield f"rank-{len(result.columns)} SVD", ", ".join(facts) + ratio


def _errors_by_variable(result: Record) -> Iterator[tuple[str, str]]:
    parts = by_variable(result)
    for name, errors in result.variable_errors.items():
        part = parts[name]
        text = with_rms(f"{errors['relative_error']:.4g} seen", part.rms_error, part)
        if "unseen_error" in errors:
            unseen = f"about {errors['unseen_error']:.4g} unseen"
            if result.index_errors:
                unseen += " for the indices"
            text += f", {with_rms(unseen, part.unseen_rms_error, part)}"
        yield f"  {printable(name)[: _LABEL_WIDTH - 3]}", text
    for name, part in parts.items():
        for index, error in part.index_errors.items():
            text = with_rms(f"{index} of {name}" if name else index, error, part)
            yield "error of index", f"{printable(text)} on new rows"


def _limits(result: Record) -> Iterator[tuple[str, str]]:
    network = result.network
    budget = result.options.get("budget")
    if "cost" in network:
        yield "cost", f"{network['cost']:.7g}" + ("" if budget is None else f" of {budget:.7g}")
    if "least_spacing" in network:
        yield (
            "least spacing",
            f"{network['least_spacing']:.5g} {printable(network['spacing_units'])}".strip(),
        )
    if counts := network.get("region_counts"):
        # The underscores keep each count on one line.
        text = ", ".join(f"{count}_in_region_{region}" for region, count in counts.items())
        yield "by region", textwrap.fill(text, TEXT_WIDTH).replace("_", " ")


def _unseen(result: Record, remark: str) -> str:
    noisy = ", from noisy readings" if result.options.get("noise") else ""
    text = f"{_error(result.unseen_error, True)} on new rows{noisy}{remark}"
    if result.index_errors:
        text += ", for the indices"
    text = with_rms(text, result.unseen_rms_error, result)
    if reason := _why_rms_differs(result):
        text += f"\n{textwrap.fill(reason, TEXT_WIDTH)}"
    if overfits(result):
        text += f"\nthis fit is poor for new rows; for those, use {option('goal', 'predict')}"
    return text


def _why_rms_differs(result: Record) -> str:
    """Why the RMS error grows on new rows by another factor than the relative one, if it does."""
    figures = result.rms_error, result.unseen_rms_error
    is_comparable = all(isinstance(each, float) and each > 0 for each in figures)
    if not (is_comparable and has_unseen_error(result)) or result.index_errors:
        return ""
    seen = getattr(result, "column_error", result.relative_error)
    ratio = (result.unseen_rms_error / result.unseen_error) / (
        result.rms_error / (seen or math.nan)
    )
    if not abs(ratio - 1) > _NOTABLE_DIFFERENCE:
        return ""
    if result.scale is not None:
        return "the relative error counts all columns alike, and the RMS does not"
    return f"the RMS grows more, as new rows lie about {ratio - 1:.0%} further from the mean"


def with_rms(text: str, error: Any, result: Any) -> str:
    """Append the RMS `error` and its units to `text`, if that error is one finite number."""
    if not (isinstance(error, float) and np.isfinite(error)):
        return text
    return f"{text} (RMS {error:.4g}{units_of(result.description)})"


def units_of(description: Description) -> str:
    """Return the units of a difference, after a space; or nothing if there are none."""
    units = printable(str(description.attrs.get("units", ""))).partition(" since ")[0]
    return "" if units in ("", "1") else f" {units}"


def _first(grid: Grid, indices: np.ndarray, heading: str) -> str:
    """The first few indices, in a table with their coordinates if they have any."""
    located = locations(grid, indices[:_SHOWN])
    if not located:
        return _abridged(indices, 2 * _SHOWN, " ")
    return aligned(
        {heading: indices[:_SHOWN].tolist()}
        | {name if name != heading else f"input_{name}": cells for name, cells in located.items()}
    )


def _abridged(indices: np.ndarray, most: int, separator: str) -> str:
    text = separator.join(map(str, indices[:most]))
    return f"{text}{separator}..." if len(indices) > most else text


def aligned(table: dict[str, list[Any]]) -> str:
    """Format a table, which has a list of cells for each heading."""
    texts = [[_cell(cell) for cell in (name, *cells)] for name, cells in table.items()]
    padded = [[text.rjust(max(map(len, column))) for text in column] for column in texts]
    return "\n".join("  ".join(line) for line in zip(*padded, strict=True))


def _cell(cell: Any) -> str:
    if cell is None:
        return "-"
    return f"{cell:.7g}" if isinstance(cell, float) else printable(str(cell))


def printable(text: str) -> str:
    """Replace unprintable characters by "?", so that a file's text cannot control the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


def _error(value: float, is_estimate: bool) -> str:
    return f"{value:.4g} (estimate)" if is_estimate else f"{value:.4g}"


def counted(number: int, noun: str) -> str:
    """Return a number with its noun, as in "1 set" or "3 sets"."""
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"
