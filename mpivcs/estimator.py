"""For scikit-learn: column subset selection as a feature selector, the partition as a clusterer."""

import copy
import numbers
from typing import Any, Self

import numpy as np
import scipy.sparse

from mpivcs.api import partition, select_columns
from mpivcs.errors import InputError, import_extra
from mpivcs.snapshots import LARGEST_SIZE, Snapshots

import_extra("sklearn", "sklearn", "mpivcs.estimator")

from sklearn.base import BaseEstimator, ClusterMixin  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.metaestimators import available_if  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

_ACCEPTED: dict[str, Any] = {"accept_sparse": ("csr", "csc"), "dtype": [np.float64, np.float32]}
_SUMMARY_ROWS_PER_COLUMN = 4
_SMALLEST_SUMMARY = 200
_MOST_COLUMNS_FOR_MAX_ERROR = 256  # For which a summary is sized if their number is not known.


class ColumnSelector(SelectorMixin, BaseEstimator):
    """Keep the features from which all the others are best reconstructed. Unsupervised.

    Parameters
    ----------
    n_columns : int
        How many features to keep; fewer if X has fewer features or, unless the goal is "predict",
        fewer samples or a lower rank. It is ignored if `max_error` is given.
    goal, noise, max_error
        As for `mpivcs.select_columns`. "predict" takes the samples to be in order of time.
    preset, method, n_sets, selector, refine, center, standardize, weights, keep, candidates
        As for `mpivcs.select_columns`. None leaves the choice to the preset.
    min_distance, cost, budget, regions, quota
        Likewise. The distance is between the features' indices. With a budget, `n_columns` is a
        maximum.
    random_state : int, RandomState or None
        The seed.

    Attributes
    ----------
    columns_ : the kept features' indices, ascending, as `transform` orders them.
    relative_error_ : the error of the reconstruction of the training data.
    unseen_error_ : its estimate for new samples, or NaN.
    selection_ : the whole `mpivcs.Selection`.
    snapshots_ : after `partial_fit`, the summary of all samples so far.
    """

    def __init__(
        self,
        n_columns: int = 10,
        *,
        goal: str | None = None,
        noise: Any = None,
        max_error: float | None = None,
        preset: str = "balanced",
        method: str | None = None,
        n_sets: int | None = None,
        selector: Any = None,
        refine: int | None = None,
        center: bool = False,
        standardize: bool = False,
        weights: Any = None,
        keep: Any = None,
        candidates: Any = None,
        min_distance: float | None = None,
        cost: Any = None,
        budget: float | None = None,
        regions: Any = None,
        quota: Any = None,
        random_state: Any = 0,
    ) -> None:
        self.n_columns = n_columns
        self.goal = goal
        self.noise = noise
        self.max_error = max_error
        self.preset = preset
        self.method = method
        self.n_sets = n_sets
        self.selector = selector
        self.refine = refine
        self.center = center
        self.standardize = standardize
        self.weights = weights
        self.keep = keep
        self.candidates = candidates
        self.min_distance = min_distance
        self.cost = cost
        self.budget = budget
        self.regions = regions
        self.quota = quota
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose features of X (samples × features), dense or sparse. `y` is ignored."""
        fewest = 2 if self.center or self.standardize else 1  # Nothing is left of one.
        X = validate_data(self, X, ensure_min_samples=fewest, **_ACCEPTED)
        self.__dict__.pop("snapshots_", None)  # A later `partial_fit` starts anew.
        return self._choose(X, X.shape)

    @available_if(lambda self: not self.standardize)  # A summary of samples cannot be rescaled.
    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add a batch of samples to those of earlier calls, and choose again. `y` is ignored.

        Only a summary of the samples is kept, as `mpivcs.Snapshots`, so the errors are estimates.
        The first batch must be large enough for `fit`. Samples that `fit` saw are not included.
        """
        is_first = not hasattr(self, "snapshots_")
        X = validate_data(self, X, reset=is_first, **_ACCEPTED)
        # On a copy, so that a batch which is refused can be given again.
        snapshots = self._new_snapshots(X.shape[1]) if is_first else copy.deepcopy(self.snapshots_)
        snapshots.add(X)
        self._choose(snapshots, (len(snapshots), X.shape[1]))
        self.snapshots_: Snapshots = snapshots
        return self

    def _new_snapshots(self, feature_count: int) -> Snapshots:
        r = self._count(self.n_columns, (feature_count, feature_count))
        r = r or min(feature_count, _MOST_COLUMNS_FOR_MAX_ERROR)
        return Snapshots(
            int(np.clip(_SUMMARY_ROWS_PER_COLUMN * r, _SMALLEST_SUMMARY, LARGEST_SIZE))
        )

    def _choose(self, A: Any, shape: tuple[int, int]) -> Self:
        options = {key: value for key, value in self.get_params(False).items() if value is not None}
        r = options.pop("n_columns", None)
        seed = _seed(options.pop("random_state", None))
        self.selection_ = select_columns(A, self._count(r, shape), seed=seed, **options)
        self.columns_ = np.sort(self.selection_.columns)
        self.relative_error_ = self.selection_.relative_error
        self.unseen_error_ = self.selection_.unseen_error
        return self

    def _count(self, r: Any, shape: tuple[int, int]) -> int | None:
        if self.max_error is not None:
            return None
        if not isinstance(r, numbers.Integral) or isinstance(r, bool) or r < 1:
            raise InputError(f"n_columns must be a positive integer, not {r!r}.")
        predicts = self.goal == "predict" or self.noise is not None
        return min(int(r), shape[1] if predicts else min(shape))

    def reconstruct(self, X: Any) -> np.ndarray:
        """All features, estimated from the kept ones as `transform` returns them.

        `inverse_transform`, as in every scikit-learn selector, only puts zeros between them.
        """
        check_is_fitted(self)
        X = check_array(X, ensure_all_finite="allow-nan", **_ACCEPTED)
        if X.shape[1] != len(self.columns_):
            raise InputError(
                f"X has {X.shape[1]} features, but reconstruct takes the {len(self.columns_)} "
                "that transform returns."
            )
        values = X.toarray() if scipy.sparse.issparse(X) else X
        as_chosen = np.searchsorted(self.columns_, self.selection_.columns)
        return self.selection_.reconstruct(values[:, as_chosen])

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return np.isin(np.arange(self.n_features_in_), self.columns_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class LocalPCA(ClusterMixin, BaseEstimator):
    """Cluster samples so that each cluster lies near a subspace of its own.

    Parameters
    ----------
    n_sets : int
        The number of clusters.
    n_components : int or list of int
        The dimension of every cluster, or of each; at most the number of features. With an adaptive
        method the clusters share the sum of these.
    method, standardize, restarts
        As for `mpivcs.partition`.
    random_state : int, RandomState or None
        The seed.
    n_clusters : int or None
        scikit-learn's name for `n_sets`, which it replaces if it is given.

    Attributes
    ----------
    labels_ : each training sample's cluster.
    components_ : for each cluster, its orthonormal directions as rows.
    means_ : for each cluster, the point through which its subspace passes.
        Both are in standardised units if `standardize` is set.
    inertia_ : the sum of the samples' squared distances from their subspaces.
    partition_ : the whole `mpivcs.Partition`.
    """

    def __init__(
        self,
        n_sets: int = 4,
        n_components: Any = 1,
        method: str = "vqpca",
        standardize: bool = False,
        restarts: int | None = None,
        random_state: Any = 0,
        n_clusters: int | None = None,
    ) -> None:
        self.n_sets = n_sets
        self.n_clusters = n_clusters
        self.n_components = n_components
        self.method = method
        self.standardize = standardize
        self.restarts = restarts
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster X (samples × features), dense or sparse. `y` is ignored."""
        X = validate_data(self, X, ensure_min_samples=2, **_ACCEPTED)
        n_sets = self.n_sets if self.n_clusters is None else self.n_clusters
        if np.size(self.n_components) not in (1, n_sets):
            raise InputError(
                f"n_components takes one number for all {n_sets} sets, or one for each."
            )
        if isinstance(n_sets, numbers.Integral) and n_sets > X.shape[0]:
            raise InputError(f"n_sets={n_sets} is more than n_samples={X.shape[0]}. Lower it.")
        sizes = {"dims": self.n_components}
        if str(self.method).startswith("adapt"):
            sizes = {"r": int(np.broadcast_to(self.n_components, n_sets).sum())}
        self.partition_ = partition(
            X,
            of="rows",
            n_sets=n_sets,
            method=self.method,
            standardize=self.standardize,
            restarts=self.restarts,
            seed=_seed(self.random_state),
            **sizes,
        )
        self.labels_ = self.partition_.labels
        self.components_ = [basis.T for basis in self.partition_.bases]
        self.means_ = self.partition_.means
        self.inertia_ = float(self.partition_.energy[-1])
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The cluster of each sample."""
        check_is_fitted(self)
        return self.partition_.assign(validate_data(self, X, reset=False, **_ACCEPTED))

    def reconstruct(self, X: Any) -> np.ndarray:
        """Each sample's nearest point on its cluster's subspace, in the units of X."""
        check_is_fitted(self)
        return self.partition_.project(validate_data(self, X, reset=False, **_ACCEPTED))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _seed(random_state: Any) -> int:
    if isinstance(random_state, numbers.Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(np.iinfo(np.int32).max))
