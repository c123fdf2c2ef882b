"""Parquet tables: numeric columns are the data, and dates and names label the rows."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpivcs.errors import InputError, import_extra
from mpivcs.grid.coordinates import Coordinate
from mpivcs.grid.dates import encode_times
from mpivcs.grid.written_dates import as_dates
from mpivcs.io.boxes import Box, shape_of
from mpivcs.io.stores.base import Probe
from mpivcs.io.stores.loaded import TableFile
from mpivcs.io.stores.table_options import NO_OPTIONS, TableOptions
from mpivcs.io.tables.cells import is_time_heading, numbers_among_words
from mpivcs.ranges import block, overlap, relative


class ParquetTable(TableFile):
    """Only the labels are loaded. The numbers are read by row groups, as they are asked for."""

    format_names = ("Parquet",)

    @staticmethod
    def recognises(probe: Probe) -> bool:
        return probe.start.startswith(b"PAR1")

    def __init__(self, path: str, options: TableOptions = NO_OPTIONS) -> None:
        super().__init__(path)
        feature = f"{self.label} is a Parquet table, which"
        parquet = import_extra("pyarrow.parquet", "parquet", feature)
        self._file = parquet.ParquetFile(path, page_checksum_verification=True)
        schema, types = self._file.schema_arrow, import_extra("pyarrow.types", "parquet", feature)
        self._keys = _keys(schema.names)
        self.field_names = schema.names
        of_pandas = schema.pandas_metadata or {}
        index = of_pandas.get("index_columns", [])
        # The pandas type, such as "period[M]", of each column that counts periods since 1970.
        self._periods = {
            each.get("field_name"): kind
            for each in of_pandas.get("columns", [])
            if (kind := str(each.get("numpy_type"))).startswith("period[")
        }
        labels, places, from_text = self._sort_fields(types, index, options)
        if not places:
            raise InputError(f"{self.label} has no column of numbers. Convert them from text.")
        is_single = all(types.is_float32(schema.field(place).type) for place in places)
        names = [schema.field(place).name for place in places]
        values = _Numbers(self._file, places, np.dtype("f4" if is_single else "f8"), from_text)
        chunks = int(np.diff(values.edges).max(initial=1)), 1
        headings = None if names == list(map(str, range(len(names)))) else names
        self.add_table(values, labels, headings, chunks=chunks, chunk_starts={0: values.edges[:-1]})

    def _sort_fields(
        self, types: Any, index: list[Any], options: TableOptions
    ) -> tuple[dict[str, Coordinate], list[int], dict[int, np.ndarray]]:
        """Return the labels, the places of the data, and the values of data stored as text.

        `types` is the module `pyarrow.types`, and `index` lists what pandas stored as its index.
        """
        kinds_of_number = (
            types.is_integer,
            types.is_floating,
            types.is_boolean,
            types.is_decimal,
            types.is_null,
        )
        labels = dict(self._range_labels(index))
        places = []
        from_text = {}
        for place, field in enumerate(self._file.schema_arrow):
            is_clock = (place < 2 and is_time_heading(field.name)) or field.name in self._periods
            may_be_data = field.name not in index and not is_clock
            if may_be_data and any(is_kind(field.type) for is_kind in kinds_of_number):
                places.append(place)
                continue
            name, label = self._label(place)
            numbers = None
            if may_be_data and not label.is_numeric:
                numbers = numbers_among_words(field.name, label.values, options, self.label)
            if numbers is None:
                labels[name] = label
            else:
                from_text[place] = numbers
                places.append(place)
        return labels, places, from_text

    def _range_labels(self, index: list[Any]) -> Iterator[tuple[str, Coordinate]]:
        """pandas stores a RangeIndex only as its ends. The default 0, 1, 2, … is no label."""
        for each in index:
            if isinstance(each, dict) and (each["name"] or each["start"] or each["step"] != 1):
                values = np.arange(each["start"], each["stop"], each["step"])
                if len(values) == self._file.metadata.num_rows:
                    yield str(each["name"] or "row_name"), Coordinate(("row",), values)

    def _label(self, place: int) -> tuple[str, Coordinate]:
        name, occurrence = self._keys[place]
        values = np.asarray(self._file.read([name]).column(occurrence).to_numpy())
        if period := self._periods.get(name):
            import pandas

            ordinals = pandas.PeriodIndex.from_ordinals(values.astype(np.int64), freq=period[7:-1])
            values = np.asarray(ordinals.to_timestamp())
        values, attrs = encode_times(values) or (values, {})
        if values.dtype.kind in "OU":
            values = np.array(["" if value is None else str(value) for value in values])
        coordinate = Coordinate(("row",), values, attrs)
        dates = as_dates(name, coordinate)
        if name.startswith("__index_level_"):
            name = "time" if dates else "row_name"
        return "_".join(name.split()), dates or coordinate

    def close(self) -> None:
        self._file.close()


def _keys(names: list[str]) -> list[tuple[str, int]]:
    """Each column's name, and how many before it have that too: Arrow reads all of one name."""
    seen: Counter[str] = Counter()
    keys = []
    for name in names:
        keys.append((name, seen[name]))
        seen[name] += 1
    return keys


class _Numbers:
    """The columns at these places of the file. Those that hold numbers as text are given."""

    def __init__(
        self, file: Any, places: list[int], dtype: np.dtype, from_text: dict[int, np.ndarray]
    ) -> None:
        self._from_text = from_text
        groups = (file.metadata.row_group(number) for number in range(file.num_row_groups))
        self.edges = np.cumsum([0, *(group.num_rows for group in groups)])
        self.shape, self.dtype = (int(self.edges[-1]), len(places)), dtype
        self._file, self._places = file, places
        self._keys = _keys(file.schema_arrow.names)

    def __getitem__(self, box: Box) -> np.ndarray:
        values, (rows, columns) = np.empty(shape_of(box), self.dtype, "F"), box
        first = int(np.searchsorted(self.edges, rows.start, "right")) - 1
        for number in range(first, int(np.searchsorted(self.edges, rows.stop))):
            group = block(self.edges, number)
            wanted = overlap(group, rows)
            names = list(dict.fromkeys(self._keys[each][0] for each in self._places[columns]))
            table = self._file.read_row_group(number, names, use_threads=False)
            for place, in_file in enumerate(self._places[columns]):
                if (known := self._from_text.get(in_file)) is not None:
                    values[relative(wanted, rows), place] = known[wanted]
                    continue
                name, occurrence = self._keys[in_file]
                column = table.column(table.schema.get_all_field_indices(name)[occurrence])
                numbers = column[relative(wanted, group)].cast(self.dtype.name, safe=False)
                values[relative(wanted, rows), place] = numbers.to_numpy()
        return values
