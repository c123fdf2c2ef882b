"""How a table was read, for the user to check."""

from dataclasses import dataclass

_MOST_NAMED = 4


@dataclass(frozen=True)
class TableAccount:
    layout: str  # Such as "a field for each station".
    fields: dict[str, list[str]]  # For each role, such as "time", the first table's fields.
    lines: tuple[str, ...] = ()  # What became of a text file's lines above the data.

    def in_brief(self) -> str:
        parts = [f"{role} {_some_of(names)}" for role, names in self.fields.items() if names]
        return f"The table is read with {self.layout}: {'; '.join([*parts, *self.lines])}."

    def in_full(self) -> list[str]:
        parts = [f"{role}: {', '.join(names)}" for role, names in self.fields.items() if names]
        return [
            f"The table is read with {self.layout}.",
            *(f"  {p}" for p in (*parts, *self.lines)),
        ]


def _some_of(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(repr(name[:40]) for name in names[:_MOST_NAMED]) + more
