"""The form in which `table.py` declares an option."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from mpivcs.options import values

SELECT, CUR, EVALUATE, PARTITION = COMMANDS = "select", "cur", "evaluate", "partition"


@dataclass(frozen=True, kw_only=True)
class Option:
    """All that the package must know of an option, apart from what it does.

    Attributes:
        commands: Those that take it.
        default: Its value if it is left out, or is None.
        check: One of `values`. It refuses a bad value, and brings a good one into one form.
        choices: The words that it can be. Without a `check`, they are the check.
        implies: The values that other options get if this one is on. A switch is turned on, and
            any other gets its value only if it was left out.
        by_preset: Whether the preset's field of the same name is its value, if it is left out.
        help: For the docstring of a function.
        flag_help: For the command's `--help`, under the heading of its `group`.
        flags: If it is not simply the name, as in `--max-error`.
        parsing: What argparse needs besides, such as `metavar`. A switch needs nothing.
        from_text: Turns what argparse has found into what a Python caller would pass.
        as_json: For a result's `options` and a checkpoint's identity, if the value is no JSON.
        affects: Only an option that affects the "numbers" is part of a checkpoint's identity. A
            result records those, and those that affect its "form", but none of the "machine".
        names_files: Whether its text may name a file, which the output must then not replace.
        hint: For a caller who gives it to a function that does not take it.
        for_snapshots: If `Snapshots` cannot take it, what to do instead.
        differs: For some commands, the attributes that have another value there.
    """

    commands: tuple[str, ...] = COMMANDS
    default: Any = None
    check: Callable[[str, Any], Any] | None = None
    choices: Sequence[str] = ()
    implies: Mapping[str, Any] = field(default_factory=dict)
    by_preset: bool = False
    help: str
    flag_help: str
    group: str = "problem"
    flags: tuple[str, ...] = ()
    parsing: Mapping[str, Any] = field(default_factory=dict)
    from_text: Callable[[Any], Any] | None = None
    as_json: Callable[[Any], Any] | None = None
    affects: Literal["numbers", "form", "machine"] = "numbers"
    names_files: bool = False
    hint: str = ""
    for_snapshots: str = ""
    differs: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def for_command(self, command: str) -> "Option":
        return replace(self, **self.differs.get(command, {}))

    def checked(self, name: str, value: Any) -> Any:
        """The value in its one form, or the default for None.

        Raises:
            InputError: If the option cannot have this value.
        """
        if value is None:
            return self.default
        return self.check(name, value) if self.check else values.one_of(name, value, self.choices)


def declare(**attributes: Any) -> Any:
    """A field of `Options`, with these attributes of an `Option`."""
    return field(metadata={"option": Option(**attributes)})
