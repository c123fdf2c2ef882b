"""MAT-files of MATLAB 5 to 7, which are loaded whole. Those of v7.3 are HDF5."""

import re
from typing import Any

import scipy  # Loads scipy.io on first use.

from mpivcs.io.formats.base import Probe, Variable, dim_names
from mpivcs.io.formats.loaded import LoadedFile
from mpivcs.linalg import is_sparse


class MatFile(LoadedFile):
    format_names = ("MATLAB",)
    links_unnamed_dims = False

    @staticmethod
    def recognises(probe: Probe) -> bool:
        return bool(re.match(rb"MATLAB [5-6]", probe.start))

    def __init__(self, path: str) -> None:
        super().__init__(path)
        try:
            content = scipy.io.loadmat(path, appendmat=False)
        except (scipy.io.matlab.MatReadError, TypeError, IndexError) as error:
            raise ValueError(str(error)) from error
        for name, values in content.items():
            if not name.startswith("__"):
                self._add_nested(name, values)

    def _add_nested(self, name: str, values: Any) -> None:
        """The fields of a struct are variables in a group of its name."""
        if values.dtype.names and values.size == 1:
            for field in values.dtype.names:
                self._add_nested(f"{name}/{field}", values[field].item())
            return
        if is_sparse(values):
            values = scipy.sparse.csc_array(values)
            values.check_format(full_check=True)  # SciPy's kernels trust the indices blindly.
        elif values.size == max(values.shape, default=1):  # MATLAB has only matrices.
            values = values.squeeze()
        self.add(Variable(name, dim_names([""] * values.ndim), values.shape, values.dtype), values)
