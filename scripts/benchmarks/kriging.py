"""Two rivals of the goal `predict` that use the places, in plain NumPy.

Each tunes its length and its nugget on five contiguous folds, with evenly spread sensors. It then
chooses its own places: greedily, and by one round of exchanges.
"""

import numpy as np
from scipy.spatial.distance import cdist

LENGTHS = 2.0 ** np.arange(-3, 4.1, 0.5)  # In units of the places' spread.
NUGGETS = np.logspace(-6, 0, 13)  # In units of the mean variance.
MOST_CANDIDATES = 2000


def kriging(rows, first, second, distances):
    """Each column's own variance, and Matérn's correlation of order 3/2."""
    deviations = rows.std(axis=0)
    scaled = 3**0.5 * distances
    return np.outer(deviations[first], deviations[second]) * (1 + scaled) * np.exp(-scaled)


def tapered(rows, first, second, distances):
    """The sample's covariance, times the taper of Gaspari and Cohn."""
    x = np.clip(distances, 1e-12, 2)
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], x)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], x) - 2 / (3 * x)
    return rows[:, first].T @ rows[:, second] / len(rows) * np.where(x <= 1, near, far)


def design(model, anomalies, places, r, noise):
    """The columns that this model chooses, and the coefficients that rebuild all from them."""
    n = anomalies.shape[1]
    places = places / places.var(axis=0).sum() ** 0.5
    some = np.sort(np.random.default_rng(0).permutation(n)[:MOST_CANDIDATES])
    nuggets = noise**2 + NUGGETS * anomalies.var()

    def covariance(rows, first, second, length):
        return model(rows, first, second, cdist(places[first], places[second]) / length)

    def held_out_errors(length):
        errors = np.zeros(len(nuggets))
        for test in np.array_split(np.arange(len(anomalies)), 5):
            training = np.delete(anomalies, test, axis=0)
            mean = training.mean(axis=0)
            training, truth = training - mean, anomalies[test] - mean
            among, cross = (covariance(training, spread, to, length) for to in (spread, some))
            for number, nugget in enumerate(nuggets):
                X = np.linalg.solve(among + nugget * np.eye(r), cross)
                errors[number] += np.sum((truth[:, some] - truth[:, spread] @ X) ** 2)
                errors[number] += len(test) * noise**2 * np.sum(X**2)
        return errors

    spread = some[_evenly_spread(places[some], r)]
    errors = np.array([held_out_errors(length) for length in LENGTHS])
    best_length, best_nugget = np.unravel_index(errors.argmin(), errors.shape)
    length, nugget = LENGTHS[best_length], nuggets[best_nugget]
    columns = some[_choose(covariance(anomalies, some, some, length), nugget, r)]
    cross = covariance(anomalies, columns, np.arange(n), length)
    return columns, np.linalg.solve(cross[:, columns] + nugget * np.eye(r), cross)


def _evenly_spread(places, r):
    """Each next one is the furthest from those before it."""
    chosen = [0]
    while len(chosen) < r:
        chosen.append(cdist(places, places[chosen]).min(axis=1).argmax())
    return chosen


def _choose(K, nugget, r):
    squared = K @ K

    def best_beside(chosen):
        Z = np.linalg.solve(K[np.ix_(chosen, chosen)] + nugget * np.eye(len(chosen)), K[chosen])
        variances = K.diagonal() + nugget - np.sum(K[chosen] * Z, axis=0)
        lost = np.sum(Z * (2 * squared[chosen] - squared[np.ix_(chosen, chosen)] @ Z), axis=0)
        gains = (squared.diagonal() - lost) / variances
        gains[chosen] = -np.inf
        return gains.argmax()

    chosen = np.empty(0, int)
    while len(chosen) < r:
        chosen = np.append(chosen, best_beside(chosen))
    for slot in range(r):
        chosen[slot] = best_beside(np.delete(chosen, slot))
    return chosen
