"""Matrix Market files, plain or gzipped: dense arrays, which are loaded whole, and sparse ones."""

import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import scipy  # Loads scipy.io on first use.

from mpivcs.errors import InputError
from mpivcs.io.stores.base import (
    ENTRIES_AT_ONCE,
    Entries,
    Probe,
    SparseFile,
    Variable,
    dim_names,
    is_implausible,
)
from mpivcs.io.stores.loaded import Deferred, LoadedFile

_GZIP = b"\x1f\x8b"
_BEST_GZIP_RATIO = 1032
_BARE_EXPONENT = re.compile(rb"[+-](?<=[0-9][+-])")  # Fortran writes 1.5E-100 as 1.5-100.
_IN_NUMBERS = b"0123456789+-.eE \t\r\n"
_NOT_FINITE = re.compile(rb"(?i)(?<![\w.])(nan|inf|infinity)(?![\w.])")


class DenseMarketFile(LoadedFile):
    format_names = ("Matrix Market",)

    @staticmethod
    def recognises(probe: Probe) -> bool:
        return _has_layout(probe, b"array")

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self.add(_describe(path, self.size), Deferred(lambda: _read(path)))


class SparseMarketFile(SparseFile):
    format_names = ("Matrix Market",)

    @staticmethod
    def recognises(probe: Probe) -> bool:
        return _has_layout(probe, b"coordinate")

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self.matrix = _describe(path, self.size)

    def load(self) -> Any:
        return scipy.sparse.csr_array(_read(self.path))

    def entries(self) -> Iterator[Entries]:
        """Yield the entries in batches of lines, each parsed by SciPy as a file of its own."""
        with _open(self.path) as file:
            banner = file.readline()
            lines = filter(_holds_numbers, file)
            m, n, left = map(int, next(lines).split())
            while batch := list(islice(lines, ENTRIES_AT_ONCE)):
                text = b"".join([banner, b"%d %d %d\n" % (m, n, len(batch)), *batch])
                matrix = _parsed(text)
                left -= len(batch)
                yield matrix.row, matrix.col, matrix.data
        if left:
            raise ValueError("the number of its entries is not the one that it declares")


def _holds_numbers(line: bytes) -> bool:
    """Whether it is neither blank nor a comment."""
    return line.strip()[:1] not in (b"", b"%")


def _has_layout(probe: Probe, layout: bytes) -> bool:
    start = probe.start
    if start.startswith(_GZIP):
        with suppress(OSError, EOFError, zlib.error), _open(probe.path) as file:
            start = file.read(len(start))
    return bool(re.match(rb"%%?MatrixMarket\s+matrix\s+" + layout, start, re.IGNORECASE))


def _is_gzipped(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(len(_GZIP)) == _GZIP


def _open(path: str) -> Any:
    return gzip.open(path) if _is_gzipped(path) else open(path, "rb")


def _read(path: str) -> Any:
    """SciPy would know compression only by the file's name."""
    with _open(path) as file:
        return _parsed(file.read())


def _parsed(text: bytes) -> Any:
    """SciPy stops at what it does not understand in a value, such as the D of 1.5D+03."""
    banner, _, rest = text.partition(b"\n")
    if b"%" in rest:
        rest = re.sub(rb"%.*", b"", rest).lstrip()
    rest = rest.translate(bytes.maketrans(b"dD", b"ee"))
    _check_numbers(rest)
    return scipy.io.mmread(io.BytesIO(banner + b"\n" + rest), spmatrix=False)


def _check_numbers(text: bytes) -> None:
    if text.translate(None, _IN_NUMBERS):  # Only then is the slow search for words needed.
        text = _NOT_FINITE.sub(b"0", text)
    if others := text.translate(None, _IN_NUMBERS):
        fault = text.index(others[:1])
    elif bare_exponent := _BARE_EXPONENT.search(text):
        fault = bare_exponent.start()
    else:
        return
    line = text[text.rfind(b"\n", 0, fault) + 1 :].partition(b"\n")[0]
    raise ValueError(f"the line {line[:60].decode('latin-1')!r} is not all numbers like 1.5e-3")


def _describe(path: str, size: float) -> Variable:
    with _open(path) as file:
        banner = file.readline()
        sizes = next(filter(_holds_numbers, file), b"")
    m, n, entries, _, field, _ = scipy.io.mminfo(io.BytesIO(banner + sizes))
    most_entries = 2 * size * (_BEST_GZIP_RATIO if _is_gzipped(path) else 1)
    if entries > most_entries or is_implausible(8 * max(m, n), size, 1 << 30):
        raise InputError(
            f"'{path}' declares {m} x {n} with {entries:,} entries, which is out of all proportion "
            "to its size. It is truncated or damaged; create it again."
        )
    return Variable(
        "matrix", dim_names(["", ""]), (m, n), np.dtype(complex if field == "complex" else float)
    )
