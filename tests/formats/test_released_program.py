"""A program that was written against the release still runs."""

import sysconfig
from pathlib import Path

import pytest

import mpivcs
from tests.launch import finish, run_python, start

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("part", "ranks"),
    [("library", 1), pytest.param("commands", 1, marks=pytest.mark.thorough), ("communicator", 2)],
)
def test_the_released_program(part, ranks, tmp_path):
    # Under `-m mpi4py`, a failure on one rank ends the other too.
    runner = ["-m", "mpi4py"] if ranks > 1 else []
    program = ["-m", "tests.formats.released_program", part, tmp_path]
    done = run_python(*runner, *program, ranks=ranks, cwd=ROOT)
    assert done.stdout.count(f"{part} passed") == ranks


def test_the_installed_command_and_its_exit_statuses(tmp_path):
    """The program calls the command within its own process, so it sees neither."""
    script = Path(sysconfig.get_path("scripts"), "mpivcs")
    done = finish(start([script, "--version"]))
    assert done.returncode == 0 and mpivcs.__version__ in done.stdout
    done = finish(start([script, "inspect", tmp_path / "absent.nc"]))
    assert done.returncode == 2 and done.stderr and not done.stdout
