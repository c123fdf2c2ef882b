#!/usr/bin/env python3
"""Cut gaps into the first steps of a field, choose sensors on those, and rebuild the later steps.

The rival is a full covariance matrix, estimated by expectation and maximisation (EM), with the
sensors that the preset `best` finds for it.

    scripts/benchmarks/gaps.py era5_uk_t2m_201903.grib --steps 504 --every 4 6 -r 15
"""

import warnings

import numpy as np
from baselines import complete_with_places
from measuring import parser_for, table

import mpivcs

DRAWS = 6
ITERATIONS = 25
RIDGE = 1e-2  # Of the mean variance. It was the best power of ten, in hindsight.


def at_random(shape, rng):
    return rng.random(shape) < 0.3


def late_starts(shape, rng):
    m, n = shape
    starts = rng.random(n) * 0.6 * m * (rng.random(n) < 0.8)
    return np.arange(m)[:, None] < starts


def mean_and_covariance(A):
    """By EM. The gaps are NaN."""
    gaps = np.isnan(A)
    filled = np.where(gaps, np.nanmean(A, axis=0), A)
    unexplained = np.zeros((A.shape[1], A.shape[1]))
    for _ in range(ITERATIONS):
        mean = filled.mean(axis=0)
        covariance = ((filled - mean).T @ (filled - mean) + unexplained) / len(A)
        covariance += RIDGE * covariance.diagonal().mean() * np.eye(len(mean))
        precision = np.linalg.inv(covariance)
        unexplained[...] = 0
        for row, absent in zip(filled, gaps, strict=True):
            conditional = np.linalg.inv(precision[np.ix_(absent, absent)])
            pull = precision[np.ix_(absent, ~absent)] @ (row - mean)[~absent]
            row[absent] = mean[absent] - conditional @ pull
            unexplained[np.ix_(absent, absent)] += conditional
    return mean, covariance


def rebuilt_by_em(A, later, r):
    mean, covariance = mean_and_covariance(A)
    chosen = mpivcs.select_columns(np.linalg.cholesky(covariance).T, r, preset="best").columns
    slopes = np.linalg.solve(covariance[np.ix_(chosen, chosen)], covariance[chosen])
    return mean + (later - mean)[:, chosen] @ slopes


def rebuilt_by_mpivcs(A, later, r, missing, seed):
    result = mpivcs.select_columns(A, r, center=True, goal="predict", missing=missing, seed=seed)
    return result.reconstruct(later[:, result.columns])


def main():
    parser = parser_for(__doc__)
    parser.add_argument("file")
    parser.add_argument("--var", help="the variable, if the file has several")
    parser.add_argument("--steps", type=int, required=True, help="on which sensors are chosen")
    parser.add_argument("--every", type=int, nargs=2, default=(1, 1), help="latitude and longitude")
    parser.add_argument("-r", type=int, default=15)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    values, places = complete_with_places(arguments.file, arguments.var)
    pairs = zip(places, arguments.every, strict=True)
    is_taken = np.all([np.isin(own, np.unique(own)[::step]) for own, step in pairs], axis=0)
    A, later = np.split(values[:, is_taken].astype(float), [arguments.steps])

    def errors(pattern, seed):
        gappy = np.where(pattern(A.shape, np.random.default_rng(seed)), np.nan, A)
        fields = (
            rebuilt_by_mpivcs(gappy, later, arguments.r, "fill", seed),
            rebuilt_by_mpivcs(gappy, later, arguments.r, "estimate", seed),
            rebuilt_by_em(gappy, later, arguments.r),
            rebuilt_by_mpivcs(A, later, arguments.r, "drop", seed),
        )
        return [np.sqrt(np.mean((each - later) ** 2)) for each in fields]

    def row(title, pattern):
        found = np.array([errors(pattern, seed) for seed in range(DRAWS)]).T
        return [title, *(f"{e.mean():.3f} ({e.min():.3f}–{e.max():.3f})" for e in found)]

    patterns = {"30% at random": at_random, "Four in five places start up to 60% late": late_starts}
    table(["Gaps", "`fill`", "`estimate`", "EM", "No gaps"], map(row, patterns, patterns.values()))


if __name__ == "__main__":
    main()
