"""Parses the command line, starts MPI, and turns every way of ending into an exit status."""

import argparse
import contextlib
import io
import re
import signal
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from mpivcs.cli import (
    doctor,
    evaluate,
    generate,
    inspect,
    partition,
    plot,
    reconstruct,
    select,
    verify,
)
from mpivcs.errors import InputError, Interrupted, MpivcsWarning, naming_flags, suggestion
from mpivcs.runtime import launch
from mpivcs.runtime.log import give_up_on, is_terminal, write_log
from mpivcs.runtime.signals import STOP_SIGNALS, catch_stop_signals
from mpivcs.version import __version__

BAD_INPUT, STOPPED, FAILED = 2, 75, 1

_EXAMPLES = """\
examples:
  mpivcs inspect t2m.nc
  mpiexec -n 4 mpivcs select t2m.nc -r 100 --center --goal predict -o sensors.nc
  mpivcs plot sensors.nc -o sensors.png

'mpivcs COMMAND --help' explains a command.
Exit status: 0 done, 2 bad usage or input, 75 stopped with a checkpoint, 1 otherwise."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # Scripts that abbreviated an option would break as soon as a similar one was added.
        super().__init__(**settings, allow_abbrev=False)
        # Else argparse would take a value such as -1:1 or -1e34 for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d|-inf")

    def error(self, message: str) -> NoReturn:
        mistake = re.search(r"invalid choice: '(.*)' \(choose from (.*)\)", message)
        hint = suggestion(mistake[1], re.findall(r"[\w-]+", mistake[2])) if mistake else ""
        raise InputError(f"{message}.{hint} See '{self.prog} --help'.")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        arguments, unknown = super().parse_known_args(args, namespace)
        if unknown:
            hint = suggestion(unknown[0].partition("=")[0], self._option_string_actions)
            raise InputError(f"unknown: {' '.join(unknown)}.{hint} See '{self.prog} --help'.")
        return arguments, unknown


@naming_flags()
def main(argv: Sequence[str] | None = None) -> int:
    try:
        arguments = _parse(argv)
    except InputError as error:
        return _refuse_usage(error)
    if getattr(arguments, "standalone", False):
        return arguments.run(arguments)
    if not getattr(arguments, "checkpoint", None):
        return _run_under_mpi(arguments)
    with catch_stop_signals():  # Before MPI starts, as that can take long.
        status = _run_under_mpi(arguments)
    for number in STOP_SIGNALS:  # A second signal must not replace the status.
        signal.signal(number, signal.SIG_IGN)
    return status


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="mpivcs",
        description="Choose the few columns of a large matrix that explain all the rest.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"mpivcs {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    modules = select, evaluate, partition, reconstruct, verify, inspect, plot, generate, doctor
    for command in modules:
        command.register(commands)
    return parser


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    shown = sys.stdout if launch.launcher_rank() == 0 else io.StringIO()  # --help, once
    with contextlib.redirect_stdout(shown):
        return build_parser().parse_args(argv)


def _refuse_usage(error: InputError) -> int:
    if launch.launcher_rank() == 0:
        _say(f"error: {error}")
    # A launcher kills the job at its first failure, so the others wait until that is said.
    if launch.find_launcher() is not None:
        with contextlib.suppress(InputError):
            launch.start_world().Barrier()
    return BAD_INPUT


def _run_under_mpi(arguments: argparse.Namespace) -> int:
    try:
        world = launch.start_world()
    except InputError as error:
        if launch.launcher_rank() == 0:
            _say(f"error: {error}")
        return BAD_INPUT
    try:
        arguments.threads = launch.set_blas_threads(world)
        return _run_as_team(arguments, world)
    except BaseException as error:
        status = _report(error, world.Get_rank())
        if world.Get_size() > 1:  # The others would wait for this rank forever.
            launch.abort(world, status)
        return status


def _run_as_team(arguments: argparse.Namespace, world: Any) -> int:
    from mpivcs.parallel.team import Team, raised_on_all

    team = Team(world)
    _show_warnings(team.is_root)
    try:
        with contextlib.redirect_stdout(io.StringIO()) as summary:
            arguments.run(arguments, team)
    except Exception as error:
        if not raised_on_all(error):
            raise
        # Rank 0 speaks for all, and nobody leaves before it has.
        return team.broadcast(_report(error, 0) if team.is_root else FAILED)
    return _print(summary.getvalue())


def _print(summary: str) -> int:
    """The work is done and saved by now. A reader that has left, as `head` does, is no failure."""
    try:
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"  # It may lack a name's letters.
        print(summary.encode(encoding, "replace").decode(encoding), end="", flush=True)
    except OSError as error:
        give_up_on(sys.stdout)
        if not isinstance(error, BrokenPipeError):
            _say(f"warning: the work is done, but its summary is lost: {error.strerror}.")
    return 0


def _report(error: BaseException, rank: int) -> int:
    """Say what went wrong. Returns the exit status."""
    if isinstance(error, Interrupted):
        _say(str(error))
        return STOPPED
    if isinstance(error, InputError):
        _say(f"error: {error}")
        return BAD_INPUT
    if isinstance(error, KeyboardInterrupt):
        _say("interrupted")
    elif isinstance(error, MemoryError):
        _say(f"error: out of memory. Lower --memory, or use more nodes. {error}")
    else:
        _say(f"unexpected error on rank {rank}:\n{''.join(traceback.format_exception(error))}")
    return FAILED


def _show_warnings(is_root: bool) -> None:
    """Our own arise on all ranks or on rank 0, so only that shows them, and each once."""
    show_foreign = warnings.showwarning
    shown: set[str] = set()  # Python forgets these whenever a library changes its filters.

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, MpivcsWarning):
            show_foreign(message, category, *where, **more)
        elif is_root and str(message) not in shown:
            shown.add(str(message))
            _say(f"warning: {message}")

    warnings.showwarning = show
    warnings.simplefilter("default", MpivcsWarning)


def _say(text: str) -> None:
    over_the_bar = "\r\033[K" if is_terminal() else ""
    write_log(f"{over_the_bar}mpivcs: {text}\n")
