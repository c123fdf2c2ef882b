"""`mpivcs inspect`: what an input holds and what a job on it needs, or what a result says."""

import argparse
import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from mpivcs import names
from mpivcs.cli.arguments import (
    add_flag,
    add_headed_group,
    add_matrix_options,
    keywords_of,
    open_input,
    query_of,
)
from mpivcs.errors import InputError
from mpivcs.options.table import taken_by
from mpivcs.runtime.resources import format_size

if TYPE_CHECKING:
    from mpivcs.matrix.source import Source
    from mpivcs.parallel.team import Team

_EXAMPLES = """\
examples:
  mpivcs inspect t2m.nc
  mpivcs inspect 'era5_20*.nc' --var t2m -r 500
  mpivcs inspect sensors.nc --json"""

_RANK_COUNTS = (1, 4, 16, 64, 256, 1024)
_DEFAULT_R = 100


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "inspect",
        help="describe an input or a result",
        description="List an input's variables, its shape as a matrix and the memory that a job "
        "needs;\nor summarise a result.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("inputs", metavar="FILE", nargs="+", help="a result, or input files or a quoted pattern")
    add("-r", type=int, default=_DEFAULT_R, help=f"columns to size a job for ({_DEFAULT_R})")
    add("--preset", choices=names.PRESETS, help="the preset to size a job for (balanced)")
    add("--goal", choices=names.GOALS, help="the goal to size a job for (approximate)")
    for name in "neighbours", "sparse":
        add_flag(parser, name, taken_by("select")[name], "as for select, to size that job")
    add("--json", action="store_true", help="print JSON")
    add_matrix_options(parser)
    add_headed_group(parser, "select", "preparation")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace, team: "Team") -> None:
    report = team.on_root(lambda: _report(arguments))
    if team.is_root:
        print(report)


def _report(arguments: argparse.Namespace) -> str:
    from mpivcs.io.inputs import describe_file
    from mpivcs.io.inputs.opening import find_files
    from mpivcs.records.partition import summary as partition_summary
    from mpivcs.records.selection import summary
    from mpivcs.records.selection.storage import is_result
    from mpivcs.results.selection import Selection, load

    files = find_files(arguments.inputs)
    if len(files) == 1 and not arguments.var and is_result(files[0]):
        result = load(files[0])
        module = summary if isinstance(result, Selection) else partition_summary
        if arguments.json:
            return json.dumps(module.summary_json(result))
        return module.summary_text(result, files[0])
    facts = describe_file(files[0], query_of(arguments)) | {"files": len(files)}
    try:
        source = open_input(arguments)
    except InputError as error:
        given = "var", "rows", "sel", "stack", "split", "time", "station", "header", "resample"
        if any(getattr(arguments, name) for name in given):
            raise
        facts["problem"] = str(error)  # The list of variables is then all the more useful.
    else:
        facts["matrix"] = _size_up(source, arguments)
        if source.account:
            facts["table"] = source.account.in_full()
    return json.dumps(facts) if arguments.json else "\n".join(_as_lines(facts))


def _size_up(source: "Source", arguments: argparse.Namespace) -> dict[str, Any]:
    from mpivcs.grid.subsets import extent_of
    from mpivcs.grid.written_dates import as_dates
    from mpivcs.options.checks import check_options
    from mpivcs.options.plan import Plan
    from mpivcs.parallel.team import Team
    from mpivcs.run.memory import demand

    plan = Plan(check_options("select", keywords_of(arguments)), source.shape)
    if source.is_sparse:
        plan = plan.with_neighbours(None)
    m, n = source.shape
    may_exceed_rows = m and (plan.options.predicts or plan.is_by_sets)
    description, r = source.description, min(arguments.r, n if may_exceed_rows else min(m, n))
    needs = {ranks: demand(source, plan, r, Team(), ranks) for ranks in _RANK_COUNTS if r}
    return {
        "variable": description.variable,
        "shape": source.shape,
        "dtype": source.dtype.name,
        "rows": description.row_grid.dims,
        "columns": description.column_grid.dims,
        "extents": {
            name: extent_of(as_dates(name, coordinate) or coordinate)
            for grid in (description.row_grid, description.column_grid)
            for name, coordinate in grid.coords.items()
            if name != "variable" and "grid_mapping_name" not in coordinate.attrs
        },
        "r": r,
        "neighbours": names.ALL_NEIGHBOURS if plan.neighbours is None else plan.neighbours,
        "memory_per_rank": [
            {"ranks": ranks, "streamed": need.least, "resident": need.resident}
            for ranks, need in needs.items()
            if ranks == 1 or need.resident < 0.8 * needs[ranks // 4].resident
        ],
    }


def _as_lines(facts: dict[str, Any]) -> Iterator[str]:
    others = f", the first of {facts['files']} files" if facts["files"] > 1 else ""
    yield f"{facts['path']}: {facts['format']}, {format_size(facts['bytes'])}{others}\n"
    heading = ("variable", "role", "type", "dimensions", "as a matrix", "chunks", "units")
    yield from _table([heading, *map(_variable_row, facts["variables"])])
    yield ""
    if "matrix" not in facts:
        yield facts["problem"]
        return
    if "table" in facts:
        yield from map(_printable, [*facts["table"], ""])
    matrix = facts["matrix"]
    m, n = matrix["shape"]
    yield (
        f"{matrix['variable'] or 'The array'} is a {matrix['dtype']} matrix of {m} rows "
        f"({', '.join(matrix['rows'])}) by {n} columns ({', '.join(matrix['columns'])})."
    )
    yield from _table(list(matrix["extents"].items()))
    how = f" by sets, with {matrix['neighbours']} neighbours each"
    how = "" if matrix["neighbours"] == names.ALL_NEIGHBOURS else how
    yield f"\nMemory for each rank, to choose {matrix['r']} columns{how}:\n"
    sizes = [
        (str(row["ranks"]), format_size(row["streamed"]), format_size(row["resident"]))
        for row in matrix["memory_per_rank"]
    ]
    yield from _table([("ranks", "at least", "to hold the data"), *sizes])


def _variable_row(variable: dict[str, Any]) -> tuple[str, ...]:
    dims = zip(variable["dims"], variable["shape"], strict=True)
    chunks = " x ".join(map(str, variable["chunks"] or ()))
    return (
        variable["name"],
        variable["role"],
        variable["dtype"],
        ", ".join(f"{name}: {length}" for name, length in dims),
        " x ".join(map(str, variable.get("matrix_shape") or ())),
        " ".join(filter(None, (chunks, variable["compression"]))),
        str(variable["units"] or ""),
    )


def _table(rows: list[tuple[str, ...]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        line = "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        yield "  " + _printable(line.rstrip())


def _printable(line: str) -> str:
    return "".join(c if c.isprintable() else "?" for c in line)
