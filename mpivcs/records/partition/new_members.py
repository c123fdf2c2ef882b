"""Assigns new members to the sets of a partition, and projects them on those sets' subspaces."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.errors import InputError, warn
from mpivcs.grid.alignment import ABSENT, align
from mpivcs.grid.coordinates import Grid
from mpivcs.grid.labels import pair_labels
from mpivcs.grid.seasons import Seasons
from mpivcs.io.inputs import as_source
from mpivcs.io.inputs.arrangement import grid_of
from mpivcs.io.inputs.opening import names_files, open_matrix
from mpivcs.io.inputs.stacking import VariableStack
from mpivcs.io.inputs.wrapping import is_labelled, to_numpy, wrap_labels
from mpivcs.linalg import dense, double, energies, is_sparse
from mpivcs.matrix.cleaning import transforms_from
from mpivcs.matrix.layout import COLUMNS, ROWS
from mpivcs.matrix.moments import Grouping, moments_of
from mpivcs.matrix.preparation import Preparation, RowLabels
from mpivcs.matrix.source import Description, Source
from mpivcs.records.fields.given_arrays import steps_at
from mpivcs.records.fields.levels import is_dataset
from mpivcs.records.fields.new_data import unlike_units
from mpivcs.records.partition.record import PartitionRecord, entry_grid, has_entry, member_grid


@dataclass(frozen=True, eq=False)
class _NewMembers:
    values: np.ndarray  # Members × entries, in the order of the partition's entries.
    grid: Grid  # Of the members.
    restore: Callable[[np.ndarray], Any]  # From the form of `values` to that which was given.


def assign(record: PartitionRecord, given: Any, times: Any) -> np.ndarray:
    """Return the nearest set of each new member. See `Partition.assign`."""
    members = _read(record, given)
    prepared, _ = _prepared(record, members, times)
    labels = _nearest(record, prepared).reshape(members.grid.shape)
    return labels[()]  # A scalar, for a single member.


def project(record: PartitionRecord, given: Any, times: Any) -> Any:
    """Project each new member on its nearest set's subspace. See `Partition.project`."""
    members = _read(record, given)
    prepared, preparation = _prepared(record, members, times)
    labels = _nearest(record, prepared)
    for number in range(len(record.dims)):
        prepared[labels == number] -= _residuals(record, number, prepared[labels == number])
    preparation.undo(prepared.T if record.of == "columns" else prepared)
    prepared[:, ~_used_entries(record)] = np.nan
    # A member without weight was prepared to zeros, so nothing of it is left to project.
    factors = preparation.factors(COLUMNS if record.of == "columns" else ROWS)
    prepared[np.broadcast_to(factors, len(prepared)) == 0] = np.nan
    return members.restore(prepared)


def _residuals(record: PartitionRecord, number: int, members: np.ndarray) -> np.ndarray:
    basis = record.bases[number]
    shifted = members - record.means[number]
    return shifted - (shifted @ basis.conj()) @ basis.T


def _nearest(record: PartitionRecord, members: np.ndarray) -> np.ndarray:
    size = max(np.abs(members).max(initial=0), np.abs(record.means).max()) or 1
    sets = range(len(record.dims))
    # Divided by the size, so that no square overflows or underflows.
    distances = [energies(_residuals(record, k, members) / size, axis=1) for k in sets]
    return np.argmin(distances, axis=0)


def _used_entries(record: PartitionRecord) -> np.ndarray:
    """A mask of the entries that were not dropped, and have a weight."""
    weights = record.preparation.get("row_weights" if record.of == "columns" else "weights")
    return has_entry(record) if weights is None else has_entry(record) & (weights > 0)


def _prepared(
    record: PartitionRecord, members: _NewMembers, times: Any
) -> tuple[np.ndarray, Preparation]:
    """A new array of members × entries, and how its matrix was prepared."""
    is_used = _used_entries(record)
    values = members.values.astype(np.result_type(double(members.values.dtype), record.means))
    if faulty := int((~np.isfinite(values[:, is_used])).any(axis=1).sum()):
        raise InputError(
            f"{faulty} of the {len(values)} new {record.of} have gaps or infinite values, so their "
            "distances from the sets are unknown. Fill the gaps, or leave those out."
        )
    values[:, ~has_entry(record)] = np.nan  # They must not count towards a new column's mean.
    if record.of == "columns":
        preparation = _preparation_of_columns(record, values.T, members.grid)
        prepared = preparation.apply(values.T, values.dtype, overwrite=True).T
    else:
        preparation = _preparation_of_rows(record, members.grid, times)
        prepared = preparation.apply(values, values.dtype, overwrite=True)
    prepared[:, ~is_used] = 0
    return prepared, preparation


