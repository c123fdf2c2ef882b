"""`mpivcs doctor`: how MPI, the launcher, HDF5 and BLAS are set up, and what is wrong with them."""

import argparse
import json
import platform
import sys
from typing import Any

from mpivcs.errors import InputError
from mpivcs.runtime import file_systems, launch, resources
from mpivcs.version import __version__

Report = dict[str, Any]

_LARGE_MESSAGE = 1 << 22  # Bytes.
_ENOUGH_SHARED_MEMORY = 1 << 23  # Bytes for each rank. MPICH 5 uses up to about 5 MB.

_DESCRIPTION = """\
Check MPI, the launcher, HDF5, BLAS and threads. Launch it exactly as you
would launch a job. The exit status is 2 if that job could not run."""

_EXAMPLES = """\
examples:
  mpivcs doctor
  mpiexec -n 4 mpivcs doctor
  srun --nodes 2 --ntasks-per-node 8 --cpus-per-task 4 mpivcs doctor --json"""


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "doctor",
        help="check MPI, the launcher, HDF5, BLAS and threads",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    parser.set_defaults(run=run, standalone=True)


def run(arguments: argparse.Namespace) -> int:
    try:
        world, problems = launch.start_world(), []
    except InputError as error:
        world, problems = None, [str(error)]
        if launch.launcher_rank() > 0:
            return 2
    if world is not None and world.Get_size() > 1:
        _send_large_message(world)
    report = _examine(world, problems)
    if world is None or world.Get_rank() == 0:
        print(json.dumps(report, indent=2) if arguments.json else _as_text(report), flush=True)
    if world is not None:
        world.Barrier()  # A rank that ended with a failure now would cut the report short.
    return 2 if report["problems"] else 0


def _send_large_message(world: Any) -> None:
    """Collective. Large ones take other ways than small ones. A failure ends all ranks."""
    rank, size = world.Get_rank(), world.Get_size()
    sent, received = bytes(_LARGE_MESSAGE), bytearray(_LARGE_MESSAGE)
    try:
        world.Sendrecv(sent, (rank + 1) % size, recvbuf=received, source=(rank - 1) % size)
    except RuntimeError as error:  # Its partner may still be waiting, so no report can be gathered.
        print(
            f"Problem: rank {rank} cannot exchange a large message ({error}). In a rootless "
            "container, set MPIR_CVAR_CH4_CMA_ENABLE=0 and UCX_POSIX_USE_PROC_LINK=n.",
            flush=True,
        )
        launch.abort(world, 2)


def _examine(world: Any, problems: list[str]) -> Report:
    """The findings of all ranks, or of this process alone if MPI did not start. Collective."""
    launch.set_blas_threads(world)
    own = _examine_rank(world)
    ranks = [own] if world is None else world.allgather(own)
    launcher = launch.find_launcher()
    nodes = round(sum(1 / rank["ranks_per_node"] for rank in ranks))
    places = {"python": sys.prefix, "working folder": "."}
    kinds = {name: file_systems.kind_of(folder) for name, folder in places.items()}
    asks_lustre = kinds["working folder"] == "lustre" and not launch.launcher_rank()
    stripes = file_systems.stripe_count(".") if asks_lustre else None
    return {
        "mpivcs": __version__,
        "python": f"{platform.python_version()} ({sys.executable})",
        "mpi": _mpi_library(),
        "launcher": launcher.name if launcher else None,
        "ranks": len(ranks),
        "nodes": nodes,
        **{
            key: sorted({rank[key] for rank in ranks})
            for key in ("ranks_per_node", "cores_per_rank", "threads_per_rank")
        },
        "memory_per_rank": resources.memory_per_rank(world),
        "shared_arrays": _shared_arrays(world),
        "gzip": own["gzip"],
        "blas": own["blas"],
        "hdf5": own["hdf5"],
        "file_systems": kinds,
        "problems": problems + sorted({text for rank in ranks for text in rank["problems"]}),
        "warnings": _warnings(ranks)
        + _warnings_of_locks()
        + file_systems.advice(len(ranks), nodes, kinds["python"], stripes),
    }


def _examine_rank(world: Any) -> Report:
    findings: Report = {
        "ranks_per_node": resources.ranks_per_node(world),
        "cores_per_rank": resources.cores_per_rank(world),
        "blas": [],
        "threads_per_rank": 0,
        "hdf5": None,
        "gzip": None,
        "free_shared_memory": resources.free_shared_memory(),
        "problems": [],
    }
    for part, probe in (("BLAS", _probe_blas), ("HDF5", _probe_hdf5)):
        try:
            findings.update(probe())
        except Exception as error:  # A broken library can raise anything as it loads.
            findings["problems"].append(
                f"{part} does not load ({error}). Load the modules that this environment "
                "was set up with, or set it up again."
            )
    return findings


