"""Write a record, whole or spread over ranks, to its file."""

from typing import TYPE_CHECKING

from mpivcs.errors import InputError
from mpivcs.io.outputs import StrPath, create_netcdf
from mpivcs.parallel.team import Team, on_all_ranks
from mpivcs.results.layout import FIELDS, arrays_of, as_matrix, checksum, lay_out, to_json

if TYPE_CHECKING:
    from mpivcs.results.selection import Selection


def save(
    result: "Selection", path: StrPath, team: Team, *, overwrite: bool = False, mode: str = "auto"
) -> None:
    """Collective. Write the ranks' parts of a result as one NetCDF-4 file, atomically.

    `mode` is "collective" for parallel HDF5, "independent" for writing through rank 0, or "auto".
    """
    m, n = result.shape
    columns_are_spread = _is_spread(result.block, n, team)
    rows_are_spread = _is_spread(result._c_rows, m - len(result.dropped_rows), team)
    contents, checksums = lay_out(result), {}
    with create_netcdf(path, contents, team, overwrite=overwrite, mode=mode) as output:
        for name, array in arrays_of(result).items():
            part, row, column = as_matrix(name, array), 0, 0
            if name == "C" and rows_are_spread:
                row = result._c_rows.start
            elif FIELDS[name].is_by_column and columns_are_spread:
                column = result.block.start
            elif not team.is_root:
                part = part[:0]
            output.write(name, part, row, column)
            checksums[name] = team.sum(checksum(part)) % (1 << 32)
        contents.attrs["checksums"] = to_json(checksums)


def _is_spread(own: slice, length: int, team: Team) -> bool:
    """Whether the ranks share out `range(length)`, as opposed to each holding all of it."""
    spans = team.allgather((int(own.start), int(own.stop)))
    if all(span == (0, length) for span in spans):
        return False
    held = sorted(span for span in spans if span[0] < span[1])
    if [0, *(stop for _, stop in held)] == [*(start for start, _ in held), length]:
        return True
    raise on_all_ranks(
        InputError(
            "This result is spread over the ranks that computed it. Call save on all of them, "
            "with the same communicator: result.save(path, comm=comm)."
        )
    )
