"""The plain data of a result. `Selection` adds the methods that users call."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from mpivcs.grid.coordinates import Grid
from mpivcs.grid.seasons import Seasons
from mpivcs.grid.stations import NO_MOVE, Stations, stations_at
from mpivcs.linalg import is_sparse
from mpivcs.matrix.preparation import Preparation, RowLabels
from mpivcs.matrix.source import Description
from mpivcs.ranges import pieces, within

# As a fraction of what one column leaves, which is blind to a mean that was not taken out.
_NEGLIGIBLE_ERROR = 0.01
_ROUNDING = 1e-5
# The arrays that get a first axis for several variables, and how many axes each has without it.
# An array that the variables of a joint fit share does not get it.
_BY_VARIABLE = {
    **dict.fromkeys(["mean", "trend", "scale", "chosen_mean", "chosen_trend", "chosen_scale"], 1),
    **dict.fromkeys(["climatology", "chosen_climatology", "coefficients", "readings_factor"], 2),
    **dict.fromkeys(["unseen_column_errors", "coverage"], 1),
    "neighbourhood_factors": 2,
}
# The fields that hold one value or, for several variables, a dict by their names.
ONE_OR_BY_NAME = ("rms_error", "unseen_rms_error", "never_negative", "readings_scale")
R = TypeVar("R", bound="Record")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Record:
    """The data of a selection: the chosen columns, the fit on them and its errors.

    Under MPI, arrays marked "own" cover this rank's `block`. The rest is the same on all ranks.
    """

    columns: np.ndarray  # (r,)
    C: Any  # (m - dropped rows, r): those columns of the prepared matrix; sparse if asked for
    # (r, own): C⁺A or the tuned fit; zero for dropped columns. By sets it is sparse if asked for,
    # and the variables' are then one below the other.
    coefficients: Any
    labels: np.ndarray  # (own,): each column's Voronoi set, -1 if it was dropped
    set_dims: np.ndarray  # (final sets,)
    dims_history: np.ndarray  # (iterations, first sets): zero once a set has gone
    energy: np.ndarray  # (iterations,)

    relative_error: float
    error_is_estimate: bool
    error_before_refinement: float
    error_before_refinement_is_estimate: bool
    error_curve: np.ndarray  # (r,): the error with the first 1, 2, ..., r columns
    column_errors: np.ndarray  # (own,): the norm of each column's residual, not relative
    set_errors: np.ndarray  # (final sets,): what a set's own chosen columns leave of it
    error_bound: float  # The norm of set_errors, which the columns' error never exceeds.
    svd_error_lower_bound: float  # No matrix of rank r has a lower error.
    svd_error_estimate: float

    largest_coefficient: float = math.nan  # In magnitude. Older files lack it.
    summary_rows: int = 0  # From `Snapshots`: C's number of rows, which are a summary of A's.

    unseen_error: float = math.nan  # An estimate, for `reconstruct` on new rows.
    # These, and `readings_scale`, are dicts by name if there are several variables.
    rms_error: Any = math.nan  # Of the columns' fit to A, in physical units.
    unseen_rms_error: Any = math.nan
    never_negative: Any = False  # Whether the values that the run kept of the input are all ≥ 0.
    # Only for the goal `predict`:
    unseen_error_curve: np.ndarray | None = None  # (r,)
    random_error_curve: np.ndarray | None = None  # (r,): the same for sensors at random places
    unseen_column_errors: np.ndarray | None = None  # (own,): root mean squares, in physical units
    readings_factor: np.ndarray | None = None  # (r, r): U, where UᴴU is the readings' covariance
    readings_scale: Any = math.nan  # UᴴU times this is the covariance of one new row of readings.
    regularization: dict[str, Any] = field(default_factory=dict)
    residual_model: dict[str, Any] = field(default_factory=dict)  # The fields of a ResidualModel.
    errors_without: np.ndarray | None = None  # (r,): `unseen_error` if that column alone is closed
    # Only for `index`. Several variables each have an error, by name.
    index_weights: np.ndarray | None = None  # (indices, own): each mean's weights, which sum to one
    index_errors: dict[str, Any] = field(default_factory=dict)  # RMS, in physical units
    # Only for `joint`. The coefficients and the factor have a row for each of these variables at
    # the first chosen column, then for each at the second, and so on.
    observed: list[str] = field(default_factory=list)
    # Only from `evaluate`:
    gains: np.ndarray | None = None  # (own,): how far `unseen_error` falls if that column is added
    random_error: float = math.nan
    even_error: float = math.nan  # Of as many evenly spread sensors, if the columns have positions.
    # Only by sets. A column is rebuilt from the chosen ones in the neighbourhood of its set.
    neighbourhoods: np.ndarray | None = None  # (sets, widest): positions in `columns`, then -1
    neighbourhood_factors: np.ndarray | None = None  # Each one's factor U, packed in a row.

    # Only for several variables. The arrays in `_BY_VARIABLE` then have a first axis for those.
    variable_errors: dict[str, dict[str, float]] = field(default_factory=dict)
    variable_column_errors: np.ndarray | None = None  # (variables, own): as `column_errors`

    # If `keep` or `candidates` listed stations: how far they moved, and which of them were chosen.
    stations: dict[str, Any] = field(default_factory=dict)
    # Which columns were kept; and the cost, least spacing and regions, if those were asked for.
    network: dict[str, Any] = field(default_factory=dict)

    mean: np.ndarray | None  # (own,), if centred
    weights: np.ndarray | None  # (own,), if the columns are weighted
    row_weights: np.ndarray | None  # (m,), if the rows are weighted
    chosen_mean: np.ndarray | None  # (r,): `mean` at `columns`
    chosen_weights: np.ndarray | None  # (r,): `weights` at `columns`
    climatology: np.ndarray | None = None  # (periods, own), in place of `mean` for anomalies
    trend: np.ndarray | None = None  # (own,), per day
    scale: np.ndarray | None = None  # (own,), by which the columns were divided
    chosen_climatology: np.ndarray | None = None
    chosen_trend: np.ndarray | None = None
    chosen_scale: np.ndarray | None = None
    seasons: dict[str, Any] = field(default_factory=dict)  # The fields of a Seasons, if any.
    coverage: np.ndarray | None = None  # (own,), if gaps were estimated: share of rows with data
    dropped_rows: np.ndarray  # Indices of the rows that were wholly missing.
    gaps: dict[str, int]  # Counts: empty_rows, empty_columns, dropped_columns, filled_values.

    shape: tuple[int, int]
    block: slice
    description: Description
    options: dict[str, Any]  # JSON values
    timings: dict[str, float]  # Seconds for each step.
    passes: int  # How often the input was read, to the nearest whole number,
    exact_passes: float = math.nan  # and as it was counted. Results of earlier releases lack it.
    n_ranks: int
    versions: dict[str, str]

    # Which rows of the whole C this rank's C holds. A tall C, or one by sets, may be in shares.
    _c_rows: slice
    # The arrays above that stand for the preparation's transforms, in the order of those.
    # Results that do not say were centred first and weighted then.
    _transforms: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self._transforms:
            names = [n for n in ("mean", "row_weights", "weights") if getattr(self, n) is not None]
            object.__setattr__(self, "_transforms", tuple(names))

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """Each of the input's coordinates at the chosen columns. Times are the input's numbers."""
        grid = self.description.column_grid
        return {name: grid.values_at(name, self.columns) for name in grid.coords}


def stations_at_chosen(result: Record) -> list[list[dict[str, Any]]]:
    """Return, for each chosen column, the listed stations that went there, nearest first."""
    return stations_at(result.stations, result.columns)


def names_at_chosen(result: Record) -> list[str]:
    """Return each chosen column's name, from the list of stations or the input, or else ""."""
    own = Stations(result.description.column_grid.points(result.columns))
    found = []
    for position, listed in enumerate(stations_at_chosen(result)):
        in_list = [name for each in listed for name in each["names"]]
        in_input = own.names(position)
        name = next(iter(in_list or in_input), "")
        is_substitute = in_list and in_input and name not in in_input and listed[0]["km"] > NO_MOVE
        found.append(f"{in_input[0]} for {name}" if is_substitute else name)
    return found


