"""Osinsky's rule, from "Close to optimal column approximations with a single SVD".

V holds the d leading right singular vectors, and E what lies beyond them. Take the column with
the least ‖Eⱼ‖² / ‖Vⱼ‖², eliminate it from both, and repeat. The error is then at most √(d + 1)
times the SVD's. Here E also holds each column's private energy, its leftover and noise, along a
direction of its own.

Each column j is stored as one row (Vⱼ, Eⱼ), and a pivot's own direction becomes one more
coordinate of E when it is eliminated.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mpivcs.linalg import adjoint, deflate, double, energies, epsilon
from mpivcs.parallel import search
from mpivcs.parallel.team import Team
from mpivcs.ranges import pieces
from mpivcs.runtime.threads import in_threads

# A batch takes this share of the pivots that are left. The last pivots matter most, so the
# shortlist is renewed ever more often towards the end.
_BATCH_SHARE = 1 / 3
# Smaller batches would cost more in messages than a fresh shortlist gains.
_SMALLEST_BATCH = 6
# Each pivot spoils the columns that resemble it, so a shortlist needs several for each.
_SHORTLIST_PER_PIVOT = 4
# A step on this many rows costs little more than NumPy's overhead.
_SMALLEST_SHORTLIST = 256
# Under a threshold, this many of the best columns of all are shortlisted, to compare pivots with.
_REFERENCE_COLUMNS = 64
# So few rows stay in the cache between their elimination and their scoring.
_ROWS_AT_ONCE = 256
# A column whose Vⱼ has shrunk to this many rounding errors depends on the pivots.
_DEPENDENT_ULPS = 1000
# No Eⱼ counts as less than this many rounding errors of the largest.
_RESIDUAL_ULPS = 8
# Within a batch, ‖Vⱼ‖² is found by subtraction. Below this fraction, half its digits are lost.
_DOWNDATING_LIMIT = 1e-8


class OsinskyElimination:
    """The state of the rule, which can take its pivots from one group of columns after another.

    Making one is collective.

    Args:
        team: The ranks that share the columns.
        leading: Vᵀ at this rank's columns, with one row for each.
        residual: Eᵀ likewise, in any orthonormal coordinates.
        private: Each column's energy along its own direction.
        index: The columns' global indices, ascending.
        in_batches: Whether to take several pivots at a time from a shortlist of the best columns.
            That is not quite the rule, but needs far fewer messages and sweeps over memory.
    """

    def __init__(
        self,
        team: Team,
        leading: np.ndarray,
        residual: np.ndarray,
        private: np.ndarray,
        index: np.ndarray,
        in_batches: bool,
    ) -> None:
        self._team = team
        self._index = index
        self._in_batches = in_batches
        self._d = d = leading.shape[1]
        self._taken = 0
        self._has_private = team.any(private.any())
        self._first_width = d + residual.shape[1]
        self._rows = np.zeros((len(index), self._width_after(d)), leading.dtype)
        self._rows[:, :d] = leading
        self._rows[:, d : self._first_width] = residual

        unit = epsilon(leading.dtype)
        norms = energies(leading, axis=1)
        errors = energies(residual, axis=1)
        self._floors = (_DEPENDENT_ULPS * unit) ** 2 * norms
        # Where E is rounding alone, this makes all errors alike, and so leaves the choice to V.
        least_error = (_RESIDUAL_ULPS * unit) ** 2 * team.max(float(errors.max(initial=0)))
        self._private = private + least_error + np.finfo(leading.dtype).tiny ** 0.5
        self._scores = _scores(_ratios(norms, errors + self._private, self._floors))

        # A row catches up with the batches of pivots only when its score is needed.
        self._batches: list[np.ndarray] = []
        self._batches_applied = np.zeros(len(index), int)

    def take(
        self, count: int, allowed: np.ndarray, threshold: float = 0.0, worker: int = 0
    ) -> list[int]:
        """Take further pivots and eliminate them. Collective.

        Args:
            count: How many to take. All calls together take at most d.
            allowed: A mask of this rank's columns that may be taken.
            threshold: Stop once the best allowed ‖Vⱼ‖² / ‖Eⱼ‖² is below this fraction of the best
                of all columns, as in threshold pivoting.
            worker: The rank that works on the shortlists.

        Returns:
            The pivots' global indices, the same on every rank. There are fewer than `count` if
            the threshold is missed, or if the allowed columns run out of rank.
        """
        pivots: list[int] = []
        while wanted := min(count - len(pivots), self._d - self._taken):
            self._catch_up(np.ones_like(allowed) if threshold else allowed)
            if self._in_batches:
                steps = max(int(_BATCH_SHARE * (self._d - self._taken)), _SMALLEST_BATCH)
                steps = min(steps, wanted)
                length = max(_SHORTLIST_PER_PIVOT * steps, _SMALLEST_SHORTLIST)
            else:
                steps = length = 1
            listed = self._best(allowed, length)
            if not len(listed):
                break
            references = listed[:0]
            if threshold:
                references = self._best(~allowed, min(length, _REFERENCE_COLUMNS))
            work = partial(_take_batch, self._shortlist(listed, references), steps, threshold)
            positions, pivot_rows = self._team.on_root(work, worker)
            if not positions:
                break
            self._record(listed[positions], pivot_rows)
            pivots += listed[positions].tolist()
        return pivots

    def _width_after(self, pivots: int) -> int:
        """How many coordinates of a row are in use after so many pivots."""
        return self._first_width + (pivots if self._has_private else 0)

    def _best(self, mask: np.ndarray, count: int) -> np.ndarray:
        """Collective. The ascending indices of up to `count` of these columns that score best."""
        scores, best = search.largest(self._team, self._scores[mask], self._index[mask], count)
        return np.sort(best[scores > 0])

    def _shortlist(self, listed: np.ndarray, references: np.ndarray) -> "_PivotShortlist":
        """Collective."""
        fetch = partial(search.fetch, self._team, index=self._index)
        wanted = np.concatenate([listed, references])
        rows = fetch(self._rows[:, : self._width_after(self._taken)], wanted=wanted)
        private, floors = fetch(np.column_stack([self._private, self._floors]), wanted=wanted).T
        return _PivotShortlist(rows[:, : self._d], rows[:, self._d :], private, floors, len(listed))

    def _record(self, pivots: np.ndarray, pivot_rows: np.ndarray) -> None:
        self._taken += len(pivots)
        self._batches.append(pivot_rows[:, : self._width_after(self._taken)])
        _, positions = search.locate(self._index, pivots)
        self._floors[positions] = np.inf

    def _catch_up(self, mask: np.ndarray) -> None:
        """Local. Eliminate all pivots so far from these rows, and score them again."""
        d = self._d
        width = self._width_after(self._taken)

        def update(positions: np.ndarray) -> None:
            rows = self._rows[positions, :width]
            for pivot_rows in self._batches[self._batches_applied[positions[0]] :]:
                multiples = rows[:, :d] @ adjoint(pivot_rows[:, :d])
                rows[:, : pivot_rows.shape[1]] -= multiples @ pivot_rows
            norms = energies(rows[:, :d], axis=1)
            errors = energies(rows[:, d:], axis=1) + self._private[positions]
            self._rows[positions, :width] = rows
            self._scores[positions] = _scores(_ratios(norms, errors, self._floors[positions]))

        is_behind = mask & (self._batches_applied < len(self._batches))
        for applied in np.unique(self._batches_applied[is_behind]):
            group = np.flatnonzero(is_behind & (self._batches_applied == applied))
            in_threads(update, [group[part] for part in pieces(len(group), _ROWS_AT_ONCE)])
        self._batches_applied[is_behind] = len(self._batches)


@dataclass(frozen=True, eq=False)
class _PivotShortlist:
    """The columns among which one rank takes a batch of pivots, with one row for each."""

    leading: np.ndarray
    residual: np.ndarray
    private: np.ndarray
    floors: np.ndarray  # A column whose ‖Vⱼ‖² is no larger depends on the pivots.
    allowed: int  # The first so many may be taken. The others only serve the threshold.


def _ratios(norms: np.ndarray, errors: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """‖Vⱼ‖² / ‖Eⱼ‖², or zero for a dependent column."""
    return np.where(norms > floors, norms, 0) / errors


def _scores(ratios: np.ndarray) -> np.ndarray:
    """In float32, ratios that differ only by rounding tie. The logarithm keeps them in range."""
    return np.log1p(ratios).astype(np.float32)


def _take_batch(
    shortlist: _PivotShortlist, steps: int, threshold: float
) -> tuple[list[int], np.ndarray]:
    """Local. Up to `steps` pivots, as positions in the shortlist, and their reduced rows (B, T).

    The rows of B are orthonormal, and eliminating the pivots takes vBᴴ·(B, T) from any row (v, e).
    The shortlist's own rows are not updated: only their norms are, which is much cheaper.
    """
    dtype = double(shortlist.leading.dtype)
    leading = shortlist.leading.astype(dtype)
    residual = shortlist.residual.astype(dtype)
    private = shortlist.private
    width = residual.shape[1]
    basis = np.zeros((steps, leading.shape[1]), dtype)  # B
    tails = np.zeros((steps, width + steps), dtype)  # T
    multiples = np.zeros((steps, len(leading)), dtype)  # vBᴴ, with a column for each row v.
    norms = energies(leading, axis=1)
    errors = energies(residual, axis=1) + private
    floors = np.maximum(shortlist.floors, _DOWNDATING_LIMIT * norms)

    pivots: list[int] = []
    for step in range(steps):
        ratios = _ratios(norms, np.maximum(errors, private), floors)
        scores = _scores(ratios[: shortlist.allowed])
        pivot = int(scores.argmax())
        if scores[pivot] <= 0 or ratios[pivot] < threshold * ratios.max():
            break
        pivots.append(pivot)
        floors[pivot] = np.inf

        direction = deflate(basis[:step].T, leading[pivot])
        length = np.linalg.norm(direction)
        basis[step] = direction / length
        tail = -multiples[:step, pivot] @ tails[:step]
        tail[:width] += residual[pivot]
        tail[width + step] = private[pivot] ** 0.5
        tail /= length
        tails[step] = tail

        # Each e becomes e − μt, so ‖e‖² gains |μ|²‖t‖² − 2·Re(μ̄·⟨e, t⟩).
        multiples[step] = multiple = leading @ basis[step].conj()
        overlaps = residual @ tail[:width].conj() - (tails[:step] @ tail.conj()) @ multiples[:step]
        squares = np.abs(multiple) ** 2
        errors += squares * np.vdot(tail, tail).real - 2 * (multiple.conj() * overlaps).real
        norms -= squares
    return pivots, np.hstack([basis, tails])[: len(pivots)].astype(shortlist.leading.dtype)
