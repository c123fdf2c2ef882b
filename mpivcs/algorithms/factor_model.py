"""A factor model of a matrix with gaps, by expectation and maximisation. The ranks share the rows.

Each row is x = Wz + e. The scores z are standard normal but for the last, which is 1 and carries
the means. The noise e is independent, with a variance ψ for each column. This is factor analysis,
which stands in for a full covariance matrix at a cost that is linear in the number of columns.

The loadings W have a normal prior, which is estimated from all columns together. It keeps a column
with few values from being overfitted, and switches off the factors that the data does not support.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpivcs.parallel.team import Team
from mpivcs.ranges import pieces

# A large model gets fewer iterations, for about so many multiplications in all. Its start is good,
# since it rests on many columns.
_FEWEST_ITERATIONS = 4
_MOST_ITERATIONS = 20
_WORK = 1e10
_REFILLS = 3  # The start fills the gaps so often for each number of factors, which doubles from 2.
_LEAST_VARIANCE = 1e-10  # Of a standardised column's noise, or of the prior of a loading.
_VALUES_AT_ONCE = 1 << 19  # Bounds the arrays that have a k × k matrix for each row or column.


@dataclass(frozen=True, eq=False)
class FactorModel:
    """The loadings and noise of a factor model of standardised columns. Replicated."""

    loadings: np.ndarray  # Columns × (k + 1).
    noise: np.ndarray  # ψ
    # The variance that the uncertainty of a column's loadings adds at its gaps, in units of ψ.
    leverages: np.ndarray

    @property
    def prior_mean(self) -> np.ndarray:
        return np.append(self.loadings[:, :-1].mean(axis=0), 0.0)

    @property
    def prior_variances(self) -> np.ndarray:
        return np.append(self.loadings[:, :-1].var(axis=0) + _LEAST_VARIANCE, 1.0)

    def posterior(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Local. Return the mean and covariance of each row's k scores. Gaps in `rows` are NaN."""
        W, means = self.loadings[:, :-1], self.loadings[:, -1]
        k = W.shape[1]
        is_there = ~np.isnan(rows)
        weighted = W / self.noise[:, None]
        precisions = np.tile(np.eye(k).ravel(), (len(rows), 1))
        for part in pieces(len(W), _VALUES_AT_ONCE // k**2):
            products = W[part, :, None] * weighted[part, None, :]
            precisions += is_there[:, part].astype(float) @ products.reshape(-1, k * k)
        covariances = np.linalg.inv(precisions.reshape(-1, k, k))
        evidence = np.where(is_there, rows - means, 0) @ weighted
        return (covariances @ evidence[:, :, None])[:, :, 0], covariances


def fit_factors(team: Team, rows: np.ndarray, k: int) -> FactorModel:
    """Collective. Fit k factors to the ranks' `rows` of standardised columns, with NaN for gaps."""
    model = _from_refilled_svd(team, rows, k)
    work = team.sum(rows.size) * k**2
    for _ in range(int(np.clip(_WORK / work, _FEWEST_ITERATIONS, _MOST_ITERATIONS))):
        model = _improved(team, rows, model)
    return model


def rows_at_once(k: int) -> int:
    """Return how many rows to give `posterior` at a time, so that its arrays stay small."""
    return max(1, _VALUES_AT_ONCE // k**2)


def _from_refilled_svd(team: Team, rows: np.ndarray, k: int) -> FactorModel:
    """A cheap start: fills the gaps again and again, from an SVD with ever more factors."""
    is_gap = np.isnan(rows)
    filled = np.where(is_gap, 0, rows)
    count = team.sum(len(rows))
    powers_of_two_below_k = [2**power for power in range(1, (k - 1).bit_length())]
    for factors in [*powers_of_two_below_k, k]:
        means = team.sum(filled.sum(axis=0)) / count
        centred = filled - means
        gram = team.sum(centred.T @ centred) / count
        values, vectors = team.on_root(lambda gram=gram: np.linalg.eigh(gram))  # type: ignore[misc]
        values = np.maximum(values[::-1], _LEAST_VARIANCE)  # Descending.
        vectors = vectors[:, ::-1][:, :factors]
        noise = values[factors:].mean() if factors < len(values) else _LEAST_VARIANCE
        shrunk = vectors * np.maximum(1 - noise / values[:factors], 0)
        for _ in range(_REFILLS):
            np.copyto(filled, means + ((filled - means) @ vectors) @ shrunk.T, where=is_gap)
    loadings = np.column_stack([vectors * np.sqrt(values[:k]), means])
    # Too much noise is soon corrected, and too little only slowly.
    return FactorModel(
        loadings, np.full(len(means), max(noise, values[k - 1])), np.zeros(len(means))
    )


def _improved(team: Team, rows: np.ndarray, model: FactorModel) -> FactorModel:
    """One step: the scores' posterior, and then a regression of each column on the scores."""
    n, width = model.loadings.shape
    k = width - 1
    is_there = ~np.isnan(rows)
    values = np.where(is_there, rows, 0)
    # Sums over the rows at which each column has a value; the last Gram matrix is over all rows.
    grams = np.zeros((n + 1, width * width))
    products = np.zeros((n, width))
    for part in pieces(len(rows), rows_at_once(k)):
        means, covariances = model.posterior(rows[part])
        scores = np.column_stack([means, np.ones(len(means))])
        moments = scores[:, :, None] * scores[:, None, :]
        moments[:, :k, :k] += covariances
        counted = np.column_stack([is_there[part], np.ones(len(means))])
        grams += counted.T @ moments.reshape(len(means), -1)
        products += values[part].T @ scores
    grams = team.sum(grams).reshape(n + 1, width, width)
    products = team.sum(products)
    squares = team.sum(np.sum(values**2, axis=0))

    loadings = np.zeros((n, width))
    noise, leverages = np.zeros((2, n))
    for part in team.own_tasks(list(pieces(n, rows_at_once(k) // 4 + 1))):
        loadings[part], noise[part], leverages[part] = _regressed(
            grams[part], grams[n], products[part], squares[part], model.noise[part], model
        )
    improved = FactorModel(team.sum(loadings), team.sum(noise), team.sum(leverages))
    return _with_standard_scores(improved, grams[n])


def _regressed(
    grams: np.ndarray,
    gram_of_all_rows: np.ndarray,
    products: np.ndarray,
    squares: np.ndarray,
    noise: np.ndarray,
    model: FactorModel,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The loadings, new noise and leverages of some columns, from their sums and old noise."""
    ridges = noise[:, None] / model.prior_variances
    inverses = np.linalg.inv(grams + ridges[:, :, None] * np.eye(ridges.shape[1]))
    loadings = (inverses @ (products + ridges * model.prior_mean)[:, :, None])[:, :, 0]
    fitted = (grams @ loadings[:, :, None])[:, :, 0]
    residuals = squares + np.sum(loadings * (fitted - 2 * products), axis=1)
    # Each degree of freedom that the fit has used hides one value's noise.
    freedom = np.sum(inverses * grams, axis=(1, 2))
    counts = np.maximum(grams[:, -1, -1], 1)
    new_noise = np.maximum((residuals + freedom * noise) / counts, _LEAST_VARIANCE)
    at_gaps = gram_of_all_rows - grams
    leverages = np.sum(inverses * at_gaps, axis=(1, 2)) / np.maximum(at_gaps[:, -1, -1], 1)
    return loadings, new_noise, np.maximum(leverages, 0)


def _with_standard_scores(model: FactorModel, gram: np.ndarray) -> FactorModel:
    """Rescales and turns the factors, so that their scores are standard and they are orthogonal.

    That changes no fitted value, but makes the iteration converge far sooner.
    """
    W, means = model.loadings[:, :-1], model.loadings[:, -1]
    moments = gram / gram[-1, -1]
    centre = moments[:-1, -1]
    standard = W @ np.linalg.cholesky(moments[:-1, :-1] - np.outer(centre, centre))
    directions, sizes, _ = np.linalg.svd(standard, full_matrices=False)
    signs = np.where(np.sum(directions**3, axis=0) < 0, -1, 1)  # The same on any number of ranks.
    loadings = np.column_stack([directions * sizes * signs, means + W @ centre])
    return replace(model, loadings=loadings)