def _preparation_of_rows(record: PartitionRecord, steps: Grid, times: Any) -> Preparation:
    """New rows lose the means that the matrix's columns had."""
    arrays = dict(record.preparation)
    if "row_weights" in arrays:
        arrays["row_weights"] = _weights_of_members(record, arrays["row_weights"], steps)
    if record.description.variables:
        if steps.size != record.shape[0]:
            raise InputError(
                "The rows of several variables were partitioned, so new ones must have the same "
                f"{record.shape[0]} steps. For other steps, partition one variable."
            )
        return Preparation.restore(arrays, _own_row_labels(record))
    if not record.seasons:
        return Preparation.restore(arrays, RowLabels())
    means = arrays.get("climatology")
    known = True if means is None else ~np.isnan(means).all(axis=-1)
    steps = steps if times is None else steps_at(times, steps)
    return Preparation.restore(
        arrays, RowLabels(None, *Seasons(**record.seasons).label(steps, known))
    )


def _preparation_of_columns(
    record: PartitionRecord, columns: np.ndarray, members: Grid
) -> Preparation:
    """New columns lose means and trends of their own, as each of the matrix's did."""
    stored = record.preparation
    count = columns.shape[1]
    labels = _own_row_labels(record)
    transforms = []
    if "mean" in stored or "climatology" in stored:
        periods = stored["climatology"].shape[-2] if "climatology" in stored else 1
        variables = len(record.description.variable_rows)
        moments = moments_of(columns, Grouping(labels, variables, periods))
        scales = None
        if record.options["standardize"]:
            scales = np.sqrt(moments.variances)
        elif "scale" in stored:  # One for each variable, stored at all columns but the dropped.
            scales = stored["scale"].max(axis=-1, keepdims=True).repeat(count, axis=-1)
        transforms = transforms_from(moments, labels, np.ones(count, bool), scales)
    weights = {"row_weights": stored.get("row_weights")}
    if "weights" in stored:
        weights["weights"] = _weights_of_members(record, stored["weights"], members)
    return Preparation([*transforms, *Preparation.restore(weights, labels).transforms])


def _weights_of_members(record: PartitionRecord, weights: np.ndarray, members: Grid) -> np.ndarray:
    """Those of the partition's members in the same places, and elsewhere their mean."""
    mean = weights[weights > 0].mean()
    with suppress(InputError):  # The labels do not match the two.
        if found := align(members, member_grid(record)):
            return np.where(found.index == ABSENT, mean, weights[found.index])
    return weights if members.size == len(weights) else np.full(members.size, mean)


