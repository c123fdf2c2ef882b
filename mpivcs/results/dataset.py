"""A record as an xarray Dataset."""

from typing import TYPE_CHECKING, Any

from mpivcs.errors import InputError, import_extra
from mpivcs.io.outputs import WholeArray
from mpivcs.results.layout import arrays_of, lay_out
from mpivcs.results.reconstruction import is_whole

if TYPE_CHECKING:
    from mpivcs.results.selection import Selection


def to_xarray(result: "Selection") -> Any:
    """What `xarray.open_dataset` would make of the result's file, sharing the result's arrays."""
    xarray = import_extra("xarray", "xarray", "to_xarray")
    if not is_whole(result):
        raise InputError(
            "This rank holds only part of the result. Save it with result.save(path, comm=comm), "
            "then open that file with xarray."
        )
    contents, arrays = lay_out(result), arrays_of(result)
    variables = {}
    for name, variable in contents.variables.items():
        values = variable.values if isinstance(variable, WholeArray) else arrays[name]
        shape = contents.shape(variable.dims)
        variables[name] = (variable.dims, values.reshape(shape), variable.attrs)
    return xarray.decode_cf(xarray.Dataset(variables, attrs=contents.attrs))
