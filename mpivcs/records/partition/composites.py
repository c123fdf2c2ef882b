"""The sets' means in the data's own units."""

import numpy as np

from mpivcs.parallel.team import Team
from mpivcs.records.partition.record import PartitionRecord, has_entry


def has_means(record: PartitionRecord) -> bool:
    return "vqpca" in record.options["method"]


def composites(record: PartitionRecord, team: Team) -> np.ndarray | None:
    """Collective. Return the means without weights and scales, as sets × this rank's entries.

    None if there are no means, or if the members had weights or scales of their own, which a mean
    of several cannot be rid of.
    """
    stored = record.preparation
    if record.of == "columns":
        is_by_member = "weights" in stored or "scale" in stored
    else:
        is_by_member = "row_weights" in stored or bool(record.description.variables)
    if is_by_member or not has_means(record):
        return None
    weights = _at_entries(record, "row_weights" if record.of == "columns" else "weights", team)
    is_known = has_entry(record)[record.entries] & (weights > 0)
    divisors = np.sqrt(np.where(is_known, weights, np.nan))
    return record.means * (_at_entries(record, "scale", team) / divisors)


def _at_entries(record: PartitionRecord, name: str, team: Team) -> np.ndarray:
    """Collective. An array of the preparation at this rank's entries; ones if there is none."""
    if name not in record.preparation:
        return np.ones(record.means.shape[1])
    values = record.preparation[name]
    # The command leaves the preparation in blocks, which need not be the ranks' entries.
    if record.of == "rows" and team.any(len(values) < record.shape[1]):
        if not team.any(record.block != record.entries):
            return values
        values = team.concatenate(values)
    return values[record.entries]
