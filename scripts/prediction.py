#!/usr/bin/env python3
"""Choose sensors on the first two thirds of a field's time steps, and rebuild the rest.

errors     the goal `predict` beside PySensors, the default goal, and a ridge alone
estimates  `unseen_error` divided by the true error
growth     the largest rise of the true error from one r to the next
time       of `predict` and of the default goal's estimate, on the weather field W

Errors are relative to the later steps less the mean of the earlier ones, so above 1 is worse
than no sensors. Noise is in units of the earlier anomalies' standard deviation. Needs the extra
`benchmark`.

    scripts/prediction.py --field storm Tstorm.cdf t 20,40 --field UK t2m_201903.nc t2m 20,100
"""

import warnings
from dataclasses import dataclass
from functools import cached_property

import baselines
import numpy as np
from measuring import parser_for, say, table, timed

import mpivcs
from mpivcs.datasets.synthetic import WeatherField

NOISES = (0, 0.3)
ASSUMED_NOISES = (0.03, 0.1, 0.3, 1)  # For PySensors, which does not tune this itself.


@dataclass(frozen=True)
class Field:
    name: str
    values: np.ndarray
    counts: tuple[int, ...]

    @cached_property
    def halves(self):
        """The anomalies of the earlier steps and of the later ones."""
        early, late = np.split(self.values, [2 * len(self.values) // 3])
        return early - early.mean(axis=0), late - early.mean(axis=0)

    @property
    def title(self):
        return f"{self.name}, {len(self.halves[0])}"

    @cached_property
    def spread(self):
        return float(self.halves[0].std())

    def error(self, rebuild, columns, noise, seed):
        """Of a function from readings to fields. All methods meet the same noise."""
        late = self.halves[1]
        draws = np.random.default_rng(seed).standard_normal(late.shape)
        readings = (late + noise * self.spread * draws)[:, columns]
        return float(np.linalg.norm(rebuild(readings) - late) / np.linalg.norm(late))

    def select(self, r, noise, seed, **options):
        """With `noise` None, for the default goal."""
        told = None if noise is None else noise * self.spread
        early = self.halves[0]
        return mpivcs.select_columns(early, r, center=True, noise=told, seed=seed, **options)

    def error_of(self, result, noise, seed):
        return self.error(result.reconstruct, result.columns, noise, seed)


def pysensors_error(field, r, noise, seeds):
    """The best, in hindsight, of QR and TPGR, of r or all modes, and of the assumed noises."""
    from pysensors import SSPOR, basis, optimizers

    early = field.halves[0]

    def error(modes, optimizer, assumed):
        model = SSPOR(basis.SVD(modes, random_state=0), optimizer, n_sensors=r)
        columns = model.fit(early, quiet=True, seed=0).get_selected_sensors()

        def rebuild(readings):
            return model.predict(readings, noise=assumed)

        return np.mean([field.error(rebuild, columns, noise, seed) for seed in seeds])

    return min(
        error(modes, optimizer, assumed)
        for assumed in field.spread * np.array(ASSUMED_NOISES)
        for modes in {min(r, len(early) - 1), len(early) - 1}
        for optimizer in (optimizers.QR(), optimizers.TPGR(r, noise=assumed))
    )


def ridge_error(field, columns, noise, seed):
    """With the ridge that is best in hindsight, which no tuning can beat."""
    early = field.halves[0]
    products = early[:, columns].T @ early

    def error(ridge):
        added = len(early) * field.spread**2 * (noise**2 + ridge) * np.eye(len(columns))
        X = np.linalg.solve(products[:, columns] + added, products)
        return field.error(lambda readings: readings @ X, columns, noise, seed)

    return min(map(error, np.logspace(-5, 0, 16)))


def compare_errors(fields, seeds):
    def ours(field, r, noise, seed):
        default, result = field.select(r, None, seed), field.select(r, noise, seed)
        return [
            field.error_of(default, noise, seed),
            ridge_error(field, result.columns, noise, seed),
            field.error_of(result, noise, seed),
        ]

    def row(field, r, noise):
        errors = np.mean([ours(field, r, noise, seed) for seed in seeds], axis=0)
        errors = [errors[0], pysensors_error(field, r, noise, seeds), *errors[1:]]
        return [field.title, r, noise, *(f"{error:.3f}" for error in errors)]

    say("### Errors on the later steps")
    methods = ["Default goal", "PySensors", "Ridge alone", "`predict`"]
    rows = (row(field, r, noise) for field in fields for r in field.counts for noise in NOISES)
    table(["Field, training rows", "r", "Noise", *methods], rows)


def compare_estimates(fields, seeds):
    def ratios(field, r, noise):
        results = [field.select(r, noise, seed) for seed in seeds]
        found = [x.unseen_error / field.error_of(x, noise or 0, s) for s, x in enumerate(results)]
        return f"{np.mean(found):.2f} ({min(found):.2f}–{max(found):.2f})"

    say("### `unseen_error` over the true error: the mean of the seeds, and their range")
    rows = (
        [field.title, r, *(ratios(field, r, noise) for noise in (*NOISES, None))]
        for field in fields
        for r in field.counts
    )
    noisy = (f"`predict`, noise {noise}" for noise in NOISES)
    table(["Field, training rows", "r", *noisy, "Default goal"], rows)


def compare_growth(fields, seeds):
    def row(field, noise):
        counts = range(5, 3 * len(field.halves[0]) + 1)
        errors = np.array(
            [[field.error_of(field.select(r, noise, s), noise, s) for r in counts] for s in seeds]
        )
        means = errors.mean(axis=0)
        rises = [np.max(e[..., 1:] / e[..., :-1]) - 1 for e in (means, errors)]
        ends = (f"{means[end]:.3f} at r = {counts[end]}" for end in (0, -1))
        return [field.title, noise, *ends, *(f"{rise:.1%}" for rise in rises)]

    say("### From r = 5 to three times the training rows, for the fields with few rows")
    header = ["Field, training rows", "Noise", "First", "Last", "Largest rise", "In any one seed"]
    table(header, (row(f, noise) for f in fields if len(f.halves[0]) < 50 for noise in NOISES))


def compare_times(_, seeds):
    W = WeatherField().rows()

    def row(center):
        ratios = []
        for seed in seeds:
            plain, result = timed(mpivcs.select_columns, W, 100, center=center, seed=seed)
            tuned = timed(mpivcs.select_columns, W, 100, center=center, seed=seed, goal="predict")
            ratios.append([tuned[0] / plain, result.timings["validate"] / plain])
        spans = np.quantile(ratios, [0.5, 0, 1], axis=0).T
        return [center, *("{:.3f} ({:.3f}–{:.3f})".format(*span) for span in spans)]

    say("### Times over that of the default goal, at r = 100: the median of pairs, and their range")
    table(["Centred", "`predict`", "The default's estimate"], map(row, (False, True)))


SECTIONS = {
    "errors": compare_errors,
    "estimates": compare_estimates,
    "growth": compare_growth,
    "time": compare_times,
}


def main():
    parser = parser_for(__doc__)
    add = parser.add_argument
    words = ("NAME", "FILE", "VARIABLE", "R,R")
    add("--field", nargs=4, action="append", default=[], metavar=words, help="another field")
    add("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS), help="to print")
    add("--seeds", type=int, default=5, help="runs for each mean")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # That the default goal overfits is what the table shows.
    generated = WeatherField(steps=600, latitudes=46, longitudes=90)
    fields = [
        Field("A1B", baselines.weather("A1B_north_america.nc"), (20, 50, 150)),
        Field("OSTIA", baselines.weather("ostia_monthly.nc"), (10, 20, 34)),
        *(
            Field(name, baselines.complete(path, variable), tuple(map(int, counts.split(","))))
            for name, path, variable, counts in arguments.field
        ),
        Field("Generated", generated.rows().astype(float), (20, 100)),
    ]
    for section in arguments.sections:
        SECTIONS[section](fields, range(arguments.seeds))


if __name__ == "__main__":
    main()
