"""Files and arrays as matrices of decoded values.

A format of `io.formats` opens a file as a `Store` of variables. `variables` finds the data and its
coordinates among them, and `arrangement` lays the data out as a `VariableMatrix`, which reads and
decodes rectangles. `series` puts several files in order. Last, `disk`, `arrays` or `sparse`
presents the whole as a `Source`.
"""

from mpivcs.io.inputs.arrays import as_source
from mpivcs.io.inputs.opening import describe_file, open_matrix

__all__ = ["as_source", "describe_file", "open_matrix"]
