"""Where the fields of a GRIB file lie. Only their headers are read, and ecCodes decodes those."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from mpivcs.errors import InputError

_LONGEST_PADDING = 1 << 12  # Between messages: zeros, or the heading of a bulletin.
_SAME_BITMAP = 254


@dataclass(frozen=True, slots=True)
class GribField:
    """The ranges of bytes that make up a message of its own, as (start, length)."""

    ranges: tuple[tuple[int, int], ...]
    header_length: int

    def read(self, descriptor: int, most: int | None = None) -> bytes:
        """The whole message, or only its first bytes."""
        parts, left = [], sum(length for _, length in self.ranges) if most is None else most
        for start, length in self.ranges:
            parts.append(os.pread(descriptor, min(length, left), start))
            left -= len(parts[-1])
        if len(self.ranges) > 1:  # It was cut out of a longer message, so it has a new length.
            parts[0] = parts[0][:8] + sum(n for _, n in self.ranges).to_bytes(8, "big")
        return b"".join(parts)


def find_fields(descriptor: int, label: str) -> Iterator[GribField]:
    size, position = os.fstat(descriptor).st_size, 0

    def number(start: int, length: int) -> int:
        return int.from_bytes(os.pread(descriptor, length, start), "big")

    while (start := _next_message(descriptor, position, size, label)) is not None:
        if (edition := number(start + 7, 1)) == 1:
            length, header_length = _lengths_in_edition_1(start, number)
        else:
            length = number(start + 8, 8)
        position = start + length
        if (
            edition not in (1, 2)
            or not start < position <= size
            or number(position - 4, 4) != 0x37373737
        ):
            raise InputError(
                f"{label} is truncated or damaged: its message at byte {start:,} does not end as "
                "it "
                "should. Copy or download it again."
            )
        if edition == 1:
            yield GribField(((start, length),), header_length)
        else:
            yield from _fields_in_edition_2(start, position, number)


def _next_message(descriptor: int, position: int, size: int, label: str) -> int | None:
    for reach in 4, 128, _LONGEST_PADDING:
        ahead = os.pread(descriptor, reach, position)
        if (found := ahead.find(b"GRIB")) >= 0 and b"7777" not in ahead[:found]:
            return position + found
    if size - position < _LONGEST_PADDING and b"7777" not in ahead:
        return None
    raise InputError(
        f"{label} is damaged: no message begins at byte {position:,}. Copy or download it again."
    )


def _lengths_in_edition_1(start: int, number: Callable[[int, int], int]) -> tuple[int, int]:
    length, flags, position = number(start + 4, 3), number(start + 15, 1), start + 8
    for is_present in True, flags & 0x80:  # The product and its grid.
        position += number(position, 3) if is_present else 0
    header_length = position - start
    position += number(position, 3) if flags & 0x40 else 0  # A bitmap.
    if length & 0x800000 and (rest := number(position, 3)) < 120:  # ECMWF's way beyond 8 MB.
        length = (length & 0x7FFFFF) * 120 - rest + 4
    return length, header_length


def _fields_in_edition_2(
    start: int, stop: int, number: Callable[[int, int], int]
) -> list[GribField]:
    """A message may hold several fields, which share any section that they do not repeat."""
    sections, fields, position = {0: (start, 16)}, [], start + 16
    while position < stop - 4:
        length, kind = number(position, 4), number(position + 4, 1)
        if length < 5 or not 1 <= kind <= 7:
            raise ValueError(f"the section at byte {position:,} does not follow the GRIB format")
        if kind != 6 or number(position + 5, 1) != _SAME_BITMAP:
            sections[kind] = position, length
        if kind == 7:
            header_length = sum(sections[known][1] for known in sections if known < 5)
            ranges = (*(sections[known] for known in sorted(sections)), (stop - 4, 4))
            fields.append(GribField(ranges, header_length))
        position += length
    return (
        [GribField(((start, stop - start),), fields[0].header_length)]
        if len(fields) == 1
        else fields
    )
