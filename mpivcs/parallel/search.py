"""Finding and fetching a few entries of arrays that are spread over a team.

`index` is always the ascending global indices of this rank's entries. All calls are collective.
"""

import numpy as np

from mpivcs.parallel.streams import uniform
from mpivcs.parallel.team import Team

NOWHERE = np.iinfo(np.int64).max


def first_largest(
    team: Team, values: np.ndarray, index: np.ndarray, slack: float
) -> tuple[int, float]:
    """Return the global index and the size of the largest of all ranks' non-negative `values`.

    Values within the relative `slack` tie, and the lowest index wins. Equal columns would
    otherwise be ranked by rounding errors, which depend on the rank count.
    """
    top = float(team.max(float(values.max(initial=0))))
    tied = index[values >= top * (1 - slack)]
    return int(team.min(int(tied[0]) if len(tied) else NOWHERE)), top


def largest(
    team: Team, values: np.ndarray, index: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `count` largest of all ranks' values, descending, and their global indices."""
    Ranking = tuple[np.ndarray, np.ndarray]

    def best(values: np.ndarray, index: np.ndarray) -> Ranking:
        if len(values) > count:
            contenders = values >= np.partition(values, -count)[-count]
            values, index = values[contenders], index[contenders]
        order = np.lexsort((index, -values))[:count]
        return values[order], index[order]

    def join(first: Ranking, second: Ranking) -> Ranking:
        return best(np.concatenate([first[0], second[0]]), np.concatenate([first[1], second[1]]))

    own = best(values, index)
    return team.broadcast(team.reduce_to_owners([own], [0], join).get(0, own))


def priority_sample(
    team: Team, index: np.ndarray, odds: np.ndarray, count: int, seed: int, purpose: str
) -> tuple[np.ndarray, float]:
    """Draw up to `count` entries without replacement, as Duffield, Lund and Thorup do.

    One with odds of zero is never drawn. `purpose` names the random stream.

    Returns:
        Their ascending indices, and a threshold. An entry's odds over that are its chance, up to 1.
    """
    top, drawn = largest(team, odds / (1 - uniform(seed, purpose, index)), index, count + 1)
    threshold = float(top[count]) if len(top) > count else 0.0
    return np.sort(drawn[top > threshold]), threshold


def locate(index: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Not collective. Return a mask of the `wanted` that this rank has, and their positions."""
    positions = np.searchsorted(index, wanted)
    here = positions < len(index)
    here[here] = index[positions[here]] == wanted[here]
    return here, positions[here]


def fetch(team: Team, entries: np.ndarray, index: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the `entries` (along axis 0) with the `wanted` global indices, on every rank."""
    here, positions = locate(index, np.asarray(wanted))
    found = np.zeros((len(wanted), *entries.shape[1:]), entries.dtype)
    found[here] = entries[positions]
    return team.sum(found)
