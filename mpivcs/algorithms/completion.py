"""Completes a matrix that has gaps, so that every later step may treat it as whole.

A factor model is fitted to some of the columns, the *panel*, and gives each row its scores. Every
other column is regressed on those scores, at the rows where it has a value.

A gap is filled with a random draw from the model, and not with its expected value. Expected values
are smoother than real ones, and are made from the other columns. A column with many gaps would then
seem to explain its neighbours, and to be explained by them, far better than it is. For the same
reason the noise of a draw includes the uncertainty of the loadings, which is large for a column
with few values.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpivcs.algorithms.factor_model import FactorModel, fit_factors, rows_at_once
from mpivcs.linalg import energies, multiply
from mpivcs.matrix.layout import Layout
from mpivcs.matrix.passes import Arrays, Pass
from mpivcs.matrix.reader import Stripe
from mpivcs.parallel.streams import gaussian, generator
from mpivcs.parallel.team import Team
from mpivcs.ranges import evenly_spaced, pieces

_VALUES_FOR_THE_MODEL = 1 << 19  # It is fitted to so much of the panel, and at least so many rows.
_FEWEST_ROWS_FOR_THE_MODEL = 1024
_MOST_PASSES = 12  # Of conjugate gradients, for the columns outside the panel.
_LEAST_GAIN = 0.05  # They stop once a pass lowers the squared residual by less than this fraction.
_LEAST_PRIVATE_SHARE = 0.1  # So that some noise is left if columns are repeated.
_NOISE_OFFSETS = 1 << 18  # A row's noise starts at one of so many places in a random vector.
_VALUES_AT_ONCE = 1 << 20  # About so many are drawn together, which bounds the temporaries.


@dataclass(frozen=True, eq=False)
class Completion:
    """The model that fills the gap (i, j): scores[i]·loadings[j], plus noise of deviations[j]."""

    scores: np.ndarray  # NaN in a row that has no value.
    loadings: np.ndarray  # NaN in a column that has too few.
    deviations: np.ndarray
    first_column: int  # Of the whole matrix, at which the loadings begin.
    seed: int

    def fill(self, values: np.ndarray, rows: slice, columns: slice) -> None:
        """Local. Fill a rectangle's gaps in place. A column with too few values becomes all NaN."""
        dtype = values.dtype
        offsets, noise = self._noise
        own = slice(self.first_column + columns.start, self.first_column + columns.stop)
        is_dropped = np.isnan(self.deviations[columns])
        for part in pieces(len(values), _VALUES_AT_ONCE // max(values.shape[1], 1) + 1):
            drawn = noise[offsets[rows][part], own] * self.deviations[columns].astype(dtype)
            drawn += multiply(self.scores[rows][part], self.loadings[columns].T)
            np.copyto(values[part], drawn, where=np.isnan(values[part]))
        values[:, is_dropped] = np.nan

    @cached_property
    def _noise(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's noise is a window on one long vector, so any rectangle is quick to make."""
        width = self.first_column + len(self.loadings)
        offsets = generator(self.seed, "gap offsets").integers(
            _NOISE_OFFSETS, size=len(self.scores)
        )
        vector = generator(self.seed, "gap noise").standard_normal(_NOISE_OFFSETS + width)
        windows = np.lib.stride_tricks.sliding_window_view(vector.astype(self.scores.dtype), width)
        return offsets, windows


@dataclass(frozen=True, eq=False)
class PanelFit:
    """The factor model of the panel, and the scores that it gives to all rows. Replicated."""

    model: FactorModel
    means: np.ndarray  # By which the panel's columns were standardised.
    scales: np.ndarray
    scores: np.ndarray  # Rows × (k + 1): their posterior means.
    drawn_scores: np.ndarray  # And a draw from their posterior.
    private_share: float  # Of the residuals' variance: what a column shares with no other.

    @classmethod
    def of(cls, layout: Layout, panel: np.ndarray, k: int, seed: int) -> "PanelFit":
        """Collective. Fit a model of k factors to the panel, and give every row its scores.

        `panel` has the layout's rows of some columns, with NaN for gaps.
        """
        team = layout.team
        share = layout.row_share
        own = panel[layout.rows.local(share.own)].astype(float)
        counts = team.sum(np.sum(~np.isnan(own), axis=0))
        means = team.sum(np.nansum(own, axis=0)) / counts
        own -= means
        sizes = team.max(np.fmax.reduce(np.abs(own), axis=0, initial=0))
        own /= np.where(sizes > 0, sizes, 1)  # So that no square overflows.
        spreads = np.sqrt(team.sum(np.nansum(own**2, axis=0)) / counts)
        own /= np.where(spreads > 0, spreads, 1)

        count = max(_VALUES_FOR_THE_MODEL // len(means), _FEWEST_ROWS_FOR_THE_MODEL)
        is_fitted = np.isin(share.index, evenly_spaced(np.arange(share.length), count))
        model = fit_factors(team, own[is_fitted & ~np.isnan(own).all(axis=1)], k)
        scores, drawn = np.ones((2, len(own), k + 1))  # The last score stays 1, for the means.
        normal = gaussian(seed, "gap scores", share.own, k)
        for part in pieces(len(own), rows_at_once(k)):
            scores[part, :k], covariances = model.posterior(own[part])
            factors = np.linalg.cholesky((covariances + covariances.mT) / 2)
            drawn[part, :k] = scores[part, :k] + (factors @ normal[part, :, None])[:, :, 0]
        residuals = own[is_fitted] - scores[is_fitted] @ model.loadings.T
        is_early = 2 * share.index[is_fitted] < share.length
        private = _private_share(team, residuals, is_early)
        scores, drawn = team.concatenate(scores), team.concatenate(drawn)
        return cls(model, means, sizes * spreads, scores, drawn, private)

    def in_physical_units(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the panel's loadings, and the deviations of the noise at its gaps, unscaled."""
        loadings = self.model.loadings * self.scales[:, None]
        loadings[:, -1] += self.means
        return loadings, np.sqrt(self.model.noise * (1 + self.model.leverages)) * self.scales


def _private_share(team: Team, residuals: np.ndarray, is_early: np.ndarray) -> float:
    """Collective. The typical share of a column's residual that its most similar one lacks.

    That partner is found in the early rows and judged in the late ones, so chance does not count.
    """
    early = np.nan_to_num(residuals[is_early])
    gram = team.sum(early.T @ early)
    norms = np.sqrt(gram.diagonal())
    likeness = gram / np.where(norms > 0, norms, np.inf)
    np.fill_diagonal(likeness, -np.inf)
    late = residuals[~is_early]
    partners = late[:, likeness.argmax(axis=1)]
    is_gap = np.isnan(late) | np.isnan(partners)
    late[is_gap] = partners[is_gap] = 0
    own_sums = [np.einsum("ij,ij->j", late, partners), energies(late), energies(partners)]
    products, *squares = team.sum(np.array(own_sums))
    correlations = _ratio(products, np.sqrt(squares[0] * squares[1]))
    return max(1 - max(float(np.median(correlations)), 0.0) ** 2, _LEAST_PRIVATE_SHARE)


def regress_columns(
    layout: Layout,
    run: Callable[[str, Pass], Arrays],
    fit: PanelFit,
    means: np.ndarray,
    counts: np.ndarray,
    dtype: np.dtype,
) -> tuple[np.ndarray, np.ndarray]:
    """Collective. Regress each column on the scores; return its loadings and noise deviation.

    Both are in physical units, and follow the layout's columns.

    Each column has its own normal equations, since each has its own gaps. Forming them would cost k
    times a pass. Conjugate gradients solve them all at once, in a few passes.

    Args:
        run: Makes a pass, under a name by which a checkpoint can save it.
        means: The mean of each column's values.
        counts: How many values each has.
    """
    scores = fit.scores[layout.rows.own].astype(dtype)
    unit = float(fit.scales.max()) or 1.0  # So that no square overflows.
    found = run("products", _ProductsAtValues(layout, scores, means.astype(dtype), unit))
    counts = np.maximum(counts, 1)
    variances = found["energies"] / counts
    # A column's prior, and its noise as far as the ridge needs it, are those of a typical one.
    ridge = (np.median(fit.model.noise) / fit.model.prior_variances).astype(dtype)
    prior = np.outer(np.sqrt(variances), fit.model.prior_mean).astype(dtype)
    diagonal = np.outer(counts, np.mean(fit.scores**2, axis=0)).astype(dtype) + ridge

    loadings = np.zeros_like(prior)
    residual = found.pop("products") + ridge * prior
    # The squared error plus the prior's penalty, which each step lowers by a known amount.
    objective = found["energies"] + np.sum(ridge * prior**2, axis=1)
    direction = residual / diagonal
    # rᵀM⁻¹r for each column, where r is its residual and the preconditioner M its `diagonal`.
    squared_norm = np.sum(residual * direction, axis=1)
    for number in range(_MOST_PASSES):
        task = _GramProducts(layout, scores, direction)
        image = run(f"step {number}", task)["products"] + ridge * direction
        step = _ratio(squared_norm, np.sum(direction * image, axis=1))
        loadings += step[:, None] * direction
        residual -= step[:, None] * image
        objective -= step * squared_norm
        previous = squared_norm
        squared_norm = np.sum(residual**2 / diagonal, axis=1)
        direction = residual / diagonal + _ratio(squared_norm, previous)[:, None] * direction
        # `squared_norm` is about what the next step would gain. All columns count alike.
        own_totals = np.array([squared_norm, objective]) @ _ratio(1, variances)
        gain, left = layout.columns.team.sum(own_totals)
        if gain <= _LEAST_GAIN * left:
            break
    freedom = np.sum(1 - ridge / diagonal, axis=1)
    errors = np.maximum(objective - np.sum(ridge * (loadings - prior) ** 2, axis=1), 0)
    spare = np.maximum(counts - freedom, 1)
    leverages = freedom / spare  # As they are on average, if the gaps fall at random.
    noise = np.minimum(errors / spare * (1 + leverages), variances)
    loadings = loadings * np.float64(unit)
    loadings[:, -1] += means
    return loadings, unit * np.sqrt(noise)


def _ratio(above: np.ndarray | float, below: np.ndarray) -> np.ndarray:
    """above / below, or zero where `below` is not positive."""
    return np.divide(above, below, out=np.zeros_like(below), where=below > 0)


class _ProductsAtValues(Pass):
    """Sums each centred column's products with the scores and itself, where it has values."""

    name = "products at values"
    copies_stripes = True

    def __init__(self, layout: Layout, scores: np.ndarray, means: np.ndarray, unit: float) -> None:
        super().__init__(layout)
        self._scores = scores
        self._means = means
        self._unit = unit
        self._products = self.tally("products", layout.columns, scores.dtype, scores.shape[1])
        self._energies = self.tally("energies", layout.columns, float)

    def add(self, stripe: Stripe) -> None:
        rows, columns = self.layout.local(stripe.ranges)
        centred = stripe.values - self._means[columns]
        np.copyto(centred, 0, where=np.isnan(centred))
        centred /= self._unit
        self._products[columns] += multiply(centred.T, self._scores[rows])
        self._energies[columns] += energies(centred)


class _GramProducts(Pass):
    """Each column's vector times the Gram matrix of the scores at the rows where it has a value."""

    name = "gram products"
    copies_stripes = True

    def __init__(self, layout: Layout, scores: np.ndarray, vectors: np.ndarray) -> None:
        super().__init__(layout)
        self._scores = scores
        self._vectors = vectors
        self._products = self.tally("products", layout.columns, scores.dtype, scores.shape[1])

    def add(self, stripe: Stripe) -> None:
        rows, columns = self.layout.local(stripe.ranges)
        fitted = multiply(self._scores[rows], self._vectors[columns].T)
        fitted *= ~np.isnan(stripe.values)
        self._products[columns] += multiply(fitted.T, self._scores[rows])
