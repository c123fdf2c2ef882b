"""From stored values to the ones that the writer meant, by the CF conventions."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpivcs.errors import InputError
from mpivcs.io.stores.base import Variable, default_fill

PACKING_ATTRIBUTES = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")

_BLOCK = 1 << 16  # Values decoded at a time, so that they stay in the processor's cache.
_ROUNDINGS_PER_STEP = 8  # float32 is used only if this many times finer than the packing step.


@dataclass(frozen=True)
class Decoding:
    """How stored values become real ones: value = stored · scale + offset.

    The value is NaN if the stored one is in `gaps`, or outside [low, high].
    """

    stored: np.dtype  # With the sign that `_Unsigned` gives it.
    dtype: np.dtype
    gaps: tuple[Any, ...] = ()
    low: Any = None
    high: Any = None
    scale: Any = 1
    offset: Any = 0
    doubts: tuple[str, ...] = ()  # Warnings. The caller gives each once, not for every file.

    @property
    def is_packed(self) -> bool:
        return bool(self.scale != 1 or self.offset != 0)

    @property
    def is_cast(self) -> bool:
        """Whether decoding is only a change of type, with no unpacking and no gaps to mark."""
        return not (self.gaps or self.is_packed) and self.low is None and self.high is None

    def apply(self, raw: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Decode the contiguous `raw` into `out`, or else in place if the types allow.

        Returns the decoded array. `out` must have the same order in memory as `raw`.
        """
        raw = raw.view(self.stored)
        if out is None and self.is_cast and raw.dtype == self.dtype:
            return raw
        if out is None and raw.itemsize == self.dtype.itemsize:
            out = raw.view(self.dtype)
        out = np.empty_like(raw, self.dtype) if out is None else out
        source, target = raw.ravel("K"), out.ravel("K")
        with np.errstate(over="ignore", invalid="ignore"):  # Fill values may overflow.
            for start in range(0, raw.size, _BLOCK):
                self._decode(source[start : start + _BLOCK], target[start : start + _BLOCK])
        return out

    def _decode(self, raw: np.ndarray, out: np.ndarray) -> None:
        is_in_place = raw.dtype == out.dtype and np.may_share_memory(raw, out)
        raw = raw.astype(raw.dtype.newbyteorder("="), copy=False)
        missing = self.missing(raw)
        if self.is_packed:
            dtype = np.result_type(self.dtype, self.scale)
            is_direct = dtype == out.dtype and not np.may_share_memory(raw, out)
            values = out if is_direct else np.empty(raw.shape, dtype)
            values[...] = raw
            values *= self.scale
            values += self.offset
            if not is_direct:
                out[...] = values
        elif not is_in_place:
            # NumPy does not see that a cast within one buffer overwrites its own input.
            out[...] = raw.astype(out.dtype) if np.may_share_memory(raw, out) else raw
        if missing is not None and missing.any():
            np.putmask(out, missing, np.nan)

    def missing(self, raw: np.ndarray) -> np.ndarray | None:
        """A mask of the stored values that are gaps or invalid; None if none can be."""
        masks = [raw == gap for gap in self.gaps]
        masks += [] if self.low is None else [raw < self.low]
        masks += [] if self.high is None else [raw > self.high]
        for mask in masks[1:]:
            masks[0] |= mask
        return masks[0] if masks else None


def working_dtype(stored: np.dtype) -> np.dtype:
    """The narrowest of the four types that BLAS has which can hold values of type `stored`."""
    if stored.kind == "c":
        return np.dtype(np.complex64 if stored.itemsize <= 8 else np.complex128)
    is_narrow = stored.itemsize <= (4 if stored.kind == "f" else 2)
    return np.dtype(np.float32 if is_narrow else np.float64)


def plan_decoding(variable: Variable, label: str) -> Decoding:
    """How to decode a variable, from its attributes. `label` names its file in messages."""
    return _CfRules(variable, label).plan()


