"""Files that mpivcs writes: checked before the work, written in slabs, published atomically."""

from mpivcs.io.outputs.atomic import StrPath, check_output, write_bytes
from mpivcs.io.outputs.contents import Contents, StreamedArray, WholeArray
from mpivcs.io.outputs.netcdf import Output, create_netcdf

__all__ = [
    "Contents",
    "Output",
    "StrPath",
    "StreamedArray",
    "WholeArray",
    "check_output",
    "create_netcdf",
    "write_bytes",
]
