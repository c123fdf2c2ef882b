"""Turns a caller's keywords into `Options`: checked one by one, and then against each other."""

from collections.abc import Mapping
from typing import Any

from mpivcs.errors import InputError, option
from mpivcs.options.option import CUR, PARTITION
from mpivcs.options.table import Options, table


def check_options(command: str, given: Mapping[str, Any]) -> Options:
    """Check the keywords of a command, and bring each into one form.

    An option that is absent or None gets its default. Keys that are no option are ignored.

    Raises:
        InputError: If an option is invalid, or does not go with another.
    """
    entries = table(command)
    checked = {name: entry.checked(name, given.get(name)) for name, entry in entries.items()}
    turned_on = [name for name, value in checked.items() if is_on(value)]
    for name in turned_on:
        for other, value in entries[name].implies.items():
            if value is True or given.get(other) is None:
                checked[other] = value
    # A list of dimensions tells the number of sets. For `partition`, a single one is every set's.
    dims = checked["dims"] or ()
    is_for_every_set = command == PARTITION and len(dims) == 1
    if dims and checked["n_sets"] is None and not is_for_every_set:
        checked["n_sets"] = len(dims)

    options = Options(command=command, **checked)
    if options.fits_columns:
        _check_companions(options)
        _check_size_of_selection(options)
        _check_sets(options)
    else:
        _check_partition(options)
    return options


def is_on(value: Any) -> bool:
    """Whether an option has been asked for. Zero counts, and so does an array."""
    return value is not None and value is not False


def _check_companions(options: Options) -> None:
    """Refuse an option that means nothing without another."""
    # Only the command line gets here: `cur` has these as hidden flags, so as to give this advice.
    if options.command == CUR and options.predicts:
        raise InputError(
            "cur approximates the input itself. For --goal or --noise, use select, as for "
            "--index, --joint or --observe."
        )
    if options.noise is not None and not options.predicts:
        raise InputError(
            f"{option('noise')} is the error of future readings, which only "
            f"{option('goal', 'predict')} allows for. Leave out one of the two options."
        )
    for name in "index", "observe", "joint":
        if getattr(options, name) and not options.predicts:
            raise InputError(
                f"{option(name)} is about new readings, and so needs {option('goal', 'predict')}. "
                "Leave out one of the two options."
            )
    if options.command == CUR and options.neighbours is not None:
        raise InputError(f"cur is one global problem. For {option('neighbours')}, use select.")
    if options.asks_for_sets and (names := options.needing_one_problem):
        named = option("preset", options.preset) if names[0] == "preset" else option(names[0])
        raise InputError(
            f"{named} needs one global problem, which {option('neighbours', options.neighbours)} "
            "would divide among the sets. Leave out one of the two options."
        )
    if options.budget is not None and options.cost is None:
        raise InputError(
            f"{option('budget')} needs {option('cost')}, which gives each column's cost."
        )
    if options.quota is not None and options.regions is None:
        raise InputError(
            f"{option('quota')} needs {option('regions')}, which gives each column's region."
        )


def _check_size_of_selection(options: Options) -> None:
    r = options.r
    ways = [options.r, options.max_error, options.add, options.networks]
    count = sum(way is not None for way in ways)
    if options.add is not None and count > 1:
        raise InputError(
            f"{option('add')} counts the new columns, and so settles how many there are. Leave out "
            f"{option('r' if r else 'max_error')}."
        )
    has_none = not count and options.budget is None
    if has_none and options.keep is not None:
        raise InputError(
            f"Say how many columns to choose: {option('add')} for the number beyond the kept ones, "
            f"or {option('r')} for all together. To judge the kept ones as they are, use evaluate."
        )
    if count > 1 or has_none:
        raise InputError(
            f"Give either {option('r')}, the number of columns, or {option('max_error')}, "
            f"but not both. With {option('budget')}, both may be left out."
        )
    if options.max_error is not None and not 0 < options.max_error < 1:
        raise InputError(
            f"{option('max_error')} is a relative error between 0 and 1, such as 0.05, "
            f"not {options.max_error}."
        )
    check_sketch_size(options)


def check_sketch_size(options: Options) -> None:
    """It must be called again once r is known, if that follows from the kept columns."""
    r = options.r
    size = options.sketch_size
    if r and size and size < r:
        raise InputError(
            f"A sketch of size {size} cannot tell r = {r} columns apart. "
            f"Make {option('sketch_size')} at least {r}, or 0 to work on the matrix itself."
        )


def _check_sets(options: Options) -> None:
    r = options.r
    sets = options.n_sets
    dims = options.dims
    if options.method == "none" and (sets or 1) > 1:
        raise InputError(f"Method 'none' does not partition, so it cannot make {sets} sets.")
    if r and sets and sets > r:
        raise InputError(
            f"k = {sets} sets are too many for r = {r} columns, as each set needs one. "
            f"Lower k ({option('n_sets')}) to {r} or less, or leave it out."
        )
    if dims is None:
        return
    if options.method not in ("cvod", "vqpca"):
        raise InputError(
            f"{option('dims')} fixes the sets' dimensions, which method '{options.method}' does "
            f"not allow. Choose method 'cvod' or 'vqpca', or leave {option('dims')} out."
        )
    if options.exact_r is None:
        if options.add:
            other = option("add")
        else:
            other = option("max_error" if options.budget is None else "budget")
        raise InputError(f"{option('dims')} must add up to r, so it cannot go with {other}.")
    if sum(dims) != r or len(dims) != sets:
        raise InputError(
            f"{option('dims')} needs one number for each set, and they must add up to r. "
            f"It has {len(dims)} with the sum {sum(dims)}, for k = {sets} and r = {r}."
        )


def _check_partition(options: Options) -> None:
    if options.r is None and not options.dims:
        raise InputError(
            f"Give {option('dims')}, the dimension of each set, or {option('r')}, their sum."
        )
    if options.n_sets is None and not options.has_first_sets:
        raise InputError(f"Give {option('n_sets')}, the number of sets.")
    if options.dims and options.method.startswith("adapt"):
        raise InputError(
            f"{option('dims')} fixes the sets' dimensions, which method '{options.method}' does "
            f"not allow. Choose method 'cvod' or 'vqpca', or give their sum as {option('r')}."
        )
    if 0 in (options.dims or ()) and options.method == "cvod":
        raise InputError(
            f"With {option('dims', 0)} a set is only its mean, and method 'cvod' has no means. "
            f"Leave out {option('method')}."
        )
    if options.has_first_sets and (options.restarts or 1) > 1:
        raise InputError(
            f"{option('init')} gives the one start, so {option('restarts')} cannot add more. Leave "
            "out one of the two."
        )
