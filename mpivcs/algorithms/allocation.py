"""How the r dimensions are shared among the Voronoi sets.

`spectra` has one row of singular values per set, descending, and zero beyond the set's rank.
"""

import numpy as np


def even_dims(r: int, sets: int) -> np.ndarray:
    return r // sets + (np.arange(sets) < r % sets)


def adaptive_dims(spectra: np.ndarray, r: int) -> np.ndarray:
    """Each set gets as many dimensions as it has of the r largest singular values."""
    return _top_up(spectra, np.zeros(len(spectra), int), r)


def fixed_dims(spectra: np.ndarray, wanted: np.ndarray, r: int) -> np.ndarray:
    """The wanted dimensions; those that a set cannot fill go to the largest unused values."""
    return _top_up(spectra, np.minimum(wanted, np.count_nonzero(spectra, axis=1)), r)


def _top_up(spectra: np.ndarray, dims: np.ndarray, r: int) -> np.ndarray:
    unused = np.where(np.arange(spectra.shape[1]) >= dims[:, None], spectra, 0).ravel()
    # Equal values go to the lower set. In single precision, rounding cannot tell them apart.
    ranking = (unused / (unused.max(initial=0) or 1)).astype(np.float32)
    winners = np.argsort(-ranking, kind="stable")[: r - dims.sum()]
    winners = winners[unused[winners] > 0]
    return dims + np.bincount(winners // spectra.shape[1], minlength=len(spectra))
