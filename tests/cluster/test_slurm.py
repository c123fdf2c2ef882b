"""The job templates on real SLURM, with MPIVCS_OTHER_MPIEXEC naming the launcher of another MPI.

scripts/test-cluster run python -m pytest -m slurm
"""

import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.cluster.conftest import columns_in
from tests.launch import ENVIRONMENT, run_mpivcs

TEMPLATES = Path(__file__).parents[2] / "slurm"
MISMATCH = "The launcher does not match the MPI library"

pytestmark = [pytest.mark.slurm, pytest.mark.usefixtures("empty_folder", "cluster")]


@pytest.fixture(scope="module")
def library():
    return json.loads(run_mpivcs("doctor", "--json").stdout)["mpi"]


@pytest.fixture
def cluster(library, monkeypatch):
    """A user's shell on the test cluster, with this Python's environment activated."""
    if os.environ.get("SLURM_CONF") != f"{os.environ.get('MPIVCS_CLUSTER')}/slurm.conf":
        pytest.fail("These tests submit only to the test cluster: see scripts/test-cluster --help")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("SLURM_MPI_TYPE", "pmix" if library.startswith("Open MPI") else "pmi2")
    # The two nodes share this machine's cores, and cannot know it.
    for name, value in {**ENVIRONMENT, "OMPI_MCA_mpi_yield_when_idle": "1"}.items():
        monkeypatch.setenv(name, value)
    yield
    run("scancel", "--partition=test")


def run(*command, status=0):
    done = subprocess.run(
        list(map(str, command)),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=90,
    )
    assert status in (None, done.returncode), f"{done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


class Job:
    def __init__(self, template, *arguments, options=()):
        script = TEMPLATES / f"{template}.sbatch"
        self.id = run("sbatch", "--parsable", *options, script, *arguments).stdout.strip()

    def __getitem__(self, field):
        return re.search(rf"\b{field}=(\S*)", run("scontrol", "show", "job", self.id).stdout)[1]

    @property
    def log(self):
        return "".join(file.read_text() for file in Path().glob(f"*-{self.id}.out"))

    def update(self, *settings):
        run("scontrol", "update", f"JobId={self.id}", *settings)

    def wait_until(self, condition, seconds=150):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, f"still {self['JobState']}:\n{self.log}"
            time.sleep(0.05)

    def ends_as(self, state, seconds=150):
        self.wait_until(lambda: not run("squeue", "-h", "-j", self.id).stdout, seconds)
        assert self["JobState"] == state, self.log

    def ranks(self):
        """The process IDs of the ranks, once they can catch a signal."""
        self.wait_until(lambda: any(Path().glob("*.checkpoint/*")) or self["JobState"] == "FAILED")
        assert self["JobState"] == "RUNNING", self.log
        listings = (run("scontrol", "listpids", f"{self.id}.0", node) for node in ("n1", "n2"))
        rows = (line.split() for done in listings for line in done.stdout.splitlines()[1:])
        return [int(row[0]) for row in rows if row[-1].isdigit()]


def test_every_template_is_tested_here():
    tested = set(re.findall(r'Job\("([a-z-]+)"', Path(__file__).read_text()))
    assert {template.stem for template in TEMPLATES.glob("*.sbatch")} == tested


def test_one_node(problem):
    job = Job("one-node", *problem.arguments, "-o", "a result.nc", options=["--mem=2G"])
    job.ends_as("COMPLETED")
    assert columns_in("a result.nc") == problem.columns_of_one_process


@pytest.mark.parametrize("template", ["one-node", "many-nodes", "requeue", "scaling"])
@pytest.mark.parametrize("memory", ["--mem=2G", "--mem-per-cpu=200M"])
def test_memory_can_be_asked_for_either_way(template, memory):
    run("sbatch", "--test-only", memory, TEMPLATES / f"{template}.sbatch")


def test_many_nodes(problem):
    job = Job("many-nodes", *problem.arguments, "-o", "out.nc")
    job.ends_as("COMPLETED")
    assert re.search(r"Ranks +4\nNodes +2\nRanks per node +2\n", job.log)
    assert columns_in("out.nc") == problem.columns_of_one_process


def test_the_scaling_study_writes_its_table(problem):
    job = Job("scaling", *problem.arguments, options=["--ntasks-per-node=2"])
    job.ends_as("COMPLETED")
    lines = Path(f"scaling-{job.id}/table.md").read_text().splitlines()
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    table = dict(zip(header, zip(*rows, strict=True), strict=True))
    assert table["ranks"] == ("1", "2", "4")
    assert table["efficiency"][0] == "100%"
    assert len(set(table["error"])) == 1
    assert columns_in(f"scaling-{job.id}/result.nc") == problem.columns_of_one_process


