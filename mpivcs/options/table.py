"""The one table of options. It is free of NumPy, which the command loads only after parsing.

Defaults, checks, flags, help, a checkpoint's identity and refusals all follow from it. `Option`
explains the attributes of an entry. The keywords that say how to read the input are not options of
a run, and belong to `open_matrix`.
"""

from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any

from mpivcs import names
from mpivcs.options import values
from mpivcs.options.option import CUR, EVALUATE, PARTITION, SELECT, Option, declare

_CHOOSING = SELECT, CUR
_PARTITIONING = SELECT, CUR, PARTITION
_PREDICTING = SELECT, EVALUATE

_FORMS_OF_LISTS = "indices such as 3,17,20-25, names, a CSV of stations, a result, or a mask"
_ABOUT_NOISE = "of new readings, as a standard deviation or a variable of them"
_STORE_THE_ROWS = "Store the rows, and pass those."

# What several entries have in common.
_SWITCH = {"default": False, "check": values.switch}
_PER_COLUMN = {"as_json": values.array_as_json, "names_files": True}
_ON_THE_COLUMNS = _PER_COLUMN | {"check": values.needs_the_input}
_FOR_NEW_ROWS = {
    "commands": _PREDICTING,
    "hint": "Only select_columns and evaluate fit for unseen rows.",
}
_PURPOSE = _FOR_NEW_ROWS | {"group": "purpose", "for_snapshots": _STORE_THE_ROWS}
_TAKEN_OUT = {
    "group": "preparation",
    "implies": {"center": True},
    "for_snapshots": "Apply that to each row before you add it.",
}
_LIMIT = {"commands": _CHOOSING, "group": "limits"}
_METHOD = {"commands": _PARTITIONING, "group": "method"}
_RUNNING = {"group": "running", "affects": "machine"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The checked options of a run. One that its command does not take has its default."""

    command: str

    # How many columns.
    r: int | None = declare(
        commands=_PARTITIONING,
        check=values.positive_count,
        help="The number of columns, the kept ones included. Leave it out if `max_error` is given. "
        "With a `budget` it is optional, and a maximum.",
        flag_help="the number of columns",
        group="size",
        flags=("-r",),
        parsing={"type": int},
        differs={
            PARTITION: {
                "help": "The sum of the sets' dimensions. Leave it out if `dims` is given.",
                "flag_help": "the sum of the sets' dimensions",
            }
        },
    )
    add: int | None = declare(
        commands=_CHOOSING,
        check=values.positive_count,
        help="In place of r: the number of columns beyond the kept ones.",
        flag_help="the number of columns beyond the kept ones",
        group="size",
        parsing={"type": int, "metavar": "N"},
    )
    max_error: float | None = declare(
        commands=_CHOOSING,
        check=values.real,
        help="Choose as few columns as reach this relative error, such as 0.05. For the goal "
        '"predict", it is the estimated error on new rows.',
        flag_help="as few columns as reach relative error E",
        group="size",
        parsing={"type": float, "metavar": "E"},
    )
    # The function takes it as `network`, which may also be a single one.
    networks: dict[str, Any] | None = declare(
        commands=(EVALUATE,),
        check=values.needs_the_input,
        implies={"goal": "predict"},
        help="The columns to judge, in any form that `keep` of `select_columns` takes. Or a dict "
        "of several by name, which are compared on the same folds; the result is then the first's.",
        flag_help=f"{_FORMS_OF_LISTS}; may be repeated",
        flags=("--network",),
        parsing={"metavar": "WHICH", "action": "append", "required": True},
        from_text=values.networks_from_text,
        as_json=list,
        names_files=True,
    )

    # What the columns are for.
    goal: str = declare(
        commands=(SELECT,),
        default="approximate",
        choices=names.GOALS,
        help='"approximate", the default, for the least error on A itself. "predict" for the least '
        "error of `reconstruct` on new rows; r may then exceed the number of rows.",
        flag_help="least error on the input itself (default), or on new rows, to place sensors",
        hint="Only select_columns has a choice of goal.",
    )
    noise: Any = declare(
        **_FOR_NEW_ROWS | _PER_COLUMN,
        check=values.noise,
        implies={"goal": "predict"},
        help="The standard deviation of the error of a new reading, in A's units: a number, the "
        "name of a variable in the input, or an array with one for each column. For several "
        'variables, a dict of those. It implies the goal "predict".',
        flag_help=f"{_ABOUT_NOISE}; implies predict",
        parsing={"metavar": "SD"},
        from_text=values.noise_from_text,
        differs={EVALUATE: {"flag_help": _ABOUT_NOISE}},
    )
    index: dict[str, Any] | None = declare(
        **_PURPOSE,
        check=values.masks,
        implies={"goal": "predict"},
        help='Choose for the means over these masks rather than for the field, as {"nino34": '
        "mask}. A mask is given as `weights` are. Errors then count only under the masks.",
        flag_help="the mean over a mask, which is a variable or FILE:VARIABLE; may be repeated",
        parsing={"metavar": "NAME=MASK", "action": "append"},
        from_text=values.masks_from_text,
        as_json=list,
        names_files=True,
    )
    joint: bool = declare(
        **_PURPOSE | _SWITCH,
        implies={"goal": "predict"},
        help="Rebuild each of several variables from the readings of all.",
        flag_help="rebuild each variable from the readings of all",
    )
    observe: tuple[str, ...] | None = declare(
        **_PURPOSE,
        check=values.variable_names,
        implies={"joint": True, "goal": "predict"},
        help="The names of the only variables that are measured. It implies `joint`.",
        flag_help="the only variables that are measured, as u10,v10",
        parsing={"metavar": "NAMES"},
        as_json=list,
    )

    # How the matrix is prepared.
    center: bool = declare(
        **_SWITCH,
        help="Subtract each column's mean. The next three imply it, as several variables do.",
        flag_help="its mean",
        group="preparation",
    )
    anomaly: str | None = declare(
        **_TAKEN_OUT,
        check=values.periods,
        help='Subtract its mean for each "month", "dayofyear", "hour" or "month,hour".',
        flag_help="its mean for each month, dayofyear, hour or month,hour",
        parsing={"metavar": "PART"},
    )
    detrend: bool = declare(
        **_TAKEN_OUT | _SWITCH,
        help="Subtract its linear trend in time.",
        flag_help="its linear trend in time",
    )
    standardize: bool = declare(
        **_TAKEN_OUT | _SWITCH,
        help="Divide it by its standard deviation.",
        flag_help="its mean, and its standard deviation",
    )
    weights: Any = declare(
        **_ON_THE_COLUMNS,
        help="What each column's squared error counts. One of weight 0 may still be a sensor. Give "
        '"area", the name of a variable in the input, "FILE:VARIABLE" or an array. Labelled arrays '
        "are matched by their labels. Another weighs the rows if only their number fits.",
        flag_help="weigh squared errors by 'area', a variable, or FILE:VARIABLE",
        parsing={"metavar": "NAME"},
    )

    # Which columns may be chosen.
    keep: Any = declare(
        **_ON_THE_COLUMNS,
        commands=_CHOOSING,
        help="Columns that must be chosen: indices, names, a boolean mask, an earlier result, or a "
        "table of stations with lat and lon or ids, as a DataFrame or the path of a CSV file.",
        flag_help=f"columns that must be chosen: {_FORMS_OF_LISTS}",
        parsing={"metavar": "WHICH"},
    )
    candidates: Any = declare(
        **_ON_THE_COLUMNS,
        commands=(SELECT, CUR, EVALUATE),
        help="The only other columns that may be chosen, likewise.",
        flag_help="the only columns that may be chosen, likewise",
        parsing={"metavar": "WHICH"},
        differs={
            EVALUATE: {
                "help": "The columns from which the random networks are drawn, and among which the "
                "best new place is sought. They are given as `network` is.",
                "flag_help": "where the random networks and a new place may lie, as --network",
            }
        },
    )
    min_distance: str | float | None = declare(
        **_LIMIT,
        check=values.distance,
        help='No two chosen columns are closer: "300km" along the sphere, or a number in the units '
        "of the coordinates, which are indices if there are none.",
        flag_help="between any two places: 300km, or a bare number in the coordinates' units",
        parsing={"metavar": "D"},
    )
    cost: Any = declare(
        **_LIMIT | _ON_THE_COLUMNS,
        help="Of each column, as `weights` takes them.",
        flag_help="of each column: a variable, or FILE:VARIABLE",
        parsing={"metavar": "NAME"},
    )
    budget: float | None = declare(
        **_LIMIT,
        check=values.real,
        help="The most that the chosen columns may cost together, the kept ones included.",
        flag_help="the most that all may cost; -r is then optional, and a maximum",
        parsing={"type": float, "metavar": "B"},
    )
    regions: Any = declare(
        **_LIMIT | _ON_THE_COLUMNS,
        help="A whole number for each column, as `weights` takes them; NaN for no region.",
        flag_help="each column's region: a variable of whole numbers, or FILE:VARIABLE",
        parsing={"metavar": "NAME"},
    )
    quota: dict[int, tuple[int, int | None]] | None = declare(
        **_LIMIT,
        check=values.quota,
        help="The least and the most columns from some regions, as {1: (2, 5), 2: (1, None)}.",
        flag_help="columns from region N, as 1=2:5, 1=2: or 1=:5; may be repeated",
        parsing={"metavar": "N=LEAST:MOST", "action": "append"},
        from_text=values.quota_from_text,
        as_json=values.quota_as_json,
    )

    # The method.
    of: str = declare(
        commands=(PARTITION,),
        default="columns",
        choices=names.MEMBERS,
        help='Whether the "columns" or the "rows" of the prepared matrix are partitioned.',
        flag_help="what is partitioned (default: columns)",
    )
    preset: str = declare(
        default="balanced",
        choices=names.PRESETS,
        help='How much work to spend: "fast", "balanced" or "best"; or "paper" for the method as '
        "published. It sets the defaults of `sketch_size` to `refine`.",
        flag_help="how much work to spend (default: balanced)",
        group="method",
        differs={
            EVALUATE: {
                "choices": [name for name in names.PRESETS if name != "paper"],
                "check": values.preset_for_networks,
                "help": 'How much work to spend on the map of gains: "fast", "balanced" or "best".',
            },
            PARTITION: {
                "help": 'How much work to spend: "fast", "balanced" or "best"; or "paper", the '
                "plain method."
            },
        },
    )
    neighbours: int | str | None = declare(
        commands=_PREDICTING,
        check=values.neighbours,
        help="For many sensors: each Voronoi set is chosen and rebuilt with its own sensors and so "
        'many of the nearest others. "all" makes one global problem. By default the goal "predict" '
        'decides for itself, and the other takes "all".',
        flag_help="work by sets, each with its N nearest other sensors; or all (default: decided "
        "from the data to predict, else all)",
        group="method",
        parsing={"metavar": "N"},
        hint="Only select_columns and evaluate work by sets.",
        for_snapshots=_STORE_THE_ROWS,
    )
    method: str = declare(
        **_METHOD,
        default="adapt-cvod",
        choices=names.METHODS,
        help='How to partition: "cvod", "vqpca", "adapt-cvod", "adapt-vqpca" or "none".',
        flag_help="the partitioner (default: adapt-cvod)",
        differs={
            PARTITION: {
                "choices": names.PARTITIONERS,
                "help": '"cvod" or "vqpca" for fixed dimensions, and "adapt-cvod" or "adapt-vqpca" '
                'for those that the sets compete for. A "vqpca" subspace passes through its set\'s '
                'mean. The default is "vqpca" if `dims` is given, and else "adapt-cvod".',
                "flag_help": "(default: vqpca with --dims, else adapt-cvod)",
            }
        },
    )
    n_sets: int | None = declare(
        **_METHOD,
        check=values.positive_count,
        help="The number of Voronoi sets at the start; by default about sqrt(r) / 2.",
        flag_help="Voronoi sets at the start",
        flags=("-k", "--sets"),
        parsing={"type": int, "metavar": "K"},
        differs={
            PARTITION: {
                "help": "The number of sets.",
                "flag_help": "the number of sets",
                "group": "problem",
            }
        },
    )
    dims: tuple[int, ...] | None = declare(
        **_METHOD,
        check=values.dims,
        help='Each set\'s dimension, for "cvod" and "vqpca". They must add up to r.',
        flag_help="each set's dimension, for cvod and vqpca",
        parsing={"metavar": "D", "nargs": "+"},
        from_text=values.dims_from_text,
        as_json=list,
        differs={
            PARTITION: {
                "check": values.dims_or_one,
                "implies": {"method": "vqpca"},
                "help": "The dimension of every set, or a list with that of each. With 0 each set "
                "is a point, which is k-means.",
                "flag_help": "the dimension of every set, or of each; 0 gives k-means",
                "group": "problem",
            }
        },
    )
    restarts: int | None = declare(
        commands=(PARTITION,),
        check=values.restarts,
        help="How many starts to try, of which the best is kept. The preset sets the default.",
        flag_help="starts, of which the best is kept (default: 12)",
        group="method",
        parsing={"type": int, "metavar": "N"},
    )
    selector: Any = declare(
        commands=_CHOOSING,
        check=values.selector,
        choices=names.SELECTORS,
        by_preset=True,
        help='The rule within each set: "deim", "qdeim", "cpqr", "lupp", "leverage", "norm", "arp" '
        'or "osinsky"; or a function (block, d) that returns d positions among the columns of the '
        'block. The preset sets the default: "osinsky", or "deim" for the preset "paper".',
        flag_help="the rule within each set (default: osinsky)",
        group="method",
        as_json=values.selector_as_json,
    )
    sketch_size: int | None = declare(
        **_METHOD,
        check=values.count,
        help="The number of rows that A is reduced to for the choice; 0 loses nothing.",
        flag_help="rows of the sketch; 0 uses the matrix itself",
        parsing={"type": int, "metavar": "L"},
        differs={
            PARTITION: {
                "help": "The length that members are reduced to for the iteration; 0 loses nothing."
            }
        },
    )
    init: Any = declare(
        **_METHOD | _PER_COLUMN,
        check=values.start,
        by_preset=True,
        help='The first sets: "random", "seeded", "kmeans", or a label from 0 for each column. Or '
        "a Partition or its file, whose sets are then merged as they are.",
        flag_help="the first sets: random, seeded, kmeans, or the file of a partition",
        parsing={"metavar": "HOW"},
        differs={
            PARTITION: {
                "check": values.needs_the_input,
                "by_preset": False,
                "as_json": values.start_as_json,
                "help": 'The kind of start: "random", "seeded" or "kmeans"; by default each in '
                "turn. Or the one start itself: a label from 0 for each member, a Partition, or "
                "its file.",
            }
        },
    )
    # Either tolerance replaces the preset's whole stopping rule, so the other is then 0.
    tol: float = declare(
        **_METHOD,
        check=values.real,
        implies={"rtol": 0.0},
        by_preset=True,
        help="Stop partitioning when the energy falls by at most this.",
        flag_help="stop partitioning when the energy falls by at most this",
        parsing={"type": float},
    )
    rtol: float = declare(
        **_METHOD,
        check=values.real,
        implies={"tol": 0.0},
        by_preset=True,
        help="Or when it falls by at most this fraction.",
        flag_help="or by at most this fraction",
        parsing={"type": float},
    )
    max_iter: int = declare(
        **_METHOD,
        check=values.positive_count,
        by_preset=True,
        help="Or after this many iterations.",
        flag_help="or after this many iterations",
        parsing={"type": int, "metavar": "N"},
    )
    refine: int = declare(
        commands=_CHOOSING,
        check=values.count,
        by_preset=True,
        help="The most rounds of exchanging columns for better ones; 0 for none.",
        flag_help="most rounds of exchange; 0 for none",
        group="method",
        parsing={"type": int, "metavar": "N"},
    )
    seed: int = declare(
        default=0,
        check=values.count,
        help="Of all random choices.",
        flag_help="of all random choices (default: 0)",
        group="method",
        parsing={"type": int},
    )

    # The form of the result, and the use of the machine.
    sparse: bool = declare(
        **_SWITCH,
        commands=(SELECT, CUR, EVALUATE),
        help="For a dense A that goes by sets: return the coefficients as a SciPy sparse array, "
        "and hold nothing of size r × r or r × n. For a sparse A that is not centred: return C so.",
        flag_help="keep the coefficients of a run by sets sparse, or the C of a sparse input",
        affects="form",
        differs={
            CUR: {
                "help": "For a sparse A that is not centred: return C and R as sparse arrays.",
                "flag_help": "for a sparse input, keep C and R sparse too",
            }
        },
        for_snapshots=_STORE_THE_ROWS,
    )
    memory: int | None = declare(
        **_RUNNING,
        check=values.size,
        help='What each rank\'s arrays may take, in bytes or as "512M"; by default measured.',
        flag_help="for each rank's arrays, such as 512M (default: measured)",
        parsing={"metavar": "SIZE"},
    )
    checkpoint: str | None = declare(
        **_RUNNING,
        check=values.directory,
        help="A directory in which to save progress, and from which to resume.",
        flag_help="save progress there, and resume from it",
        parsing={"metavar": "DIR"},
        for_snapshots="Save their state() instead.",
    )
    checkpoint_interval: float = declare(
        **_RUNNING,
        default=300,
        check=values.real,
        help="Seconds between saves within a long pass.",
        flag_help="between saves within a long pass (default: 300)",
        parsing={"type": float, "metavar": "SECONDS"},
    )
    io: str = declare(
        **_RUNNING,
        default="auto",
        choices=names.IO_MODES,
        help='Whether HDF5 files are read by MPI-IO: "auto", "collective" or "independent".',
        flag_help="whether HDF5 uses collective MPI-IO (default: auto)",
    )

    @property
    def predicts(self) -> bool:
        return self.goal == "predict"

    @property
    def fits_columns(self) -> bool:
        """Whether the run fits the matrix to some of its columns, as all but `partition` do."""
        return self.command != PARTITION

    @property
    def sketches_rows(self) -> bool:
        """Whether the rows need a sketch too, since some are chosen or they are partitioned."""
        return self.command == CUR or self.of == "rows"

    @property
    def has_limits(self) -> bool:
        return bool(self.min_distance or self.quota) or self.budget is not None

    @property
    def asks_for_sets(self) -> bool:
        """Whether `neighbours` is a number, so that the run must go by sets."""
        return isinstance(self.neighbours, int)

    @property
    def needing_one_problem(self) -> list[str]:
        """The options that were given and cannot work by sets. Ask before a preset fills any in."""
        of_the_purpose = "max_error", "budget", "quota", "index", "observe"
        of_the_sketch = "sketch_size", "dims", "init", "tol", "rtol", "max_iter"
        found = [name for name in of_the_purpose + of_the_sketch if getattr(self, name) is not None]
        if self.joint:
            found.append("joint")
        if self.preset == "paper":
            found.append("preset")
        if self.method != table(self.command)["method"].default:
            found.append("method")
        return found

    @property
    def has_first_sets(self) -> bool:
        """Whether `init` gives the sets themselves, and not only a kind of start."""
        return self.init is not None and not names.is_kind_of_start(self.init)

    @property
    def exact_r(self) -> int | None:
        """The number of columns to choose. None if r was left out, or is only a maximum."""
        return self.r if self.fits_columns and self.budget is None else None

    def with_kept(self, count: int) -> "Options":
        """With the r that so many kept columns make, if r was to follow from those."""
        if self.add is None and not self.networks:
            return self
        return replace(self, r=count + (self.add or 0))

    def as_json(self) -> dict[str, Any]:
        """What a result records. Every selection has the same keys, whichever command made it."""
        commands = (SELECT, CUR, EVALUATE) if self.fits_columns else (PARTITION,)
        found = {}
        for name, entry in table(self.command).items():
            if entry.affects != "machine" and set(commands) & set(entry.commands):
                value = getattr(self, name)
                found[name] = entry.as_json(value) if entry.as_json and value is not None else value
        return found


@cache
def table(command: str) -> dict[str, Option]:
    """Every option by its name, as this command sees it."""
    declared = (each for each in fields(Options) if each.metadata)
    return {each.name: each.metadata["option"].for_command(command) for each in declared}


def taken_by(command: str) -> dict[str, Option]:
    """The part of its `table` that this command takes."""
    return {name: entry for name, entry in table(command).items() if command in entry.commands}
