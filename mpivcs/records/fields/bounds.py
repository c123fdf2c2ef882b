"""The option `bounds`, within which rebuilt fields are kept."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option, suggestion
from mpivcs.records.selection.record import Record, by_variable

Bounds = tuple[float, float]  # Infinite where there is none.


def parse_bounds(texts: list[str] | None) -> Any:
    """Turn the texts of `--bounds`, LOW:HIGH or NAME=LOW:HIGH, into the keyword `bounds`."""
    if not texts:
        return None
    found = {}
    for text in texts:
        name, _, pair = text.rpartition("=")
        try:
            low, high = (float(end) if end.strip() else None for end in pair.split(":"))
        except ValueError:
            raise InputError(
                f"--bounds takes LOW:HIGH, such as 0:100, or 0: for no upper bound, not '{text}'."
            ) from None
        if name in found or (len(texts) > 1 and not name):
            raise InputError("Give --bounds once, or once for each variable as NAME=LOW:HIGH.")
        found[name] = low, high
    return found.get("", found)  # A pair without a name is the only one, and holds for all.


def bounds_by_variable(result: Record, given: Any) -> dict[str, Bounds]:
    """Check `bounds`, and return (low, high) by variable's name. A lone pair holds for all."""
    if given is None:
        return {}
    names = list(by_variable(result))
    if result.coefficients.dtype.kind == "c":
        raise InputError(f"Complex values have no order. Leave out {option('bounds')}.")
    pairs = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    pairs = {each: pairs[name] for name in pairs for each in result.description.variables_in(name)}
    if unknown := [name for name in pairs if name not in names]:
        name = unknown[0]
        raise InputError(
            f"{option('bounds')} names '{name}', which the result lacks."
            f"{suggestion(str(name), names)} It has: {', '.join(names) or 'no named variable'}."
        )
    return {name: _checked(pair) for name, pair in pairs.items()}


def _checked(pair: Any) -> Bounds:
    is_pair = hasattr(pair, "__getitem__") and np.shape(pair) == (2,)
    if not (is_pair and all(end is None or isinstance(end, numbers.Real) for end in pair)):
        raise InputError(f"bounds takes a pair of numbers, such as (0, None), not {pair!r}.")
    low = -math.inf if pair[0] is None else float(pair[0])
    high = math.inf if pair[1] is None else float(pair[1])
    if not (low < math.inf and high > -math.inf):
        raise InputError(f"{option('bounds')} takes finite numbers, not {low:g}, {high:g}.")
    if low > high:
        raise InputError(f"{option('bounds')} needs the lower bound first, not {low:g}, {high:g}.")
    return low, high
