"""Quality flags beside a variable: which it has, and which values a condition on one rejects."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpivcs.errors import InputError, option
from mpivcs.grid.meanings import is_flag, names_flag, names_flag_of
from mpivcs.grid.subsets import listed_values, sel_option
from mpivcs.io.boxes import Box, shape_of
from mpivcs.io.inputs.decoding import Decoding, plan_decoding
from mpivcs.io.inputs.variables import referenced
from mpivcs.io.stores.base import Store, StoredArray, Variable

_GOOD = re.compile(r"good|best|excellent|acceptable|nominal|pass|(^|_)(ok|valid)", re.IGNORECASE)
_NOT_GOOD = re.compile(r"bad|unacc|(^|_)not?_", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class FlagCondition:
    """The values of a flag at which the variable `subject` counts. It can be pickled."""

    subject: str
    flag: Variable  # Without its attributes, which may need the open file.
    decoding: Decoding | None  # None if the flags are characters, as Argo's are.
    ranges: tuple[tuple[float, float], ...]

    def accepts(self, stored: np.ndarray) -> np.ndarray:
        if self.decoding:
            codes = self.decoding.apply(stored)
        else:
            texts = stored.astype("S")
            codes = np.where(np.char.isdigit(texts), texts, b"nan").astype(float)
        return np.any([(codes >= low) & (codes <= high) for low, high in self.ranges], axis=0)


class Rejections(StoredArray):
    """True wherever a value of the variable fails one of the conditions."""

    def __init__(self, store: Store, variable: Variable, conditions: Sequence[FlagCondition]):
        super().__init__(replace(variable, dtype=np.dtype(bool)))
        self._dims = variable.dims
        self._flags = [(each, store.array(each.flag)) for each in conditions]

    def read_box(self, box: Box) -> np.ndarray:
        edges, rejected = dict(zip(self._dims, box, strict=True)), np.zeros(shape_of(box), bool)
        for condition, array in self._flags:
            dims = condition.flag.dims
            accepted = condition.accepts(array.read_box(tuple(edges[dim] for dim in dims)))
            accepted = accepted.transpose([dims.index(dim) for dim in self._dims if dim in dims])
            rejected |= ~accepted[tuple(slice(None) if d in dims else None for d in self._dims)]
        return rejected


def flag_condition(
    store: Store, variable: Variable, name: str, wanted: Any, together: Sequence[Variable]
) -> FlagCondition | None:
    """Return a condition of `sel` as one on a flag of `variable`; None if it has no such flag.

    Of variables that are read `together`, none takes a flag that belongs only to others.
    """
    flag = store.near(variable, name)
    if flag is None or not _lies_on(flag, variable):
        return None
    owners = [each.name for each in (variable, *together) if _belongs_to(store, flag, each)]
    if owners and variable.name not in owners:
        return None
    if not (owners or is_flag(flag.base_name, flag.attrs) or flag.dtype.kind in "biu"):
        return None
    flag = store.verified(flag)[0]
    decoding = plan_decoding(flag, store.label) if flag.is_numeric else None
    return FlagCondition(variable.name, replace(flag, attrs={}), decoding, _ranges(flag, wanted))


def doubts_of_flags(store: Store, variable: Variable, named: Sequence[str]) -> list[str]:
    """Return a warning if the variable is a flag, or has flags of which `sel` has `named` none."""
    if is_flag(variable.base_name, variable.attrs):
        return [
            f"'{variable.name}' holds flags, which are codes and no amounts, but it is taken as "
            f"data. Name only the measured variables in {option('var')}. To apply the flags to "
            f"those, give {_cure(variable)}."
        ]
    flags = _flags_of(store, variable)
    if not flags or any(flag.base_name in named or flag.name in named for flag in flags):
        return []
    listed = " and ".join(f"'{flag.base_name}'" for flag in flags)
    return [
        f"The quality flags in {listed} are not applied, so bad values of '{variable.name}' count "
        f"like good ones. To make them gaps, name the flags to keep, as {_cure(flags[0])}, "
        f"with {option('missing', 'estimate')}."
    ]


def _flags_of(store: Store, variable: Variable) -> list[Variable]:
    """Those that belong to it, or else those on its grid that belong to no other variable."""
    siblings = store.siblings(variable)
    near = {v.name: v for v in (*referenced(store, variable, "ancillary_variables"), *siblings)}
    flags = [v for v in near.values() if _lies_on(v, variable) and is_flag(v.base_name, v.attrs)]
    if own := [flag for flag in flags if _belongs_to(store, flag, variable)]:
        return own
    return [
        flag
        for flag in flags
        if names_flag(flag.base_name)
        and (len(flag.dims) == len(variable.dims) or "flag_meanings" in flag.attrs)
        and not any(_belongs_to(store, flag, v) for v in siblings)
    ]


def _lies_on(flag: Variable, variable: Variable) -> bool:
    lengths = dict(zip(variable.dims, variable.shape, strict=True))
    fits = all(lengths.get(dim) == n for dim, n in zip(flag.dims, flag.shape, strict=True))
    return fits and bool(flag.dims) and flag.name != variable.name and flag.dtype.kind in "biufSUO"


def _belongs_to(store: Store, flag: Variable, variable: Variable) -> bool:
    """By CF's attribute, or by a name such as TEMP_QC or qc_temp."""
    if names_flag_of(flag.base_name, variable.base_name):
        return True
    return any(v.name == flag.name for v in referenced(store, variable, "ancillary_variables"))


def _meanings(flag: Variable) -> dict[str, float]:
    """The value for each of CF's `flag_meanings`. Flags that are bits have none."""
    words = str(flag.attrs.get("flag_meanings", "")).split()
    values = re.findall(r"-?\d+\.?\d*", str(np.ravel(flag.attrs.get("flag_values", [])).tolist()))
    is_usable = len(words) == len(values) and "flag_masks" not in flag.attrs
    return dict(zip(words, map(float, values), strict=True)) if is_usable else {}


def _ranges(flag: Variable, wanted: Any) -> tuple[tuple[float, float], ...]:
    meanings = _meanings(flag)
    known = ", ".join(f"{value:g} ({word})" for word, value in meanings.items())
    cure = f"Its values are {known}." if known else "Give the numbers of the flags to keep."

    def code(given: Any) -> float:
        try:
            return meanings[given] if given in meanings else float(given)
        except (TypeError, ValueError):
            raise InputError(
                f"{option('sel')}: '{flag.name}' has no flag '{given}'. {cure}"
            ) from None

    if isinstance(wanted, dict):
        low = -np.inf if wanted["low"] is None else code(wanted["low"])
        high = np.inf if wanted["high"] is None else code(wanted["high"])
        ranges = [(min(low, high), max(low, high))]
    else:
        ranges = [(code(v), code(v)) for v in listed_values(wanted)]
    is_met = any(low <= value <= high for low, high in ranges for value in meanings.values())
    if not ranges or (meanings and not is_met):
        raise InputError(f"{option('sel')}: no flag of '{flag.name}' meets the condition. {cure}")
    return tuple(ranges)


def _cure(flag: Variable) -> str:
    """The condition that keeps the good values, as far as the flag says which those are."""
    good = [
        f"{value:g}"
        for word, value in _meanings(flag).items()
        if _GOOD.search(word) and not _NOT_GOOD.search(word)
    ]
    text = ",".join(good) or ("0" if "flag_masks" in flag.attrs else "LOW:HIGH")
    return sel_option(flag.base_name, text, is_number=text.isdigit())
