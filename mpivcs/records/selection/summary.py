"""A result in a few lines. Not collective: only the fields that every rank holds are used."""

import json
import math
import shlex
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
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
_SHOWN_AT_EACH_END = 3  # Of the stations, in the order of what closing them costs.
_MOST_NAMES = 12
_NOTABLE_DIFFERENCE = 0.03
_LABEL_WIDTH = 18
_TEXT_WIDTH = 78  # Of what stands beside a label.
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


def summary_text(result: Record, path: str | None = None) -> str:
    """Given the `path` of the result's file, the summary ends with what to do next."""
    entries = list(_entries(result))
    if path:
        entries.append(("next", "\n".join(_next_steps(result, path))))
    return as_text(headline(result), entries)


def sets_in_words(result: Record) -> str:
    """Return a line for the log, on the sets from which the columns were chosen."""
    text = f"{counted(len(result.set_dims), 'set')}, of dimensions "
    text += " ".join(map(str, result.set_dims))
    if len(result.energy):
        text += f", after {counted(len(result.energy), 'iteration')}"
    return text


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


def plot_command(path: str) -> str:
    return f"mpivcs plot {as_argument(path)} -o {as_argument(str(Path(path).with_suffix('.png')))}"


def as_argument(path: str) -> str:
    return printable(shlex.quote(path))


def _next_steps(result: Record, path: str) -> Iterator[str]:
    yield plot_command(path)
    file = as_argument(path)
    if _is_evaluation(result):
        yield "to extend it, select from the same input, with the same options for reading"
        yield f"and preparing it, and --goal predict --keep {file} --add N"
    elif result.regularization:
        yield f"mpivcs verify {file} LATER_DATA"
    else:
        yield f"mpivcs reconstruct {file} NEW_DATA -o REBUILT.nc"


def _is_evaluation(result: Record) -> bool:
    return "comparison" in result.network


def _entries(result: Record) -> Iterator[tuple[str, str]]:
    yield from _errors(result)
    yield from _limits(result)
    if _is_evaluation(result):
        yield "networks", _comparison(result)
        yield "if one is closed", _closing(result)
        yield from _best_addition(result)
    else:
        yield from _choice(result)
    yield from _moved_stations(result)
    yield from gap_entries(result.gaps)
    passes = result.passes if math.isnan(result.exact_passes) else result.exact_passes
    run = run_in_words(result.timings, passes, result.n_ranks)
    if result.neighbourhoods is not None:
        neighbours = counted(result.options["neighbours"], "neighbour")
        run += f"; by sets ({len(result.set_dims)}, each with {neighbours})"
    elif result.regularization:
        run += "; as one global problem"
    yield "run", wrapped(run)


def _choice(result: Record) -> Iterator[tuple[str, str]]:
    """The first of what was chosen, and the named stations that were not."""
    new = np.flatnonzero(~np.isin(result.columns, result.network.get("kept", [])))
    is_extension = 0 < len(new) < len(result.columns)
    shown = new if is_extension else np.arange(len(result.columns))
    names = names_at_chosen(result)
    first = _first(
        result.description.column_grid,
        result.columns[shown],
        "column",
        [names[each] for each in shown[:_SHOWN]],
    )
    yield "first new ones" if is_extension else "first columns", first
    if others := [printable(each["name"]) for each in result.network.get("not_chosen", [])]:
        more = f" and {len(others) - _MOST_NAMES} more" if len(others) > _MOST_NAMES else ""
        yield "not chosen", wrapped(", ".join(others[:_MOST_NAMES]) + more)
    if (rows := getattr(result, "rows", None)) is not None:
        yield "first rows", _first(result.description.row_grid, rows, "row", [])


def _moved_stations(result: Record) -> Iterator[tuple[str, str]]:
    kept = "listed stations" if _is_evaluation(result) else "kept stations"
    for name, label in ("keep", kept), ("candidates", "candidates"):
        if moved := result.stations.get(name):
            furthest = f"{moved['most_km']:.1f} km at most ({printable(moved['furthest'])})"
            text = f", moved by {moved['mean_km']:.1f} km on average and {furthest}"
            yield label, f"{moved['count']}{text if moved['most_km'] > NO_MOVE else ''}"


