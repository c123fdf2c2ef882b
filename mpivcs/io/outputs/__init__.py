"""Files that mpivcs writes: checked before the work, written in parts, published atomically."""

from mpivcs.io import StrPath
from mpivcs.io.outputs.atomic import check_format, check_output, write_bytes, write_parts
from mpivcs.io.outputs.netcdf import (
    Contents,
    Output,
    StreamedArray,
    WholeArray,
    create_netcdf,
    try_writing,
    write_netcdf,
)

__all__ = [
    "Contents",
    "Output",
    "StrPath",
    "StreamedArray",
    "WholeArray",
    "check_format",
    "check_output",
    "create_netcdf",
    "try_writing",
    "write_bytes",
    "write_netcdf",
    "write_parts",
]