def title_at(result: Record, position: int) -> str:
    """Return the index and any names of the chosen column at `position`, for a message."""
    others = [
        each["names"][0] for each in stations_at_chosen(result)[position][1:] if each["names"]
    ]
    names = " and ".join(
        f"'{name}'" for name in [names_at_chosen(result)[position], *others] if name
    )
    return f"column {result.columns[position]}" + (f" ({names})" if names else "")


def kind_of(result: Record) -> str:
    """Return "cur" or "selection": the kind of result, as its file and summary call it."""
    return "cur" if hasattr(result, "U") else "selection"


def rows_in_c(result: Record) -> int:
    """How many rows the whole C has."""
    return result.summary_rows or result.shape[0] - len(result.dropped_rows)


def weights_of_kept_rows(result: Record) -> np.ndarray:
    weights = np.ones(result.shape[0]) if result.row_weights is None else result.row_weights
    return np.delete(weights, result.dropped_rows)


def reading_count(result: Record) -> int:
    """From how many readings of a row each variable is rebuilt."""
    return len(result.columns) * (len(result.observed) or 1)


def safe_unit(result: Record) -> float:
    """A size in physical units, of one variable. Errors over it can be squared without overflow."""
    return result.rms_error if result.rms_error > 0 else 1.0


def is_whole(result: Record) -> bool:
    """Whether this rank holds the whole result, and not just a block of its columns."""
    return len(result.labels) == result.shape[1]