def _comparison(result: Record) -> str:
    def error(found: dict[str, Any]) -> str:
        if not found:
            return "-"
        return _rms(found["unseen_rms_error"], result) or f"{found['unseen_error']:.4g}"

    networks = result.network["comparison"]
    table = {
        "network": [each["name"] or "given" for each in networks],
        "size": [each["size"] for each in networks],
        "unseen error": [error(each) for each in networks],
        "random networks": [error(each["random"]) for each in networks],
    }
    if any(each.get("even") for each in networks):
        table["evenly spread"] = [error(each["even"]) for each in networks]
    return aligned(table)


def _closing(result: Record) -> str:
    """The stations that would be missed least and most."""
    assert result.errors_without is not None
    order = np.argsort(result.errors_without, kind="stable")
    end = _SHOWN_AT_EACH_END
    shown = np.delete(order, slice(end, -end)) if len(order) > 2 * end + 1 else order
    names, without = names_at_chosen(result), result.errors_without[shown]
    table: dict[str, list[Any]] = {"station": [names[each] for each in shown]} if any(names) else {}
    table["column"] = result.columns[shown].tolist()
    if factor := rms_per_unseen_error(result):
        table["unseen error"] = [_rms(factor * each, result) for each in without.tolist()]
    else:
        table["unseen error"] = [f"{each:.4g}" for each in without]
    if has_unseen_error(result):
        table["change"] = [f"{each / result.unseen_error - 1:+.1%}" for each in without]
    lines = aligned(table).splitlines()
    if len(shown) < len(order):
        lines.insert(1 + end, f"... and {len(order) - len(shown)} between these")
    return "\n".join(lines)


def _best_addition(result: Record) -> Iterator[tuple[str, str]]:
    best = result.network["best_addition"]
    if best["gain"] > 0 and has_unseen_error(result):
        located = locations(result.description.column_grid, np.array([best["column"]]))
        where = [f"{printable(name)} {_cell(cell)}" for name, (cell,) in located.items()]
        where.append(f"column {best['column']}")
        share = best["gain"] / result.unseen_error
        yield "best new place", wrapped(f"{', '.join(where)}: about {share:.1%} less error")


def rms_per_unseen_error(result: Record) -> float | None:
    """Return the factor from relative unseen errors to physical ones.

    There is none for several variables, or for scaled columns.
    """
    rms = result.unseen_rms_error
    has_one = isinstance(rms, float) and rms > 0 and result.unseen_error > 0
    return rms / result.unseen_error if has_one and result.scale is None else None


def gap_entries(counts: dict[str, int]) -> Iterator[tuple[str, str]]:
    """Yield the summary's (label, text) entry on missing values, if there were any."""
    if gaps := [f"{n} {_GAPS.get(name, name)}" for name, n in counts.items() if n]:
        yield "gaps", wrapped(", ".join(gaps))


def run_in_words(timings: dict[str, float], passes: float, ranks: int) -> str:
    read = f"{passes:.2f} passes over the input" if passes else "in memory"
    return f"{sum(timings.values()):.1f} s on {counted(ranks, 'rank')}, {read}"


def _errors(result: Record) -> Iterator[tuple[str, str]]:
    """Errors in physical units come first, and of those the one that the goal was to lower."""
    yield from _errors_by_variable(result)
    unseen = [("unseen error", _unseen(result))] if np.isfinite(result.unseen_error) else []
    if result.regularization:
        yield from (*unseen, *_seen(result))
    else:
        yield from (*_seen(result), *unseen, *_quality_of_fit(result))


def _seen(result: Record) -> Iterator[tuple[str, str]]:
    relative = _error(result.relative_error, result.error_is_estimate)
    rms = _rms(result.rms_error, result)
    column_error = getattr(result, "column_error", None)  # A CUR's RMS error is that of these.
    if rms and column_error is None:
        yield "seen error", f"{rms} on the rows that it saw; relative error {relative}"
    else:
        yield "relative error", f"{relative} on the rows that it saw"
    if column_error is not None:
        alone = _error(column_error, result.error_is_estimate)
        yield "columns alone", f"{rms}; relative {alone}" if rms else alone


