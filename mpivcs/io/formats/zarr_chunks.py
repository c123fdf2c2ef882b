"""Reads a Zarr array so that a damaged chunk raises one error. Importing this needs Zarr.

Zarr itself takes an empty shard for an absent one, and Blosc reads past the end of a short chunk.
"""

import asyncio
import math
import struct
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.core.sync import sync
from zarr.storage import StorePath, WrapperStore

from mpivcs.io.boxes import Box

_BLOSC_HEADER = struct.Struct("<12xI")  # It ends with the length of the whole chunk.
_INDEX_ENTRY = 16  # Bytes: a chunk's offset in its shard, and its length.
_CHECKSUM = 4
_ABSENT = 2**64 - 1


class CheckedArray:
    """A Zarr array whose slicing raises ValueError for a damaged chunk."""

    def __init__(self, array: Any) -> None:
        place = StorePath(_CheckedStore(array), array.store_path.path)
        self._array = zarr.Array(zarr.AsyncArray(array.metadata, place))

    def __getitem__(self, box: Box) -> Any:
        try:
            return self._array[box]
        except Exception as error:
            sync(_finish_other_tasks())
            if isinstance(error, OSError | MemoryError):
                raise
            # Each codec has exceptions of its own.
            cause = error.exceptions[0] if isinstance(error, ExceptionGroup) else error
            raise ValueError(f"a chunk cannot be decoded ({cause})") from error


async def _finish_other_tasks() -> None:
    """Zarr abandons the other chunks of a failed read, and asyncio would complain of each."""
    while others := asyncio.all_tasks() - {asyncio.current_task()}:
        await asyncio.gather(*others, return_exceptions=True)


class _CheckedStore(WrapperStore):
    """Refuses the chunks and shards of one array if they are shorter than they say."""

    def __init__(self, array: Any) -> None:
        super().__init__(array.store_path.store)
        self._array = array
        self._ends_in_blosc = any("blosc" in repr(c).lower() for c in array.compressors[-1:])

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return self._checked(key, await self._store.get(key, prototype, byte_range), byte_range)

    # Newer versions of Zarr also fetch by these two, which a wrapper would pass on unchecked.
    def get_sync(self, key: str, *, prototype: Any = None, byte_range: Any = None) -> Any:
        found = self._store.get_sync(key, prototype=prototype, byte_range=byte_range)
        return self._checked(key, found, byte_range)

    def get_ranges(self, *arguments: Any, **keywords: Any) -> Any:
        through_get = super(WrapperStore, self).get_ranges  # type: ignore[misc]
        return through_get(*arguments, **keywords)

    def _checked(self, key: str, found: Any, asked: Any) -> Any:
        if found is not None and not self._is_whole(found.as_numpy_array(), asked):
            raise ValueError(f"'{key}' is too short")
        return found

    def _is_whole(self, content: np.ndarray, asked: Any) -> bool:
        if isinstance(asked, RangeByteRequest) and len(content) < asked.end - asked.start:
            return False
        if isinstance(asked, SuffixByteRequest):
            return len(content) == asked.suffix
        if self._array.shards:
            return asked is not None or self._holds_its_chunks(content)
        if self._ends_in_blosc:
            has_header = len(content) >= _BLOSC_HEADER.size
            return has_header and _BLOSC_HEADER.unpack_from(content.data)[0] <= len(content)
        return len(content) > 0

    def _holds_its_chunks(self, shard: np.ndarray) -> bool:
        """Whether all that its index lists lies within it."""
        codec = self._array.metadata.codecs[0]
        length = _INDEX_ENTRY * math.prod(self._array.shards) // math.prod(self._array.chunks)
        with_checksums = length + _CHECKSUM * (len(codec.index_codecs) - 1)
        if len(shard) < with_checksums:
            return False
        is_first = codec.to_dict()["configuration"]["index_location"] == "start"
        start = 0 if is_first else len(shard) - with_checksums
        order = codec.index_codecs[0].to_dict().get("configuration", {}).get("endian", "little")
        index = shard[start : start + length].view("<u8" if order == "little" else ">u8")
        offsets, lengths = index.reshape(-1, 2).T
        ends = offsets.astype(float) + lengths
        return bool((ends[offsets != _ABSENT] <= len(shard)).all())
