"""The options that several commands share."""

import argparse
from typing import TYPE_CHECKING

from mpivcs import names
from mpivcs.errors import InputError

if TYPE_CHECKING:
    from mpivcs.matrix.source import Source


def add_matrix_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("from the input to a matrix").add_argument
    add(
        "--var",
        metavar="NAME",
        action="append",
        help="the variable (default: the only data variable)",
    )
    add(
        "--rows",
        metavar="DIM",
        nargs="+",
        help="the dimensions that form the rows, by name or axis number (default: time, else 0)",
    )
    add("--transpose", action="store_true", help="swap rows and columns, to choose time steps")
    add(
        "--missing",
        choices=names.MISSING,
        default="drop",
        help="for columns with gaps: drop them (default), fill in their mean, or stop",
    )


def one_variable(given: list[str] | None) -> str | None:
    if given and len(given) > 1:
        raise InputError(f"--var is given {len(given)} times, but a run takes one variable.")
    return given[0] if given else None


def open_input(arguments: argparse.Namespace) -> "Source":
    from mpivcs.io.inputs import open_matrix

    return open_matrix(
        arguments.inputs,
        one_variable(arguments.var),
        rows=arguments.rows and ",".join(arguments.rows),
        transpose=arguments.transpose,
        missing=arguments.missing,
    )
