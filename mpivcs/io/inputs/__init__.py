"""Files and arrays as matrices of decoded values.

A format of `io.formats` opens a file as a `Store` of variables. `variables` finds the data and its
coordinates among them, and `arrangement` lays the data out as a `VariableMatrix`, which reads and
decodes rectangles. `scanning` does that for each file, through `subsetting` if only a part is
wanted. `assembly` then makes one `Source` of all: a `series` on `disk`, a `mosaic` of tiles or
stations, or a `stacking` of variables. `arrays` and `sparse` are the other sources.
"""

from mpivcs.io.inputs.describing import describe_file
from mpivcs.io.inputs.opening import as_source, open_matrix

__all__ = ["as_source", "describe_file", "open_matrix"]