def test_a_job_near_its_time_limit_requeues_itself_and_finishes(long_problem):
    job = Job("requeue", *long_problem.arguments, "-o", "out.nc")
    # SLURM looks at time limits twice a minute. Hold the ranks until its warning wakes them.
    ranks = job.ranks()
    assert len(ranks) == 4
    for rank in ranks:
        os.kill(rank, signal.SIGSTOP)
    job.update("TimeLimit=5")

    job.wait_until(lambda: job["JobState"] == "PENDING")
    assert not Path("out.nc").exists()
    # Skip most of the two minutes' hold. A node refuses a job in the second that it ended there.
    job.update("TimeLimit=60", "StartTime=now+3")
    job.ends_as("COMPLETED")
    assert job["Restarts"] == "1"
    assert "resum" in job.log.partition("Requeueing")[2].lower()
    assert columns_in("out.nc") == long_problem.columns_of_one_process


def test_a_cancelled_job_saves_and_stays_cancelled(long_problem):
    job = Job("requeue", *long_problem.arguments, "-o", "out.nc")
    job.ranks()
    run("scancel", job.id)
    job.ends_as("CANCELLED")
    assert (job["Restarts"], job["ExitCode"]) == ("0", "75:0"), job.log


def test_a_killed_rank_ends_the_job(long_problem):
    job = Job("requeue", *long_problem.arguments, "-o", "out.nc")
    os.kill(job.ranks()[-1], signal.SIGKILL)
    job.ends_as("FAILED", seconds=20)
    assert not Path("out.nc").exists()


def test_bad_input_fails_the_job_without_requeueing_it():
    job = Job("requeue", "missing.nc", "-r", "5", "-o", "out.nc")
    job.ends_as("FAILED")
    assert (job["Restarts"], job["ExitCode"]) == ("0", "2:0")


def test_doctor_sees_the_nodes_and_the_allocation():
    allocation = ["salloc", "--nodes=2", "--ntasks-per-node=2", "--mem=1G"]
    report = json.loads(run(*allocation, "srun", "mpivcs", "doctor", "--json").stdout)
    assert (report["launcher"], report["ranks"], report["nodes"]) == ("srun", 4, 2)
    assert 256 << 20 < report["memory_per_rank"] < 512 << 20


@pytest.mark.parametrize(
    "shell",
    [
        "sbatch --wait --ntasks=4 --wrap '{}'",
        "salloc --ntasks=4 sh -c '{}'",
        """script -qec "srun --ntasks=2 --pty sh -c 'test ! -t 0 || {}; true'" /dev/null""",
        """srun --ntasks=2 sh -c 'test $SLURM_PROCID = 1 || sbatch --wait --wrap "{}"'""",
    ],
    ids=["batch", "salloc", "srun --pty", "batch submitted from a step"],
)
def test_a_serial_command_in_an_allocation_is_no_mismatch(shell):
    run("sh", "-c", shell.format("mpivcs doctor --json > report.json"))
    report = json.loads(Path("report.json").read_text())
    assert (report["ranks"], report["problems"]) == (1, [])


@pytest.mark.parametrize("wrong", ["none", "other"])
def test_the_wrong_srun_plugin_stops_the_job_with_the_cure(wrong, problem, empty_folder):
    right = os.environ["SLURM_MPI_TYPE"]
    plugin = {"pmix": "pmi2", "pmi2": "pmix"}[right] if wrong == "other" else wrong
    launch = ["srun", "--nodes=2", "--kill-on-bad-exit", f"--mpi={plugin}"]
    done = run(*launch, "mpivcs", "select", *problem.arguments, "-o", "out.nc", status=None)
    assert done.returncode != 0
    assert done.stderr.count(f"srun --mpi={right}") == 1
    assert not list(empty_folder.iterdir())


def test_the_mpiexec_of_another_mpi_stops_the_job_with_the_cure(problem, empty_folder):
    launch = [os.environ["MPIVCS_OTHER_MPIEXEC"], "-n", "2", "mpivcs"]
    done = run(*launch, "select", *problem.arguments, "-o", "out.nc", status=2)
    assert done.stderr.count(MISMATCH) == 1
    assert "Traceback" not in done.stderr
    assert not list(empty_folder.iterdir())
    assert run(*launch, "doctor", status=2).stdout.count(MISMATCH) == 1
