"""Ties a checkpoint to the input and the options that made it.

Checkpoints store the identity. A new option needs nothing here: an older checkpoint is taken to
have had its default. Any other new key, or a new meaning, needs a new format version and a
translation in `migration.differences`.
"""

from typing import Any

import numpy as np

from mpivcs.algorithms.constraints.limits import COST, PLACE
from mpivcs.matrix.checksums import checksum_along, checksum_of_matrix
from mpivcs.matrix.layout import Layout
from mpivcs.matrix.preparation import RowLabels
from mpivcs.matrix.source import Source
from mpivcs.options.per_column.gathered import PerColumn
from mpivcs.options.table import Options, table

_DECIMALS_OF_A_PLACE = 5  # Places have a spread of one.


def identity_of(
    options: Options, source: Source, layout: Layout, per_column: PerColumn, labels: RowLabels
) -> dict[str, Any]:
    """Collective. What must be the same for a run to resume another, on any number of ranks.

    It holds JSON values: the options, a description of the input, and a checksum of each array.
    """
    identity = options.as_json() | {
        "command": options.command,
        "input": source.identity() or checksum_of_matrix(source, layout),
        "shape": list(layout.shape),
        "dtype": source.dtype.name,
        "missing": source.missing,
        "missing_value": list(source.gap_numbers) or None,
        "sel": source.description.subset or None,
    }
    if split := source.description.split:
        identity["split"] = split["dim"]
    if options.anomaly or options.detrend:
        by_row = labels.periods, labels.times
        identity["times"] = [checksum_along(layout.rows, values) for values in by_row]
    identity |= _of_columns(options, layout, per_column)
    identity |= _of_limits(options, layout, per_column)
    return comparable(identity)


def comparable(identity: dict[str, Any]) -> dict[str, Any]:
    """With only the options that can change its command's numbers. Absent ones get defaults."""
    command = identity["command"]
    entries = table(command)
    found = {name: value for name, value in identity.items() if name not in entries}
    for name, entry in entries.items():
        if command in entry.commands and entry.affects == "numbers":
            found[name] = entry.default if identity.get(name) is None else identity[name]
    return found


def _of_columns(options: Options, layout: Layout, per_column: PerColumn) -> dict[str, Any]:
    """Collective. The kept columns, and checksums of the candidates, weights and the like."""
    blocks = layout.blocks
    identity: dict[str, Any] = {
        "keep": per_column.keep.tolist(),
        "candidates": checksum_along(blocks, per_column.candidates),
        "weights": [
            checksum_along(side, weights)
            for side, weights in zip(layout.sides, per_column.given_weights, strict=True)
        ],
    }
    if options.noise is not None:
        by_variable = [checksum_along(blocks, noise) for noise in per_column.noise]
        identity["noise"] = by_variable if len(by_variable) > 1 else by_variable[0]
    if per_column.targets and per_column.targets.index:
        masks = per_column.targets.index
        identity["index"] = {name: checksum_along(blocks, own) for name, own in masks.items()}
    if per_column.networks:
        identity["networks"] = [each.columns.tolist() for each in per_column.networks]
    if per_column.places:
        # They are computed with sines, whose last digits may differ between machines. Adding 0.0
        # turns −0.0 into 0.0.
        places = per_column.places.at(blocks.index).round(_DECIMALS_OF_A_PLACE) + 0.0
        identity["positions"] = [checksum_along(blocks, coordinate) for coordinate in places.T]
    if first_sets := per_column.first_sets:
        identity["init"] = checksum_along(blocks, first_sets.labels)
        identity["init dims"] = None if first_sets.dims is None else first_sets.dims.tolist()
    return identity


def _of_limits(options: Options, layout: Layout, per_column: PerColumn) -> dict[str, Any]:
    """Collective. Checksums of the columns' costs, regions and places, if the run uses any."""
    network_limits = per_column.network_limits
    if network_limits is None:
        return {}
    blocks = layout.blocks
    traits = network_limits.constraints.traits
    costs = None if options.cost is None else traits[:, COST]
    identity: dict[str, Any] = {
        "cost": checksum_along(blocks, costs),
        "regions": checksum_along(blocks, network_limits.regions),
    }
    if options.min_distance:
        # Places are computed with sines, whose last digits may differ between machines.
        places = traits[:, PLACE].astype(np.float32)
        identity["places"] = [checksum_along(blocks, coordinate) for coordinate in places.T]
    return identity
