"""The help for the keywords of the functions in `api`, and the refusal of unknown ones."""

import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from mpivcs.errors import InputError, suggestion
from mpivcs.options.option import SELECT
from mpivcs.options.table import table
from mpivcs.parallel.team import Team

P = ParamSpec("P")
T = TypeVar("T")

# These are no options of a run, so the table does not explain them.
_OTHER_HELP = {
    "A": (
        "What `open_matrix` returns; or a NumPy, SciPy sparse, xarray, h5py or Zarr array, a "
        "DataFrame, or a Dataset of several variables."
    ),
    "comm": (
        "None for this process alone. With an mpi4py communicator the call is collective, and an A "
        "that is not from `open_matrix` is this rank's block of columns."
    ),
    "rows": (
        "The dimensions of an array, by name or number, that form the rows; by default time, or "
        "else axis 0. For files, give this and the next two to `open_matrix`."
    ),
    "transpose": "Swap rows and columns, to choose time steps.",
    "missing": (
        'For columns with gaps: "drop" them, "fill" in their mean, "estimate" the gaps from the '
        'other columns, or raise an "error".'
    ),
}

_RAISES_HELP = """\
Raises:
    InputError: A ValueError, on every rank, for bad input.
    Interrupted: On every rank, if a signal stopped a run that has a `checkpoint`.
"""
_HELP_WIDTH = 96  # help() indents by four more.

# What to tell a caller who gives one of these keywords to a function that lacks it.
_HINTS = {
    **{name: entry.hint for name, entry in table(SELECT).items() if entry.hint},
    **dict.fromkeys(["var", "sel", "stack"], "Give it to open_matrix, and pass what that returns."),
    "k": "The number of sets is n_sets.",
}


def explains_keywords(command: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Add the sections "Args" and "Raises" to the docstring of a command's function."""
    texts = {name: entry.help for name, entry in table(command).items()}
    return functools.partial(_with_help, texts | _OTHER_HELP | {"network": texts["networks"]})


def _with_help(texts: dict[str, str], function: Callable[P, T]) -> Callable[P, T]:
    lines = ["Args:"]
    for name in inspect.signature(function).parameters:
        lines += textwrap.wrap(
            f"{name}: {texts[name]}",
            _HELP_WIDTH,
            initial_indent=" " * 4,
            subsequent_indent=" " * 8,
            break_on_hyphens=False,
        )
    arguments = "\n".join(lines)
    summary, heading, example = (inspect.getdoc(function) or "").partition("Example:")
    function.__doc__ = f"{summary}{arguments}\n\n{_RAISES_HELP}\n{heading}{example}"
    return function


def refuses_unknown_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Raise an InputError with a hint on all ranks, where Python would raise a TypeError on one."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        unknown = sorted(keywords.keys() - known)
        if unknown:
            positional = dict(zip(known, arguments, strict=False))
            comm = positional.get("comm", keywords.get("comm"))
            # Ranks that spelt it right wait in the first agreement of the function.
            with Team.borrowing(comm) as team, team.agree():
                name = unknown[0]
                hint = f" {_HINTS[name]}" if name in _HINTS else suggestion(name, known)
                raise InputError(f"There is no option '{name}'.{hint}")
        return function(*arguments, **keywords)

    return checked
