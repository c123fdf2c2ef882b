"""Start MPI and size BLAS's thread pool. This runs before NumPy is loaded, and never loads it."""

import os
import re
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpivcs.errors import InputError
from mpivcs.runtime.cgroups import read_text
from mpivcs.runtime.log import write_log
from mpivcs.runtime.resources import (
    cores_per_rank,
    count_from_environment,
    format_size,
    free_shared_memory,
)

_SECONDS_BEFORE_ABORT = 0.5

# In the order in which OpenBLAS, the BLAS of NumPy's wheels, obeys them.
THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_LEAST_SHARED_MEMORY = 1 << 21  # Bytes for each rank. With half as much, MPICH 5 cannot start.
_SECONDS_FOR_FIRST_TO_REPORT = 5
_SECONDS_FOR_FIRST_TO_WARN = 2  # Shorter, as a job that does start waits for it too.


@dataclass(frozen=True)
class Launcher:
    """The program that started the job, how many processes it started, and this one's rank."""

    name: str
    size: int
    rank: int


def find_launcher() -> Launcher | None:
    """What the environment says of the launcher; None for a command that was run directly."""
    count = count_from_environment
    if _step_is_inherited():
        return None
    # mpiexec comes first, as it may start its own daemons with srun.
    if size := count("OMPI_COMM_WORLD_SIZE"):
        return Launcher("Open MPI's mpiexec", size, count("OMPI_COMM_WORLD_RANK"))
    if size := count("PMI_SIZE"):
        other = "srun" if count("SLURM_STEP_NUM_TASKS") == size else "a PMI launcher"
        if "PALS_RANKID" in os.environ and other != "srun":
            other = "Cray's PALS"
        is_intel = any(name.startswith("I_MPI_HYDRA") for name in os.environ)
        hydra = "Intel MPI's mpiexec" if is_intel else "MPICH's mpiexec"
        name = hydra if "MPI_LOCALNRANKS" in os.environ else other
        return Launcher(name, size, count("PMI_RANK"))
    if size := count("SLURM_STEP_NUM_TASKS"):
        return Launcher("srun", size, count("SLURM_PROCID"))
    if "PALS_RANKID" in os.environ:  # With PMIx it gives no size, so this is only the least.
        rank, on_node = count("PALS_RANKID"), count("PALS_LOCAL_SIZE")
        # Alone on its node, rank 0 cannot notice a mismatch. So rank 1 reports it in its place.
        reporting_rank = 0 if rank == 1 and on_node <= 1 else rank
        return Launcher("Cray's PALS", max(rank + 1, on_node), reporting_rank)
    return None


def launcher_rank() -> int:
    """Return this process's rank from the launcher's variables, which works before MPI starts."""
    launcher = find_launcher()
    return launcher.rank if launcher else 0


def start_world() -> Any:
    """Start MPI and return COMM_WORLD. Collective.

    Raises InputError in every process if there is no MPI library, no room in /dev/shm, or a
    launcher that does not match. Print that where `launcher_rank()` is 0; the others raise it a few
    seconds later.
    """
    try:
        world = _initialise(_load_mpi())
        _check_launcher(world.Get_size())
    except InputError:
        if launcher_rank() > 0:
            # Launchers kill the job at its first failure, and there is no barrier to wait at.
            time.sleep(_SECONDS_FOR_FIRST_TO_REPORT)
        raise
    return world


def library_name() -> str:
    """The MPI implementation and its version, such as "Open MPI 4.1.4"."""
    vendor, version = _load_mpi().get_vendor()
    return f"{vendor} {'.'.join(map(str, version))}"


def set_blas_threads(comm: Any) -> int:
    """Set the number of BLAS threads to this rank's cores, and return it. Collective.

    A number that the user has set in the environment is kept.

    BLAS reads its setting as it is loaded, so call this before NumPy is imported.
    """
    cores = cores_per_rank(comm)
    threads = next(filter(None, map(count_from_environment, THREAD_VARIABLES)), cores)
    # Every BLAS but Apple's falls back on OpenMP's variable when its own is not set.
    for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        if not count_from_environment(name):
            os.environ[name] = str(threads)
    return threads


def _load_mpi() -> Any:
    try:
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)
        with warnings.catch_warnings():
            # Every process would print it. The mismatch that it hints at is reported once, later.
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"There is no usable MPI library ({reason}). On a cluster, load the MPI module that "
            "this environment was set up with. On your own computer, run: pip install mpich"
        ) from error
    return MPI