def _probe_blas() -> Report:
    import scipy.linalg  # noqa: F401  Loads NumPy's BLAS and SciPy's, which may differ.
    from threadpoolctl import threadpool_info

    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    names = (
        " ".join(filter(None, map(pool.get, ("internal_api", "version", "architecture"))))
        for pool in pools
    )
    threads = max((pool["num_threads"] for pool in pools), default=0)
    return {"blas": sorted(set(names)), "threads_per_rank": threads}


def _probe_hdf5() -> Report:
    from mpivcs.io.formats.hdf5_gzip import deflate
    from mpivcs.io.formats.hdf5_values import has_mpio, hdf5_versions

    gzip = "libdeflate" if deflate else "HDF5's own; pip install deflate makes it twice as fast"
    return {"hdf5": {**hdf5_versions(), "mpio": has_mpio()}, "gzip": gzip}


def _shared_arrays(world: Any) -> str:
    """Collective."""
    try:
        from mpivcs.parallel.replicas import obstacle_to_sharing
        from mpivcs.parallel.team import Team
    except ImportError:  # That is among the problems already.
        return "unknown"
    obstacle = obstacle_to_sharing(Team(world))
    return f"a copy for each rank, as {obstacle}" if obstacle else "one copy on each node"


def _warnings_of_locks() -> list[str]:
    if reason := file_systems.why_locks_are_local("."):
        return [
            f"Locks in this folder may hold on one node only, as {reason}. Two jobs could then "
            "use one checkpoint unnoticed."
        ]
    return []


def _mpi_library() -> str | None:
    try:
        return launch.library_name()
    except InputError:
        return None


def _warnings(ranks: list[Report]) -> list[str]:
    found = []
    if crowded := [rank for rank in ranks if rank["threads_per_rank"] > rank["cores_per_rank"]]:
        found.append(
            f"A rank runs {crowded[0]['threads_per_rank']} BLAS threads but has cores for only "
            f"{crowded[0]['cores_per_rank']}, which is very slow. Unset or lower "
            f"{', '.join(launch.THREAD_VARIABLES[:3])}, or give each rank more cores."
        )
    least = min(rank["free_shared_memory"] / rank["ranks_per_node"] for rank in ranks)
    if len(ranks) > 1 and least < _ENOUGH_SHARED_MEMORY:
        found.append(
            f"/dev/shm has {resources.format_size(least)} left for each rank. If MPI fills it, "
            "the job ends with a bus error. Clear it, or in a container make it larger."
        )
    return found


def _as_text(report: Report) -> str:
    rows = [
        ("mpivcs", report["mpivcs"]),
        ("Python", report["python"]),
        ("MPI", report["mpi"] or "missing"),
        ("Launcher", report["launcher"] or "none"),
        ("Ranks", report["ranks"]),
        ("Nodes", report["nodes"]),
        ("Ranks per node", _as_range(report["ranks_per_node"])),
        ("Cores per rank", _as_range(report["cores_per_rank"])),
        ("Threads per rank", _as_range(report["threads_per_rank"])),
        ("Memory per rank", resources.format_size(report["memory_per_rank"])),
        ("Shared arrays", report["shared_arrays"]),
        ("BLAS", ", ".join(report["blas"]) or "unknown"),
        ("HDF5", _describe_hdf5(report["hdf5"])),
        ("Gzip", report["gzip"] or "unknown"),
        (
            "File systems",
            ", ".join(f"{k}: {v or 'unknown'}" for k, v in report["file_systems"].items()),
        ),
    ]
    verdict = [f"Problem: {text}" for text in report["problems"]]
    verdict += [f"Warning: {text}" for text in report["warnings"]]
    table = [f"{label:<18}{value}" for label, value in rows]
    return "\n".join([*table, "", *(verdict or ["No problems found."])])


def _as_range(counts: list[int]) -> str:
    return f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else str(counts[0] or "unknown")


def _describe_hdf5(hdf5: Report | None) -> str:
    if hdf5 is None:
        return "missing"
    driver = "with the mpio driver" if hdf5["mpio"] else "no mpio driver: ranks read independently"
    return f"{hdf5['hdf5']} (h5py {hdf5['h5py']}), {driver}"