def _quality_of_fit(result: Record) -> Iterator[tuple[str, str]]:
    """What judges a least-squares fit. A fit that is tuned for new rows does not aim at these."""
    if np.isfinite(result.largest_coefficient):
        yield "coefficients", f"at most {result.largest_coefficient:.3g} in magnitude"
    before = result.error_before_refinement
    if result.options.get("refine", True) and np.isfinite(before):
        text = _error(before, result.error_before_refinement_is_estimate)
        yield "before refinement", text + _of_columns(result)
    best, bound = result.svd_error_estimate, result.svd_error_lower_bound
    facts = [_error(best, True)] if np.isfinite(best) else []
    if bound > 0:
        facts.append(f"at least {bound:.4g}")
    if facts:
        ratio = f"; the result is {result.relative_error / best:.2f} times that" if best > 0 else ""
        yield f"rank-{len(result.columns)} SVD", ", ".join(facts) + ratio


def _errors_by_variable(result: Record) -> Iterator[tuple[str, str]]:
    parts = by_variable(result)
    for name, part in parts.items():
        for index, error in part.index_errors.items():
            subject = printable(f"{index} of {name}" if name else index)
            yield "error of index", f"{_rms(error, part) or 'unknown'} for {subject} on new rows"
    for name, errors in result.variable_errors.items():
        part = parts[name]
        figures = [(part.rms_error, errors["relative_error"], "seen")]
        if "unseen_error" in errors:
            rows = "unseen for the indices" if result.index_errors else "unseen"
            figures.insert(0, (part.unseen_rms_error, errors["unseen_error"], rows))
        in_units = ", ".join(f"{_rms(rms, part) or '-'} {rows}" for rms, _, rows in figures)
        relative = " and ".join(f"{error:.4g}" for _, error, _ in figures)
        yield printable(name)[: _LABEL_WIDTH - 1], f"{in_units}; relative {relative}"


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
        yield "by region", wrapped(text).replace("_", " ")


def _of_columns(result: Record) -> str:
    return ", for the columns alone" if kind_of(result) == "cur" else ""


def _unseen(result: Record) -> str:
    rows = "on new rows" + _of_columns(result)
    if result.options.get("noise"):
        rows += ", from noisy readings"
    if result.index_errors:
        rows += ", for the indices"
    relative = f"{result.unseen_error:.4g}"
    if rms := _rms(result.unseen_rms_error, result):
        text = f"{rms} expected {rows}; relative {relative}"
    else:
        text = f"relative {relative} expected {rows}"
    if reason := _why_rms_differs(result):
        text += f"\n{wrapped(reason)}"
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
    return (
        f"new rows lie about {ratio - 1:.0%} further from the mean than those it saw,\n"
        "which raises their RMS error but not their relative error"
    )


def _rms(error: Any, result: Any) -> str:
    """As in "RMS 0.25 K"; or nothing, unless `error` is one finite number."""
    if not (isinstance(error, float) and np.isfinite(error)):
        return ""
    return f"RMS {error:.4g}{units_of(result.description)}"


def rms_first(error: Any, relative: float, rows: str, result: Any) -> str:
    """Return an error on such `rows`, as in "RMS error 0.25 K on new rows (relative 0.1)"."""
    if rms := _rms(error, result):
        return f"RMS error{rms.removeprefix('RMS')} {rows} (relative {relative:.3g})"
    return f"relative error {relative:.3g} {rows}"


def units_of(description: Description) -> str:
    """Return the units of a difference, after a space; or nothing if there are none."""
    units = printable(str(description.attrs.get("units", ""))).partition(" since ")[0]
    return "" if units in ("", "1") else f" {units}"


def _first(grid: Grid, indices: np.ndarray, heading: str, names: list[str]) -> str:
    """The first few indices, in a table with their names and coordinates if they have any."""
    located = locations(grid, indices[:_SHOWN])
    table = {"station": names} if any(names) else {}
    located = {name: cells for name, cells in located.items() if cells != table.get("station")}
    if not located and not table:
        return _abridged(indices, 2 * _SHOWN, " ")
    table[heading] = indices[:_SHOWN].tolist()
    return aligned(
        table | {f"input_{name}" if name in table else name: each for name, each in located.items()}
    )


def wrapped(text: str) -> str:
    return textwrap.fill(text, _TEXT_WIDTH)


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