def _own_row_labels(record: PartitionRecord) -> RowLabels:
    rows = record.description.row_grid
    count = len(record.description.variables)
    variables = np.arange(count).repeat(rows.size // count) if count else None
    if not record.seasons:
        return RowLabels(variables)
    return RowLabels(variables, *Seasons(**record.seasons).label(rows))


def _read(record: PartitionRecord, given: Any) -> _NewMembers:
    if isinstance(given, Source) or is_dataset(given) or names_files(given):
        source = given if isinstance(given, Source) else _opened_like(record.description, given)
        _warn_of_other_units(record, source.description.attrs)
        values = source.read(slice(0, source.shape[0]), slice(0, source.shape[1]))
        rows, columns = source.description.row_grid, source.description.column_grid
        if record.of == "rows":
            return _matched(record, values, rows, columns, lambda found: found)
        return _matched(record, values.T, columns, rows, np.transpose)
    _warn_of_other_units(record, getattr(given, "attrs", {}))
    if is_labelled(given) and (members := _by_labels(record, given)):
        return members
    return _by_position(record, given)


def _opened_like(original: Description, given: Any) -> Source:
    """Files or a Dataset, with the original's dimensions as rows if they have those."""
    stored_rows = original.column_grid if original.transposed else original.row_grid
    if original.split:
        source = open_matrix(given, split=original.split["dim"], transpose=original.transposed)
        levels = dict(zip(source.description.variables, source.by_variable(), strict=False))
        if lacking := [name for name in original.variables if name not in levels]:
            raise InputError(f"The new data lacks '{lacking[0]}'. Give all of the original levels.")
        ordered: dict[str, Any] = {name: levels[name] for name in original.variables}
        return VariableStack(ordered) if ordered else source
    with suppress(InputError):
        return as_source(given, rows=",".join(stored_rows.dims), transpose=original.transposed)
    return as_source(given, transpose=original.transposed)


def _warn_of_other_units(record: PartitionRecord, attrs: dict[str, Any]) -> None:
    if message := unlike_units(record.description, attrs):
        warn(message)


def _by_labels(record: PartitionRecord, given: Any) -> _NewMembers | None:
    """None if its labels do not show along which dimensions a member's entries lie."""
    store = wrap_labels(given)
    grid = grid_of(store, store.data)
    ours = entry_grid(record)
    along = {dim for pair in pair_labels(ours, grid, guesses=False) for dim in pair.theirs.dims}
    if store.data.has_named_dims:
        along |= set(ours.dims) & set(grid.dims)
    if not along:
        return None
    members, entries = grid.without(along), grid.without(set(grid.dims) - along)
    order = [grid.dims.index(dim) for dim in members.dims + entries.dims]
    values = to_numpy(given).transpose(order)

    def restore(found: np.ndarray) -> Any:
        return _like(given, found.reshape(values.shape).transpose(np.argsort(order)))

    return _matched(record, values.reshape(members.size, entries.size), members, entries, restore)


def _matched(
    record: PartitionRecord,
    values: np.ndarray,
    members: Grid,
    entries: Grid,
    restore: Callable[[np.ndarray], Any],
) -> _NewMembers:
    """`values` are members × entries, with the latter in any order that their labels tell."""
    ours = entry_grid(record)
    try:
        found = align(ours, entries)
    except InputError:
        raise _another_shape(record, entries.summary) from None
    if found is None:
        if entries.size != ours.size:
            raise _another_shape(record, entries.summary)
        return _NewMembers(values, members, restore)
    is_absent = found.index == ABSENT
    if len(needed := np.flatnonzero(is_absent & _used_entries(record))):
        is_named = found.differing in ours.coords
        lacking = ours.values_at(found.differing, needed[:1])[0] if is_named else needed[0]
        raise InputError(
            f"The new {record.of} lack some values of '{found.differing}' that the partitioned "
            f"ones have, such as {lacking}. Give them on the same grid, {ours.summary}."
        )

    def in_their_order(projected: np.ndarray) -> Any:
        scattered = np.full(values.shape, np.nan, projected.dtype)
        scattered[:, found.index[~is_absent]] = projected[:, ~is_absent]
        return restore(scattered)

    return _NewMembers(values[:, found.index], members, in_their_order)


def _by_position(record: PartitionRecord, given: Any) -> _NewMembers:
    """A member's entries lie along the first axes or the last, as in A: flat, or as its grid."""
    if np.ma.is_masked(given):
        given = np.ma.filled(given.astype(double(given.dtype)), np.nan)
    array = dense(given) if is_sparse(given) else to_numpy(given)
    if array.dtype.kind not in "biufc":
        raise InputError(f"The new {record.of} must hold numbers, not values of {array.dtype}.")
    ours = entry_grid(record)
    come_first = (record.of == "columns") != record.description.transposed
    for shape in ours.shape, (ours.size,):
        split = len(shape) if come_first else array.ndim - len(shape)
        leading, trailing = array.shape[:split], array.shape[split:]
        if split >= 0 and shape == (leading if come_first else trailing):
            break
    else:
        raise _another_shape(record, str(array.shape))
    others = trailing if come_first else leading
    matrix = array.reshape(math.prod(leading), math.prod(trailing))

    def restore(found: np.ndarray) -> Any:
        return _like(given, (found.T if come_first else found).reshape(array.shape))

    grid = Grid(tuple(f"axis {axis}" for axis in range(len(others))), others)
    if is_labelled(given):  # Its members may have dates.
        store = wrap_labels(given)
        whole = grid_of(store, store.data)
        grid = whole.without(whole.dims[:split] if come_first else whole.dims[split:])
    return _NewMembers(matrix.T if come_first else matrix, grid, restore)


def _like(given: Any, values: np.ndarray) -> Any:
    """With the labels of a DataArray, a DataFrame or a Series."""
    if not is_labelled(given):
        return values
    return type(given)(values, *given.axes) if hasattr(given, "iloc") else given.copy(data=values)


def _another_shape(record: PartitionRecord, shape: str) -> InputError:
    ours = entry_grid(record)
    return InputError(
        f"The new values have the shape {shape}, but each of the partitioned {record.of} has "
        f"{ours.size} values, on {ours.summary}. Lay them out as the partitioned matrix was."
    )
