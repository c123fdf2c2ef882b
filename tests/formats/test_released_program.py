"""A program that was written against the release still runs."""

import inspect
import re
import sysconfig
from pathlib import Path

import pytest

import mpivcs
from tests.launch import finish, run_python, start
from tests.test_manual import command_parsers

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("part", "ranks"),
    [
        ("library", 1),
        pytest.param("commands", 1, marks=pytest.mark.thorough),
        ("communicator", 2),
        pytest.param("networks", 1, marks=pytest.mark.thorough),
    ],
)
def test_the_released_program(part, ranks, tmp_path):
    # Under `-m mpi4py`, a failure on one rank ends the other too.
    runner = ["-m", "mpi4py"] if ranks > 1 else []
    program = ["-m", "tests.formats.released_program", part, tmp_path]
    done = run_python(*runner, *program, ranks=ranks, cwd=ROOT)
    assert done.stdout.count(f"{part} passed") == ranks


def test_the_program_uses_every_public_name():
    functions = mpivcs.select_columns, mpivcs.evaluate, mpivcs.partition, mpivcs.open_matrix
    classes = mpivcs.CUR, mpivcs.Partition, mpivcs.Snapshots, mpivcs.Scores
    names = {
        *mpivcs.__all__,
        *(name for each in functions for name in inspect.signature(each).parameters),
        *(name for each in classes for name in dir(each) if not name.startswith("_")),
        *(flag for each in command_parsers().values() for flag in each._option_string_actions),
    }
    program = (ROOT / "tests/formats/released_program.py").read_text()
    assert names <= set(re.findall(r"[\w-]+", program))


def test_the_installed_command_and_its_exit_statuses(tmp_path):
    """The program calls the command within its own process, so it sees neither."""
    script = Path(sysconfig.get_path("scripts"), "mpivcs")
    done = finish(start([script, "--version"]))
    assert done.returncode == 0 and mpivcs.__version__ in done.stdout
    done = finish(start([script, "inspect", tmp_path / "absent.nc"]))
    assert done.returncode == 2 and done.stderr and not done.stdout