class _CfRules:
    """Interprets the packing, gap and range attributes of one variable."""

    def __init__(self, variable: Variable, label: str) -> None:
        self.variable, self.attrs = variable, variable.attrs
        self.subject = f"'{variable.name}' in {label}"
        self.stored = _with_declared_sign(variable.dtype, self.attrs.get("_Unsigned"))
        self.is_integer = self.stored.kind in "iu"
        self.doubts: list[str] = []

    def plan(self) -> Decoding:
        if self.stored.kind == "b":
            return Decoding(self.stored, working_dtype(self.stored))
        scale, offset = self._factor("scale_factor", 1), self._factor("add_offset", 0)
        dtype = self._dtype(float(scale), float(offset))
        # As in netCDF4-python, float32 factors on narrow values mean float32 arithmetic.
        precision = np.result_type(np.finfo(dtype).dtype, scale, offset).type
        gaps, (low, high) = self._gaps(), self._valid_range(float(scale), float(offset))
        scale, offset = precision(scale), precision(offset)
        return Decoding(self.stored, dtype, gaps, low, high, scale, offset, tuple(self.doubts))

    def _numbers(self, name: str) -> np.ndarray:
        """An attribute's numbers, even if they are written as text; none if it has none."""
        values = np.ravel(self.attrs.get(name, ()))
        if values.dtype.kind in "iufc":
            return values
        try:
            return np.array(" ".join(map(str, values)).replace(",", " ").split(), np.float64)
        except ValueError:
            self._doubt(f"its {name} {self.attrs[name]!r} is not a number, so it is ignored")
            return np.empty(0)

    def _factor(self, name: str, neutral: int) -> Any:
        """The value of `scale_factor` or `add_offset`, or `neutral` if it is absent."""
        if name not in self.attrs:
            return np.float32(neutral)
        values = self._numbers(name)
        if len(values) != 1 or values.dtype.kind == "c" or not np.isfinite(values[0]):
            raise InputError(
                f"{self.subject} has the {name} {self.attrs[name]}, which is not one finite "
                "number, so it cannot be unpacked. Correct the attribute with ncatted."
            )
        return values[0]

    def _dtype(self, scale: float, offset: float) -> np.dtype:
        """The type of the decoded values: float64 where float32 would blur the packing steps."""
        dtype = working_dtype(self.stored)
        if dtype != np.float32 or not self.is_integer:
            return dtype
        largest = max(map(abs, self._unpacked_limits(scale, offset)))
        limits = np.finfo(np.float32)
        if not (largest < float(limits.max) and abs(scale) > float(limits.tiny)):
            return np.dtype(np.float64)
        is_enough = float(np.spacing(np.float32(largest))) * _ROUNDINGS_PER_STEP <= abs(scale)
        return dtype if is_enough else np.dtype(np.float64)

    def _unpacked_limits(self, scale: float, offset: float) -> list[float]:
        limits = np.iinfo(self.stored)
        return sorted([limits.min * scale + offset, limits.max * scale + offset])

    def _gaps(self) -> tuple[Any, ...]:
        """The stored values that mark a gap."""
        fills, others = self._markers("_FillValue"), self._markers("missing_value")
        if not fills and self.variable.has_default_fill and self.stored == self.variable.dtype:
            fills = [fill] if (fill := default_fill(self.stored)) is not None else []
        if self.variable.own_fill is not None:
            others.append(self._as_stored(self.variable.own_fill))
        return tuple(dict.fromkeys(gap for gap in fills + others if not np.isnan(gap)))

    def _markers(self, name: str) -> list[Any]:
        markers = []
        for value in self._numbers(name):
            if (stored := self._as_stored(value)) is not None:
                markers.append(stored)
            elif not np.isnan(value):
                self._doubt(
                    f"its {name} {value} cannot be held by its type {self.stored.name}, so no "
                    "value is taken as missing for it; correct the attribute if there are gaps"
                )
        return markers

    def _as_stored(self, value: Any) -> Any:
        """An attribute's number in the stored type, rounded if a float; None if it cannot fit."""
        if not self.is_integer:
            with np.errstate(over="ignore"):
                stored = self.stored.type(value if self.stored.kind == "c" else value.real)
            return stored if np.isinf(stored) == np.isinf(value) else None
        if not np.isfinite(value) or value != int(value.real):
            return None
        for dtype in self.stored, self.variable.dtype:  # With `_Unsigned`, -6 may mean 65530.
            if np.iinfo(dtype).min <= int(value.real) <= np.iinfo(dtype).max:
                return np.array(int(value.real), dtype).view(self.stored)[()]
        return None

    def _valid_range(self, scale: float, offset: float) -> tuple[Any, Any]:
        """The least and the greatest valid stored value; None for an end without a limit."""
        given: list[Any] = list(self._numbers("valid_range"))
        if len(given) != 2:
            given = [next(iter(self._numbers(name)), None) for name in ("valid_min", "valid_max")]
        given = [None if end is None or not np.isfinite(end) else end for end in given]
        if self.stored.kind == "c" or all(end is None for end in given):
            return None, None
        if self._is_unpacked(given, scale, offset):
            low, high = self._packed_range(given, scale, offset)
        else:
            low, high = map(self._as_bound, given)
        if low is not None and high is not None and low > high:
            raise InputError(
                f"{self.subject} has the valid range {given[0]} to {given[1]}, which no value is "
                "in. Correct the range or, if the values are unsigned, set _Unsigned to 'true'."
            )
        return low, high

    def _as_bound(self, end: Any) -> Any:
        stored = None if end is None else self._as_stored(end)
        return end if stored is None else stored

    def _is_unpacked(self, given: list[Any], scale: float, offset: float) -> bool:
        """Whether the valid range is in unpacked units, as many write it although CF does not."""
        ends = [end for end in given if end is not None]
        is_packed = self.is_integer and (scale, offset) != (1, 0) and scale != 0
        if not is_packed or all(end.dtype.kind != "f" for end in ends):
            return False
        if any(self._as_stored(end) is None for end in ends):
            return True
        (low, high), (least, most) = given, self._unpacked_limits(scale, offset)
        if (low is not None and low > most) or (high is not None and high < least):
            return False
        self._doubt(
            "it is packed, but its valid range (valid_range, valid_min, valid_max) is given in "
            "floating point, so that is taken to be in unpacked units"
        )
        return True

    def _packed_range(self, given: list[Any], scale: float, offset: float) -> tuple[Any, Any]:
        """Convert a valid range from unpacked units to stored ones.

        It is widened by half a step, since a value at its very end was rounded when it was packed.
        """
        ends = [None if end is None else (float(end) - offset) / scale for end in given]
        low, high = ends[:: int(math.copysign(1, scale))]
        return (
            None if low is None else np.float64(low - 0.5),
            None if high is None else np.float64(high + 0.5),
        )

    def _doubt(self, text: str) -> None:
        self.doubts.append(f"Variable '{self.variable.name}': {text}.")


def _with_declared_sign(dtype: np.dtype, unsigned: Any) -> np.dtype:
    kind = {"true": "u", "false": "i"}.get(str(unsigned).strip().lower())
    if kind is None or dtype.kind not in "iu":
        return dtype
    return np.dtype(f"{dtype.str[0]}{kind}{dtype.itemsize}")
