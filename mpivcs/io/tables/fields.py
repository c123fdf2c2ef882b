"""A table as its fields, whatever it came from."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option, suggestion
from mpivcs.grid.coordinates import Coordinate
from mpivcs.io.stores.base import Variable
from mpivcs.io.stores.loaded import LoadedStore
from mpivcs.io.stores.table_options import plain_heading

ROW, COLUMN = "row", "column"  # The dimensions of every table.


@dataclass(frozen=True, eq=False)
class Table:
    label: str  # How messages name it.
    variable: Variable  # Its fields of numbers, as rows × fields.
    numbers: Any  # Their values, which can be sliced.
    headings: list[str]  # Theirs; empty if it has none.
    labels: dict[str, Coordinate]  # The other fields.
    field_names: Sequence[str] = ()  # Of all fields from the left, for picking one by its number.
    notes_on_lines: tuple[str, ...] = ()

    @classmethod
    def of(cls, store: LoadedStore, variable: Variable) -> "Table":
        along: dict[str, dict[str, Coordinate]] = {dim: {} for dim in variable.dims}
        for each in store.variables():
            if len(each.dims) == 1:
                values = np.asarray(store.values_of(each.name))
                along[each.dims[0]][each.name] = Coordinate((ROW,), values, dict(each.attrs))
        labels, above = (along[dim] for dim in variable.dims)  # Beside the rows; above the fields.
        texts = [each.values.tolist() for each in above.values() if not each.is_numeric]
        headings = texts[0] if len(texts) == len(above) == 1 else []
        numbers = store.values_of(variable.name)
        return cls(
            store.label,
            variable,
            numbers,
            headings,
            labels,
            store.field_names,
            store.notes_on_lines,
        )

    def with_places_as_headings(self) -> "Table":
        """If it has no headings, so that options can name its fields."""
        numbers = list(filter(str.isdigit, self.field_names))
        is_bare = not self.headings and len(numbers) >= self.variable.shape[1]
        return replace(self, headings=numbers[: self.variable.shape[1]]) if is_bare else self

    def take(self, rows: np.ndarray) -> "Table":
        labels = {name: replace(c, values=c.values[rows]) for name, c in self.labels.items()}
        numbers = self.all_numbers()[rows]
        variable = replace(self.variable, shape=numbers.shape)
        return replace(self, variable=variable, numbers=numbers, labels=labels)

    def all_numbers(self) -> np.ndarray:
        return np.asarray(self.numbers[slice(0, self.length), slice(0, self.variable.shape[1])])

    @property
    def length(self) -> int:
        return self.variable.shape[0]

    def field(self, name: str) -> Coordinate:
        if name in self.labels:
            return self.labels[name]
        place = self.headings.index(name)
        values = self.numbers[slice(0, self.length), slice(place, place + 1)]
        return Coordinate((ROW,), np.asarray(values, float).ravel())

    def distinct_and_codes(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a field's distinct values, and for each row its position among those."""
        import pandas

        if name not in self._numbered:
            values = self.field(name).values
            # Tables are mostly sorted by station, so few rows differ from the one above.
            starts = np.flatnonzero(np.append(True, values[1:] != values[:-1])[: len(values)])
            codes, distinct = pandas.factorize(values[starts], use_na_sentinel=False)
            self._numbered[name] = distinct, codes.repeat(np.diff(starts, append=len(values)))
        return self._numbered[name]

    def lookup(self, wanted: str) -> str | None:
        """Return the field with this heading, in upper or lower case, or else with this number."""
        known, plain = self._fields_by_heading, self._fields_by_plain_heading
        tried = [wanted]
        if wanted.isdecimal():
            tried += self.field_names[int(wanted) :][:1]
        found = (known.get(each) or plain.get(plain_heading(each)) for each in tried)
        return next(filter(None, found), None)

    def find(self, wanted: str, keyword: str) -> str:
        """Return the field that the option `keyword` names. It must be there."""
        if found := self.lookup(wanted):
            return found
        if not (known := self._fields_by_heading):
            raise InputError(f"{option(keyword)} needs headings in {self.label}. Give it those.")
        raise InputError(
            f"{option(keyword)} names '{wanted}', but {self.label} has no such field."
            f"{suggestion(wanted, known)} It has: {', '.join(list(known)[:12])}. If those are not "
            f"its headings, give their line with {option('header')}."
        )

    def heading_of(self, name: str) -> str:
        """Return a field's name as the user knows it."""
        attrs = self.labels[name].attrs if name in self.labels else {}
        return "name" if name == "row_name" else str(attrs.get("long_name", name))

    @cached_property
    def _numbered(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return {}

    @cached_property
    def _fields_by_heading(self) -> dict[str, str]:
        """The readers rename two labels: that of the dates to "time", and "name" to "row_name"."""
        names = *self.headings, *self.labels
        return {self.heading_of(name): name for name in self.labels} | {n: n for n in names}

    @cached_property
    def _fields_by_plain_heading(self) -> dict[str, str]:
        return {plain_heading(heading): name for heading, name in self._fields_by_heading.items()}

    def headed(self, pattern: str) -> str | None:
        """The first field of numbers whose heading matches."""
        return next((h for h in self.headings if re.fullmatch(pattern, plain_heading(h))), None)
