"""Whether ranks read a file together, through MPI-IO, or each on its own."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpivcs.errors import InputError, suggestion
from mpivcs.io.capabilities import has_mpio
from mpivcs.io.inputs.formats import reporting_damage
from mpivcs.io.inputs.hdf5 import Hdf5File
from mpivcs.io.inputs.hdf5_arrays import CollectiveArray, Hdf5Array
from mpivcs.io.inputs.series import Part
from mpivcs.parallel.team import Team, on_all_ranks, raised_on_all

_MODES = ("auto", "collective", "independent")
_LEFT_OPEN: list[Hdf5File] = []  # Out of reach of the garbage collector, which would close them.


def is_collective(team: Team, mode: str, obstacle: str | None, is_filtered: bool = False) -> bool:
    """The same on all ranks, as is the error if `mode` cannot be had."""
    if mode not in _MODES:
        message = f"The I/O mode must be auto, collective or independent, not {mode!r}."
        raise on_all_ranks(InputError(message + suggestion(str(mode), _MODES)))
    if not has_mpio():
        obstacle = "this h5py lacks the mpio driver (scripts/site-env builds one that has it)"
    elif team.comm is None:
        obstacle = "there is no MPI communicator"
    if mode == "collective" and obstacle:
        message = f"Collective reads are impossible: {obstacle}. Use the mode auto or independent."
        raise on_all_ranks(InputError(message))
    # Compressed chunks are each read whole by one rank, which leaves MPI-IO nothing to merge.
    is_worthwhile = team.size > 1 and not is_filtered
    return mode == "collective" or (mode == "auto" and not obstacle and is_worthwhile)


def obstacle_to_collective(parts: list[Part]) -> str | None:
    if len(parts) > 1 or len(parts[0].stamps) > 1:
        return "the input is spread over several files"
    if not parts[0].is_hdf5:
        return "the input is neither HDF5 nor NetCDF-4"
    if parts[0].field.variable.compression.startswith("virtual"):
        return "the input is a virtual dataset"
    if ":" in parts[0].path:
        return "MPI-IO would take what precedes the colon in the path for a kind of file system"
    return None


@contextmanager
def collective_array(part: Part, team: Team) -> Iterator[CollectiveArray]:
    """Collective. The file of `part`, opened by all ranks together."""
    with team.agree(), reporting_damage(part.path):
        container = Hdf5File.open(part.path, team.comm)
        array = container.array(part.field.variable)
    assert isinstance(array, Hdf5Array)
    try:
        yield CollectiveArray(array.variable, array.dataset, team)
    except BaseException as error:
        # Closing is collective: it would hang a rank that fails alone before it can abort the job.
        if team.size == 1 or raised_on_all(error):
            container.close()
        else:
            _LEFT_OPEN.append(container)
        raise
    container.close()
