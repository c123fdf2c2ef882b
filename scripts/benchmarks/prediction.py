#!/usr/bin/env python3
"""Choose sensors on the first two thirds of a field's time steps, and rebuild the rest.

errors     the goal `predict` beside the default goal, PySensors, kriging and a tapered covariance
estimates  `unseen_error` divided by the true error
intervals  how often the 95% interval holds the truth, when readings are lost
growth     the largest rise of the true error from one r to the next
time       of `predict` and of the default goal's estimate, on the weather field W

Errors are relative to the later steps less the mean of the earlier ones, so above 1 is worse
than no sensors. Noise is in units of the earlier anomalies' standard deviation. Needs the extra
`benchmark`.

    scripts/benchmarks/prediction.py --field storm Tstorm.cdf t 20,40 --field UK uk.nc t2m 20,100
"""

import warnings
from dataclasses import dataclass
from functools import cached_property

import baselines
import kriging
import numpy as np
import xarray
from measuring import parser_for, say, table, timed

import mpivcs
from mpivcs.datasets.synthetic import WeatherField
from mpivcs.grid.positions import on_sphere

NOISES = (0, 0.3)
ASSUMED_NOISES = (0.03, 0.1, 0.3, 1)  # For PySensors, which does not tune this itself.


@dataclass(frozen=True)
class Field:
    name: str
    values: np.ndarray
    counts: tuple[int, ...]
    places: np.ndarray | None = None  # The latitudes, and the longitudes.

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

    def select(self, r, noise, seed, with_places=True, **options):
        """With `noise` None, for the default goal."""
        told = None if noise is None else noise * self.spread
        early = self.placed(self.halves[0]) if with_places else self.halves[0]
        return mpivcs.select_columns(early, r, center=True, noise=told, seed=seed, **options)

    def placed(self, values):
        """With the field's positions, if it has any."""
        if self.places is None:
            return values
        coords = {"lat": ("point", self.places[0]), "lon": ("point", self.places[1])}
        return xarray.DataArray(values, coords, ("step", "point"))

    def error_of(self, result, noise, seed):
        return self.error(result.reconstruct, result.columns, noise, seed)


def pysensors_error(field, r, noise, seeds):
    """The best, in hindsight, of QR and TPGR, of r or all modes, and of the assumed noises."""
    from pysensors import SSPOR, basis, optimizers

    early = field.halves[0]
    most_modes = min(len(early) - 1, early.shape[1])

    def error(modes, optimizer, assumed):
        model = SSPOR(basis.SVD(modes, random_state=0), optimizer, n_sensors=r)
        columns = model.fit(early, quiet=True, seed=0).get_selected_sensors()

        def rebuild(readings):
            return model.predict(readings, noise=assumed)

        return np.mean([field.error(rebuild, columns, noise, seed) for seed in seeds])

    return min(
        error(modes, optimizer, assumed)
        for assumed in field.spread * np.array(ASSUMED_NOISES)
        for modes in {min(r, most_modes), most_modes}
        for optimizer in (optimizers.QR(), optimizers.TPGR(r, noise=assumed))
    )


def kriging_error(field, model, r, noise, seeds):
    places = on_sphere(*field.places)
    columns, X = kriging.design(model, field.halves[0], places, r, noise * field.spread)
    return np.mean([field.error(lambda readings: readings @ X, columns, noise, s) for s in seeds])


def compare_errors(fields, seeds):
    def ours(field, r, noise, told, with_places=True):
        results = {seed: field.select(r, told, seed, with_places) for seed in seeds}
        return np.mean([field.error_of(result, noise, seed) for seed, result in results.items()])

    def row(field, r, noise):
        errors = [
            ours(field, r, noise, None) if r < len(field.halves[0]) else np.nan,
            pysensors_error(field, r, noise, seeds) if r < len(field.halves[0]) else np.nan,
            kriging_error(field, kriging.kriging, r, noise, seeds),
            kriging_error(field, kriging.tapered, r, noise, seeds),
            ours(field, r, noise, noise, with_places=False),
            ours(field, r, noise, noise),
        ]
        return [field.title, r, noise, *(f"{error:.3f}".replace("nan", "") for error in errors)]

    say("### Errors on the later steps")
    methods = ["Default goal", "PySensors", "Kriging", "Tapered", "Without places", "`predict`"]
    rows = (row(field, r, noise) for field in fields for r in field.counts for noise in NOISES)
    table(["Field, training rows", "r", "Noise", *methods], rows)


def compare_estimates(fields, seeds):
    def ratios(field, r, noise):
        if noise is None and r >= len(field.halves[0]):
            return ""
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


def compare_intervals(fields, seeds):
    def covered(field, result, lost, seed):
        """The shares at the places without a sensor, and at the failed sensors."""
        late = field.halves[1]
        readings = late[:, result.columns].copy()
        is_lost = np.random.default_rng(seed).random(readings.shape) < lost
        is_lost[is_lost.all(axis=1)] = False
        readings[is_lost] = np.nan
        errors = np.abs(result.reconstruct(readings) - late)
        is_inside = errors <= 1.96 * result.uncertainty(readings)
        at_failed = is_inside[:, result.columns][is_lost]
        return np.delete(is_inside, result.columns, axis=1).mean(), at_failed.mean()

    def row(field, r):
        results = {seed: field.select(r, 0, seed) for seed in seeds}
        shares = [
            np.mean(
                [covered(field, result, lost, seed) for seed, result in results.items()], axis=0
            )
            for lost in (0, 0.3, 0.6)
        ]
        return [field.title, r, *(f"{share:.0%}" for share in np.ravel(shares) if share >= 0)]

    say("### How often the 95% interval holds the truth")
    header = ["None lost", "30% lost", "At those", "60% lost", "At those"]
    table(["Field, training rows", "r", *header], (row(f, f.counts[0]) for f in fields))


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
    "intervals": compare_intervals,
    "growth": compare_growth,
    "time": compare_times,
}


def field_of(name, path, variable, counts):
    values, places = baselines.complete_with_places(path, variable)
    return Field(name, values, counts, places)


def usual_fields():
    from iris_sample_data import path

    generated = WeatherField(steps=600, latitudes=46, longitudes=90).rows().astype(float)
    places = np.meshgrid(np.linspace(-90, 90, 46), np.arange(0.0, 360, 4), indexing="ij")
    return [
        Field("Generated", generated, (20, 100), np.reshape(places, (2, -1))),
        field_of("A1B", f"{path}/A1B_north_america.nc", None, (20, 50, 150)),
        field_of("OSTIA", f"{path}/ostia_monthly.nc", None, (10, 20, 34, 100)),
    ]


def add_field_options(parser, sections):
    add = parser.add_argument
    words = ("NAME", "FILE", "VARIABLE", "R,R")
    add("--field", nargs=4, action="append", default=[], metavar=words, help="another field")
    add("--only-given", action="store_true", help="leave out A1B, OSTIA and generated fields")
    add("--sections", nargs="+", choices=sections, default=list(sections), help="to print")
    add("--seeds", type=int, default=5, help="runs for each mean")


def fields_of(arguments):
    given = [
        field_of(name, path, variable, tuple(map(int, counts.split(","))))
        for name, path, variable, counts in arguments.field
    ]
    return given if arguments.only_given else usual_fields() + given


def main():
    parser = parser_for(__doc__)
    add_field_options(parser, SECTIONS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # That the default goal overfits is what the table shows.
    fields = fields_of(arguments)
    for section in arguments.sections:
        SECTIONS[section](fields, range(arguments.seeds))


if __name__ == "__main__":
    main()
