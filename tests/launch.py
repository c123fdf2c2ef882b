"""Run the real command and real MPI jobs from tests, always with a timeout."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

# The environment's own launcher comes first: the system's may belong to another MPI.
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "MPIR_CVAR_POLLS_BEFORE_YIELD": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


def start_python(*arguments, ranks=1, env=None, cwd=None):
    """Start `python arguments...`, under mpiexec unless `ranks` is 1."""
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks > 1 else []
    return start([*launcher, sys.executable, *map(str, arguments)], env, cwd)


def start(command, env=None, cwd=None):
    return subprocess.Popen(
        command,
        env={**os.environ, **ENVIRONMENT, **(env or {})},
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def finish(process, timeout=120):
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGTERM)
        try:
            stdout, stderr = process.communicate(timeout=10)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            stdout = stderr = ""
        raise AssertionError(f"no end after {timeout} s:\n{stdout}\n{stderr}") from None
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def run_python(*arguments, status=0, timeout=120, **launch):
    """Run to the end and check the exit status, unless `status` is None."""
    done = finish(start_python(*arguments, **launch), timeout)
    assert status in (None, done.returncode), f"{done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


def run_mpivcs(*arguments, **keywords):
    return run_python("-m", "mpivcs", *arguments, **keywords)
