#!/usr/bin/env python3
"""A network in daily use, chosen on the first two thirds of a field and run on the rest.

bars       error bars that follow the residuals, beside fixed ones
screening  what `screen` finds with one faulty station, and what it costs with none

It takes the fields of prediction.py, and generates stormy and rain-like ones.

    scripts/benchmarks/daily_use.py --field UK uk.nc t2m 20,100 --fault UK=6
"""

import warnings
from dataclasses import replace

import numpy as np
from measuring import parser_for, say, table
from prediction import Field, add_field_options, fields_of
from scipy.spatial.distance import cdist

import mpivcs

USUAL_FAULT = 3  # In standard deviations of the field.


def generated_fields():
    rng = np.random.default_rng(0)
    places = np.indices((24, 24)).reshape(2, -1) / 2 + [[45], [0]]
    x = 3**0.5 * cdist(places.T, places.T) / 2.5
    smooth = rng.standard_normal((3000, len(x))) @ np.linalg.cholesky((1 + x) * np.exp(-x)).T
    values = {
        "Gaussian": smooth,
        "Stormy": smooth * np.exp(0.7 * rng.standard_normal((len(smooth), 1))),
        "Rain": np.maximum(smooth - 0.5, 0) ** 2,
        "Showers": np.expm1(1.5 * np.maximum(smooth - 1, 0)),
    }
    return [Field(name, each, (40,), places) for name, each in values.items()]


def network_of(field, r, seed):
    """`r` is a number of sensors to choose, or the file of a given network."""
    if isinstance(r, int):
        return field.select(r, 0, seed)
    return mpivcs.evaluate(field.placed(field.halves[0]), r, center=True, seed=seed)


def compare_bars(fields, seeds, arguments):
    def scores(field, result):
        """The coverage, that in the tenth of the rows that vary most, and the interval score."""
        late = field.halves[1]
        readings = late[:, result.columns]
        errors = np.abs(np.delete(result.reconstruct(readings) - late, result.columns, axis=1))
        widths = 1.96 * np.delete(result.uncertainty(readings), result.columns, axis=1)
        is_inside = errors <= widths
        stormiest = np.argsort(np.mean(late**2, axis=1))[-(len(late) // 10) :]
        score = np.mean(2 * widths + 40 * np.maximum(errors - widths, 0))
        return is_inside.mean(), is_inside[stormiest].mean(), score / np.mean(errors**2) ** 0.5

    def row(field, r):
        results = [network_of(field, r, seed) for seed in seeds]
        ours = np.mean([scores(field, each) for each in results], axis=0)
        fixed = np.mean([scores(field, replace(each, residual_model={})) for each in results], 0)
        share = np.mean([each.residual_model["steady_share"] for each in results])
        cells = [f"{a:.0%} ({b:.0%})" for a, b in zip(ours[:2], fixed[:2], strict=True)]
        return [field.title, r, f"{share:.2f}", *cells, f"{ours[2] / fixed[2]:.2f}"]

    say("### The 95% error bars; in brackets, fixed ones")
    header = ["p", "Coverage", "In the stormiest tenth", "Interval score over that of fixed bars"]
    table(["Field, training rows", "r", *header], (row(f, r) for f in fields for r in f.counts))


def compare_screening(fields, seeds, arguments):
    faults = {name: float(size) for name, size in (each.split("=") for each in arguments.fault)}

    def outcome(field, result, seed):
        late = field.halves[1]
        sound = late[:, result.columns]
        rng = np.random.default_rng(seed)
        where = np.arange(len(late)), rng.integers(len(result.columns), size=len(late))
        faulty = sound.copy()
        faulty[where] += faults.get(field.name, USUAL_FAULT * field.spread) * rng.choice([-1, 1])
        fields = [
            result.reconstruct(readings, screen=screen)
            for readings in (sound, faulty)
            for screen in (False, True)
        ]
        clean, *others = (np.linalg.norm(each - late) for each in fields)
        is_left_out = ~np.isclose(fields[3][:, result.columns], faulty)
        return is_left_out[where].mean(), *(error / clean - 1 for error in others)

    def row(field, r):
        found = [outcome(field, network_of(field, r, seed), seed) for seed in seeds]
        named, of_sound, used, screened = np.mean(found, axis=0)
        return [
            field.title,
            r,
            f"{named:.0%}",
            f"{used:+.0%}",
            f"{screened:+.1%}",
            f"{of_sound:+.1%}",
        ]

    say("### In each row one random station is faulty. Errors are beside those of sound readings")
    header = ["Fault found", "Error if it is used", "If screened", "Sound readings, screened"]
    table(["Field, training rows", "r", *header], (row(f, r) for f in fields for r in f.counts))


SECTIONS = {"bars": compare_bars, "screening": compare_screening}


def main():
    parser = parser_for(__doc__)
    add_field_options(parser, SECTIONS)
    parser.add_argument(
        "--fault",
        action="append",
        default=[],
        metavar="NAME=SIZE",
        help=f"in that field's units (default: {USUAL_FAULT} standard deviations)",
    )
    parser.add_argument(
        "--network", action="append", default=[], metavar="NAME=LIST", help="stations on that field"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    fields = fields_of(arguments) + ([] if arguments.only_given else generated_fields())
    for name, path in (each.split("=") for each in arguments.network):
        fields = [replace(f, counts=(path, *f.counts)) if f.name == name else f for f in fields]
    for section in arguments.sections:
        SECTIONS[section](fields, range(arguments.seeds), arguments)


if __name__ == "__main__":
    main()