def _initialise(mpi: Any) -> Any:
    if not mpi.Is_initialized():
        _check_shared_memory(mpi.Get_library_version())
        _prepare_environment(mpi.Get_library_version())
        # Only the main thread calls MPI. Asking for more can cost Open MPI its fastest transport.
        level = os.environ.get("MPI4PY_RC_THREAD_LEVEL", "funneled").upper()
        mpi.Init_thread(getattr(mpi, f"THREAD_{level}", mpi.THREAD_FUNNELED))
    return mpi.COMM_WORLD


def _check_shared_memory(library: str) -> None:
    """MPI keeps files in /dev/shm, and dies of SIGBUS without a word if they do not fit."""
    count = count_from_environment
    on_node = count("MPI_LOCALNRANKS") or count("OMPI_COMM_WORLD_LOCAL_SIZE") or 1
    if library.startswith("Open MPI") and find_launcher() is None:
        return  # Alone, it makes none.
    needed, free = on_node * _LEAST_SHARED_MEMORY, free_shared_memory()
    if free < needed:
        raise InputError(
            f"/dev/shm has {format_size(free)} free, but MPI needs {format_size(needed)} or more "
            "there to start. Delete what killed jobs have left in it, such as mpich_shm_*; or in a "
            "container make it larger, as with docker run --shm-size=1g."
        )


def _prepare_environment(library: str) -> None:
    """Head off the ways in which MPI_Init hangs, or aborts with no word of the cure."""
    if count_from_environment("MPI_LOCALNRANKS") > (os.cpu_count() or 1):
        # MPICH's waiting ranks would spin, and keep the cores from those that they wait for.
        os.environ.setdefault("MPIR_CVAR_POLLS_BEFORE_YIELD", "1")
    launcher = find_launcher()
    srun_without_pmix = launcher and launcher.name == "srun" and "PMIX_RANK" not in os.environ
    mpich_options = re.search(r"MPICH configure:(.*)", library)
    if _step_is_inherited():
        _forget("PMI_", "PMIX_", "SLURM_STEP")  # MPI would wait for the step's other tasks.
    elif mpich_options and "pmi" not in mpich_options[1]:
        _forget("PMIX_")  # It then starts alone, and is reported like any other mismatch.
    elif srun_without_pmix and re.match("Open MPI v[34]", library):
        # These abort unless they were built on SLURM's own PMI, which they do not tell.
        if launcher_rank() == 0:
            write_log("Note: if Open MPI fails to start, use: srun --mpi=pmix\n")
        else:
            time.sleep(_SECONDS_FOR_FIRST_TO_WARN)  # An earlier abort would kill it unheard.


def _forget(*prefixes: str) -> None:
    for name in [name for name in os.environ if name.startswith(prefixes)]:
        del os.environ[name]


def _check_launcher(world_size: int) -> None:
    launcher = find_launcher()
    if launcher is None or launcher.size == 1 or world_size > 1:
        return
    library = library_name()
    raise InputError(
        f"The launcher does not match the MPI library: {launcher.name} started {launcher.size} "
        f"processes, but {library} made each of them rank 0 of 1. Use the mpiexec that came with "
        f"{library}, or under SLURM: {srun_for(_load_mpi().Get_library_version())} "
        "(srun --mpi=list shows the choices; for sbatch, export yours as SLURM_MPI_TYPE)."
    )


def srun_for(library: str) -> str:
    """Return the srun command that suits an MPI library, given its version text."""
    if "CRAY" in library.upper():
        return "srun --mpi=cray_shasta"
    if library.startswith("Intel"):
        return "I_MPI_PMI_LIBRARY=/path/to/slurm/lib/libpmi2.so srun --mpi=pmi2"
    return "srun --mpi=pmix" if library.startswith("Open MPI") else "srun --mpi=pmi2"


def _step_is_inherited() -> bool:
    """Whether a command that runs alone still sees the variables of an srun further up.

    That is so in the shell of `srun --pty`, and in a batch script submitted from there.
    """
    task = count_from_environment("SLURM_TASK_PID")
    if "SLURM_STEP_NUM_TASKS" not in os.environ or task == os.getpid() or _under_mpiexec():
        return False
    return _has_terminal() or _is_batch_script(task)


def _under_mpiexec() -> bool:
    foreign_pmix = not os.environ.get("PMIX_NAMESPACE", "slurm").startswith("slurm")
    return foreign_pmix or "MPI_LOCALNRANKS" in os.environ


def _is_batch_script(process: int) -> bool:
    parent = re.search(r"PPid:\s*(\d+)", read_text(Path(f"/proc/{process}/status")))
    return parent is not None and ".batch" in read_text(Path(f"/proc/{parent[1]}/cmdline"))


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def abort(comm: Any, status: int) -> None:
    """End all ranks, once the launcher has had time to pass on what this one has written."""
    time.sleep(_SECONDS_BEFORE_ABORT)
    comm.Abort(status)
