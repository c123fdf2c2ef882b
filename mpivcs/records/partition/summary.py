"""A partition in words, as JSON, and as a table of its members."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mpivcs.errors import InputError
from mpivcs.io.outputs import StrPath
from mpivcs.parallel.team import Team
from mpivcs.records.partition.record import PartitionRecord, member_count, member_grid
from mpivcs.records.selection import summary
from mpivcs.records.selection.table import located_table, write_table

# Adjusted Rand indices from which other starts count as giving the same sets, or similar ones.
_SAME = 0.9
_SIMILAR = 0.6


def headline(record: PartitionRecord) -> str:
    m, n = record.shape
    variable = summary.printable(record.description.variable) or "a matrix"
    sets = summary.counted(len(record.dims), "set")
    return f"{sets} of the {record.of} of {variable} ({m} x {n})"


def summary_text(record: PartitionRecord, path: str | None = None) -> str:
    """Given the `path` of the partition's file, the summary ends with what to do next."""
    entries = list(_entries(record))
    if path:
        entries.append(("next", summary.plot_command(path)))
    return summary.as_text(headline(record), entries)


def summary_json(record: PartitionRecord) -> dict[str, Any]:
    description = record.description
    names = (
        *("of", "shape", "relative_error", "energy", "dims", "sizes", "restart_energies"),
        *("rms_error", "agreement", "gaps", "passes", "n_ranks", "timings", "options", "versions"),
    )
    return summary.strict_json(
        {
            "kind": "partition",
            "variable": description.variable,
            "inputs": description.paths,
            "subset": description.subset,
            "iterations": len(record.energy),
            **{name: getattr(record, name) for name in names},
        }
    )


def write_labels(
    record: PartitionRecord, path: StrPath, team: Team, *, overwrite: bool = False
) -> None:
    """Collective. Write a table of each member's set, error and coordinates.

    A dropped member has the set -1, and no error.
    """
    count = member_count(record)
    labels, errors = record.labels, record.errors
    if team.any(len(labels) < count):
        labels, errors = team.concatenate(labels), team.concatenate(errors)

    def write() -> None:
        if len(labels) != count:
            raise InputError(
                "This rank holds only part of the partition. Call to_csv on all the ranks that "
                "computed it, with the same communicator: to_csv(path, comm=comm)."
            )
        known = [
            error if label >= 0 else None
            for label, error in zip(labels, errors.tolist(), strict=True)
        ]
        member = record.of.removesuffix("s")
        first = {member: list(range(count)), "set": labels.tolist(), "error": known}
        table = located_table(first, member_grid(record), np.arange(count))
        write_table(table, member_grid(record), np.arange(count), path, overwrite)

    team.on_root(write)


def _entries(record: PartitionRecord) -> Iterator[tuple[str, str]]:
    energy = record.energy[-1]
    error = summary.rms_first(record.rms_error, record.relative_error, "in the sets", record)
    yield "fit", error
    member = record.of.removesuffix("s")
    yield "energy", f"{energy:.6g}, or {energy / record.sizes.sum():.4g} for each {member}"
    iterations = summary.counted(len(record.energy), "iteration")
    yield "method", f"{record.options['method']}, {iterations}"
    yield "dimensions", summary.wrapped(" ".join(map(str, record.dims)))
    yield "members", summary.wrapped(" ".join(map(str, record.sizes)))
    if len(energies := record.restart_energies):
        # Below this, the energies are rounding errors, and their ratio means nothing.
        spread = np.median(energies) / energies.min() - 1 if record.relative_error > 1e-6 else 0
        yield "restarts", f"{len(energies)}; the median one left {spread:.1%} more energy"
        yield "agreement", f"{record.agreement:.2f} of 1: {_in_words(record.agreement)}"
    yield from summary.gap_entries(record.gaps)
    yield "run", summary.run_in_words(record.timings, record.passes, record.n_ranks)


def _in_words(agreement: float) -> str:
    """Of the rounded figure, since that is what stands beside the words."""
    if round(agreement, 2) >= _SAME:
        return "other starts gave nearly the same sets"
    if round(agreement, 2) >= _SIMILAR:
        return "other starts gave similar sets"
    return "other starts gave other sets, so take care in interpreting these"
