"""Osinsky's rule, from "Close to optimal column approximations with a single SVD".

V holds the d leading right singular vectors, and E what lies beyond them. Take the column with
the least ‖Eⱼ‖² / ‖Vⱼ‖², eliminate it from both, and repeat. The error is then at most √(d + 1)
times the SVD's. Here E also holds each column's private energy, along a direction of its own.
"""

from functools import partial

import numpy as np

from mpivcs.linalg import adjoint, deflate, double, energies, epsilon
from mpivcs.parallel import search
from mpivcs.parallel.team import Team

_STEPS_PER_BATCH = 1 / 3  # Of those that are left: the last ones matter most.
_SHORTLIST_PER_STEP, _SMALLEST_SHORTLIST = 4, 256


def osinsky_pivots(
    team: Team,
    leading: np.ndarray,
    beyond: np.ndarray,
    private: np.ndarray,
    index: np.ndarray,
    in_batches: bool,
) -> list[int]:
    """Collective. Up to d global indices, from this rank's part of Vᵀ and of Eᵀ.

    `in_batches`, rank 0 makes several steps at a time among the columns that look best. That is
    not quite the rule, but takes far fewer messages and sweeps over memory.
    """
    (count, d), width = leading.shape, beyond.shape[1]
    has_private = team.any(private.any())
    # Each pivot's own direction becomes one more coordinate of E.
    rows = np.zeros((count, d + width + d * has_private), leading.dtype)
    rows[:, :d], rows[:, d : d + width] = leading, beyond
    unit = epsilon(rows.dtype)
    floors = (1000 * unit) ** 2 * energies(leading, axis=1)
    # Where E is rounding alone, this leaves the choice to V.
    private = private + (8 * unit) ** 2 * team.max(float(energies(beyond, axis=1).max(initial=0)))
    private += np.finfo(rows.dtype).tiny ** 0.5
    pivots: list[int] = []
    while left := d - len(pivots):
        live = rows[:, : d + width + len(pivots) * has_private]
        scores = _scores(energies(live[:, :d], 1), energies(live[:, d:], 1) + private, floors)
        steps = max(int(_STEPS_PER_BATCH * left), min(left, 6)) if in_batches else 1
        size = max(_SHORTLIST_PER_STEP * steps, _SMALLEST_SHORTLIST) if in_batches else 1
        top, listed = search.largest(team, scores, index, size)
        if not len(listed := np.sort(listed[top > 0])):
            break
        about = search.fetch(team, np.column_stack([private, floors]), index, listed).T
        shortlist = search.fetch(team, live, index, listed)
        work = partial(_steps, shortlist, d, about[0], about[1], steps)
        picks, to_multiples, eliminated = team.on_root(work)
        if not picks:
            break
        multiples = live[:, :d] @ to_multiples.astype(rows.dtype)
        reach = live.shape[1] + len(picks) * has_private
        rows[:, :reach] -= multiples @ eliminated[:, :reach].astype(rows.dtype)
        floors[search.locate(index, listed[picks])[1]] = np.inf
        pivots += listed[picks].tolist()
    return pivots


def _scores(leading: np.ndarray, beyond: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Logarithms, so that float32 holds any. It makes those tie that differ only by rounding."""
    ratios = np.where(leading > floors, leading, 0) / beyond
    return np.log1p(ratios).astype(np.float32)


def _steps(
    shortlist: np.ndarray, d: int, private: np.ndarray, floors: np.ndarray, count: int
) -> tuple[list[int], np.ndarray, np.ndarray]:
    """Local. The pivots' positions, and X and R such that any row (v, e) loses v·X·R."""
    shortlist = shortlist.astype(double(shortlist.dtype))
    leading, beyond = shortlist[:, :d], np.pad(shortlist[:, d:], ((0, 0), (0, count)))
    basis = np.zeros((count, d), shortlist.dtype)  # Of the pivots' parts in V.
    along = np.zeros((count, len(leading)), shortlist.dtype)
    tails = np.zeros((count, beyond.shape[1]), shortlist.dtype)  # What E loses along each.
    norms, errors = energies(leading, axis=1), energies(beyond, axis=1) + private
    floors, picks = np.maximum(floors, 1e-8 * norms), []
    for step in range(count):
        scores = _scores(norms, np.maximum(errors, private), floors)
        if scores[best := int(scores.argmax())] <= 0:
            break
        picks.append(best)
        direction = deflate(basis[:step].T, leading[best])
        length = np.linalg.norm(direction)
        tail = beyond[best] - along[:step, best] @ tails[:step]
        tail[step - count] = private[best] ** 0.5
        basis[step], tails[step] = direction / length, tail / length
        along[step] = leading @ basis[step].conj()
        overlaps = beyond @ tails[step].conj() - (tails[:step] @ tails[step].conj()) @ along[:step]
        squares = np.abs(along[step]) ** 2
        errors += squares * np.vdot(tails[step], tails[step]).real
        errors -= 2 * (along[step].conj() * overlaps).real
        norms -= squares
        floors[best] = np.inf
    done = slice(len(picks))
    return picks, adjoint(basis[done]), np.hstack([basis[done], tails[done]])
