"""One script for each command. It calls the stages in order, and decides on retries."""

from typing import Any

from mpivcs.commands.cur import cur
from mpivcs.commands.evaluate import evaluate
from mpivcs.commands.partition import partition
from mpivcs.commands.select import select
from mpivcs.matrix.source import Source
from mpivcs.options.table import Options
from mpivcs.parallel.monitor import Monitor
from mpivcs.parallel.team import Team

_SCRIPTS = {"select": select, "cur": cur, "evaluate": evaluate, "partition": partition}


def run_command(team: Team, source: Source, options: Options, monitor: Monitor) -> Any:
    """Collective. The result of the command that these options were checked for."""
    return _SCRIPTS[options.command](team, source, options, monitor)