def overfits(result: Record) -> bool:
    """Whether the result is a least-squares fit that does much worse on unseen rows."""
    seen = getattr(result, "column_error", result.relative_error)
    negligible = max(_NEGLIGIBLE_ERROR * result.error_curve[0], _ROUNDING)
    return not result.regularization and result.unseen_error > max(2 * seen, negligible)


def has_unseen_error(result: Record) -> bool:
    """Whether that is more than rounding, so that a percentage of it means something."""
    return result.unseen_error > _ROUNDING


def by_variable(result: R) -> dict[str, R]:
    """Split a result into one record per variable, by name. Each keeps the whole C."""
    description = result.description
    if not description.variables:
        return {description.variable: result}
    assert result.variable_column_errors is not None
    rows = description.row_grid.without(description.row_grid.dims[:1])
    dropped = result.dropped_rows
    arrays = {key: getattr(result, key) for key in _BY_VARIABLE}
    arrays = {
        key: each for key, each in arrays.items() if getattr(each, "ndim", 0) > _BY_VARIABLE[key]
    }
    r = len(result.columns)
    if is_sparse(result.coefficients) and result.coefficients.shape[0] > r:
        arrays["coefficients"] = [
            result.coefficients[part] for part in pieces(result.coefficients.shape[0], r)
        ]
    numbers = {key: getattr(result, key) for key in ONE_OR_BY_NAME}
    parts = {}
    for number, (name, attrs) in enumerate(description.variables.items()):
        own = description.variable_rows[number]
        fields: dict[str, Any] = {
            **{key: each[number] for key, each in arrays.items()},
            **{key: each[name] for key, each in numbers.items() if isinstance(each, dict)},
            **result.variable_errors[name],
            "index_errors": {key: each[name] for key, each in result.index_errors.items()},
            "residual_model": result.residual_model.get(name, {}),
            "column_errors": result.variable_column_errors[number],
            "row_weights": None if result.row_weights is None else result.row_weights[own],
            "dropped_rows": dropped[within(dropped, own)] - own.start,
            "shape": (rows.size, result.shape[1]),
            "description": replace(
                description, row_grid=rows, variable=name, attrs=attrs, variables={}
            ),
        }
        parts[name] = replace(result, **fields)
    return parts


def measured_for(result: R, part: R) -> list[R]:
    """Return the records of the variables whose readings are needed to rebuild `part`."""
    return [by_variable(result)[name] for name in result.observed] or [part]


def one_or_by_name(description: Description, values: list[Any]) -> Any:
    """Return the only value if there is one variable, or else a dict by the variables' names."""
    names = description.variables
    return dict(zip(names, values, strict=True)) if names else values[0]


def label_rows(result: Record, rows: Grid) -> RowLabels:
    """Return the periods and times of new rows, which anomalies and trends need."""
    if not result.seasons:
        return RowLabels()
    means = result.chosen_climatology
    known = True if means is None else ~np.isnan(means).all(axis=-1)
    return RowLabels(None, *Seasons(**result.seasons).label(rows, known))


def preparation_of(
    result: Record,
    labels: RowLabels | None = None,
    *,
    at_chosen: bool = False,
    row_weights: np.ndarray | None = None,
) -> Preparation:
    """Return the `Preparation` that treats rows of one variable as the matrix was treated.

    It covers this rank's columns or, with `at_chosen`, the chosen ones. The rows may be new, so
    only the `row_weights` given here apply. Without `labels` it leaves out the climatology and the
    trend, and so serves only for differences.
    """
    prefix = "chosen_" if at_chosen else ""
    left_out = () if labels else ("climatology", "trend")
    arrays = {
        name: row_weights if name == "row_weights" else getattr(result, prefix + name)
        for name in result._transforms
        if name not in left_out
    }
    return Preparation.restore(arrays, labels or RowLabels())
