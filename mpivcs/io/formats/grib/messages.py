"""Where the fields of a GRIB file lie. Only their headers are read, and ecCodes decodes those."""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from mpivcs.errors import InputError

_START = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)
_END = int.from_bytes(b"7777")
_LENGTH_IN_HEADING = re.compile(rb"\d{8,}")  # Of a bulletin. It may contain 7777 too.
_LONGEST_SEARCH = 1 << 20  # Bytes that are read at once in looking for a message.

# Of edition 1: the flags for its optional sections, and that in the length of a message over 8 MB.
_HAS_GRID = 0x80
_HAS_BITMAP = 0x40
_IS_LARGE = 0x800000
_LARGE_UNIT = 120  # Bytes, in which ECMWF counts such a length.

# Of edition 2: the numbers of some sections. Those before the packing's make up the header.
_PACKING_SECTION = 5
_BITMAP_SECTION = 6
_DATA_SECTION = 7
_SAME_BITMAP = 254  # In place of a bitmap: the previous one holds.
_NO_BITMAP = 255


@dataclass(frozen=True, slots=True)
class GribField:
    """Where one field lies in a GRIB file: the byte ranges (start, length) of its message."""

    ranges: tuple[tuple[int, int], ...]
    header_length: int

    def read(self, descriptor: int, most: int | None = None) -> bytes:
        """Return the field as a message of its own, or only the first `most` bytes of that."""
        total = sum(length for _, length in self.ranges)
        left = total if most is None else most
        parts = []
        for start, length in self.ranges:
            parts.append(os.pread(descriptor, min(length, left), start))
            left -= len(parts[-1])
        if len(self.ranges) > 1:  # It was cut out of a longer message, so it has a new length.
            parts[0] = parts[0][:8] + total.to_bytes(8, "big")
        return b"".join(parts)


def find_fields(descriptor: int, label: str) -> Iterator[GribField]:
    """Yield each field of an open GRIB file. `label` names the file in errors."""
    number = partial(_number_at, descriptor)
    position = 0
    while (start := _next_message(descriptor, position, label)) is not None:
        if (stop := _end_of_message(descriptor, start)) is None:
            raise InputError(
                f"{label} is truncated or damaged: its message at byte {start:,} does not end as "
                "it should. Copy or download it again."
            )
        if _edition(descriptor, start) == 1:
            _, header_length = _lengths_in_edition_1(start, number)
            yield GribField(((start, stop - start),), header_length)
        else:
            yield from _fields_in_edition_2(start, stop, number)
        position = stop


def has_message_near_start(path: str) -> bool:
    with open(path, "rb", buffering=0) as file:
        found = _START.search(file.read(_LONGEST_SEARCH))
        return found is not None and _end_of_message(file.fileno(), found.start()) is not None


def _number_at(descriptor: int, start: int, length: int) -> int:
    return int.from_bytes(os.pread(descriptor, length, start), "big")


def _edition(descriptor: int, start: int) -> int:
    return _number_at(descriptor, start + 7, 1)


def _end_of_message(descriptor: int, start: int) -> int | None:
    """None if it does not end where it says."""
    number = partial(_number_at, descriptor)
    if _edition(descriptor, start) == 1:
        length, _ = _lengths_in_edition_1(start, number)
    else:
        length = number(start + 8, 8)
    stop = start + length
    is_within = start + 4 < stop <= os.fstat(descriptor).st_size
    return stop if is_within and number(stop - 4, 4) == _END else None


def _next_message(descriptor: int, position: int, label: str) -> int | None:
    """Passes over whatever lies between messages: zeros, headings of bulletins, marks of records.

    The end of a message among that shows that its start is lost.
    """
    at = position
    reach = 1 << 7
    while True:
        ahead = os.pread(descriptor, reach, at)
        found = _START.search(ahead)
        between = ahead[: found.start()] if found else ahead
        is_last = not found and len(ahead) < reach
        is_cut_short = is_last and re.search(rb"G(R(I(B.{0,3})?)?)?\Z", between, re.DOTALL)
        if is_cut_short or b"7777" in _LENGTH_IN_HEADING.sub(b"", between):
            raise InputError(
                f"{label} is truncated or damaged: no message begins at byte {position:,}. Copy or "
                "download it again."
            )
        if found or is_last:
            return at + found.start() if found else None
        at += reach - 16  # A mark may straddle two reads.
        reach = min(16 * reach, _LONGEST_SEARCH)


def _lengths_in_edition_1(start: int, number: Callable[[int, int], int]) -> tuple[int, int]:
    """That of the message, and that of its header. Each section begins with its own length."""
    length = number(start + 4, 3)
    flags = number(start + 15, 1)
    position = start + 8
    position += number(position, 3)  # The product's section.
    if flags & _HAS_GRID:
        position += number(position, 3)
    header_length = position - start
    if flags & _HAS_BITMAP:
        position += number(position, 3)
    # A large message's length is rounded up. The excess stands in place of the data's length.
    if length & _IS_LARGE and (excess := number(position, 3)) < _LARGE_UNIT:
        length = (length - _IS_LARGE) * _LARGE_UNIT - excess + 4
    return length, header_length


def _fields_in_edition_2(
    start: int, stop: int, number: Callable[[int, int], int]
) -> list[GribField]:
    """A message may hold several fields, which share any section that they do not repeat."""
    sections = {0: (start, 16)}  # The latest of each number, as (start, length).
    bitmap = None  # The latest that was defined. Fields without any may have come since.
    fields = []
    position = start + 16
    while position < stop - 4:
        length, kind = number(position, 4), number(position + 4, 1)
        if length < 5 or not 1 <= kind <= _DATA_SECTION:
            raise ValueError(f"the section at byte {position:,} does not follow the GRIB format")
        sections[kind] = position, length
        if kind == _BITMAP_SECTION:
            indicator = number(position + 5, 1)
            if indicator == _SAME_BITMAP and bitmap:
                sections[kind] = bitmap
            elif indicator != _NO_BITMAP:
                bitmap = sections[kind]
        if kind == _DATA_SECTION:
            header_length = sum(
                size for known, (_, size) in sections.items() if known < _PACKING_SECTION
            )
            ranges = (*(sections[known] for known in sorted(sections)), (stop - 4, 4))
            fields.append(GribField(ranges, header_length))
        position += length
    if len(fields) == 1:  # Then it can be read in one piece.
        return [GribField(((start, stop - start),), fields[0].header_length)]
    return fields
