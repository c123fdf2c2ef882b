"""Files and arrays as matrices of decoded values.

A format is a `Container` of variables. `arrangement` lays one out as a `Field`, which reads and
decodes rectangles, and `FileSource` or `ArraySource` presents fields as a `Source`.
"""

from mpivcs.io.inputs.arrays import as_source
from mpivcs.io.inputs.describing import describe_file
from mpivcs.io.inputs.opening import open_matrix

__all__ = ["as_source", "describe_file", "open_matrix"]
