"""Rows in time order: errors, and how often 90% intervals hold.

traffic: the Hangzhou metro (--traffic, 2,700 x 80 with a header) under the masks of transdim.
generated: series with no period, two periods, a trend or one column, under three kinds of hole.
panel: cigarette sales (--panel, years x states), with one state's last 12 years hidden, in turn.
long: a million rows of 10 columns under memory="500MB".
"""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import oocimpute as oi
from oocimpute.sklearn import SoftImputer
from tools._harness import Table, measure, megabytes, parser_of, run_cases

Array = np.ndarray

SENSORS, SLOTS, DAYS = 80, 108, 25
LOST_YEARS = 12


def published_masks() -> Iterator[tuple[str, Array]]:
    def draw(*shape: int) -> Array:
        return np.random.RandomState(1000).rand(*shape) <= 0.3

    yield "at random", draw(SENSORS, SLOTS, DAYS).T.reshape(-1, SENSORS)
    yield "whole days of a sensor", draw(SENSORS, DAYS).T.repeat(SLOTS, axis=0)
    yield "six steps of all sensors", draw(SLOTS * DAYS // 6).repeat(6)[:, None]


def judged(truth: Array, hidden: Array, threads: int, ordered: bool) -> tuple[Array, Array]:
    """The error at each hidden cell, and whether its interval holds."""
    holed, asked = np.where(hidden, np.nan, truth), hidden & ~np.isnan(truth)
    imputer = SoftImputer(ordered=ordered, threads=threads).fit(holed)
    low, high = imputer.transform_interval(holed)
    return (imputer.transform(holed) - truth)[asked], ((low <= truth) & (truth <= high))[asked]


def rmse(errors: Array) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def interpolation_error(truth: Array, hidden: Array) -> float:
    times, seen = np.arange(len(truth)), ~hidden & ~np.isnan(truth)
    lines = [np.interp(times, times[at], one[at]) for one, at in zip(truth.T, seen.T, strict=True)]
    return rmse((np.transpose(lines) - truth)[hidden & ~np.isnan(truth)])


def traffic(options: Namespace) -> None:
    if options.traffic is None:
        print("\ntraffic needs --traffic FILE")
        return
    truth = np.genfromtxt(options.traffic, delimiter=",", skip_header=1)
    truth[truth == 0] = np.nan  # as in the published comparison
    table = Table("Hangzhou", "30% hidden", "RMSE", "hold", "interpolation")
    for name, hidden in published_masks():
        errors, hold = judged(truth, hidden, options.threads, ordered=True)
        table.row(name, f"{rmse(errors):.2f}", hold.mean(), interpolation_error(truth, hidden))


def generated(options: Namespace) -> None:
    random, times = np.random.default_rng(7), np.arange(1800)[:, None]

    def wave(period: float, width: int = 5) -> Array:
        return np.sin(2 * np.pi * times / period + random.uniform(0, 6, width))

    drift = lfilter([1], [1, -0.95], random.normal(size=(len(times), 2)), axis=0)
    signals = {
        "no period": drift @ random.normal(size=(2, 5)) / 3,
        "two periods": 2 * wave(24) + wave(168),
        "a trend": wave(12) + times / 100,
        "one column": wave(50, 1) + drift[:, :1] / 10,
    }
    table = Table(
        "Generated, with noise of 0.3", "series", "holes", "RMSE", "hold", "unordered", "hold",
        "interpolation",
    )  # fmt: skip
    for name, signal in signals.items():
        truth, width = signal + 0.3 * random.normal(size=signal.shape), signal.shape[1]
        for holes, run, across in (("single", 1, width), ("runs", 30, width), ("outages", 6, 1)):
            hidden = (random.random((len(times) // run, across)) < 0.2).repeat(run, axis=0)
            both = (judged(truth, hidden, options.threads, ordered) for ordered in (True, False))
            figures = [figure for errors, hold in both for figure in (rmse(errors), hold.mean())]
            table.row(name, holes, *figures, interpolation_error(truth, hidden))


def panel(options: Namespace) -> None:
    if options.panel is None:
        print("\npanel needs --panel FILE")
        return
    truth = np.genfromtxt(options.panel, delimiter=",", skip_header=1)[:, 1:]
    found, of_fit = [], []
    for state in range(0, truth.shape[1], round(1 / min(options.scale, 1))):
        hidden = np.zeros(truth.shape, bool)
        hidden[-LOST_YEARS:, state] = True
        found.append(judged(truth, hidden, options.threads, ordered=False))
        model = oi.fit(np.where(hidden, np.nan, truth), threads=options.threads).best
        of_fit.append(model.predict(*np.nonzero(hidden)) - truth[hidden])
    errors, hold = np.swapaxes(found, 0, 1)
    table = Table("A panel, with no setting", "states", "RMSE", "hold", "RMSE of fit")
    table.row(len(errors), rmse(errors), hold.mean(), rmse(np.array(of_fit)))


def complete_long(source: Path, threads: int) -> None:
    out = source.with_stem("filled")
    oi.complete(source, out, ordered=True, memory="500MB", threads=threads, overwrite=True)


def long(options: Namespace) -> None:
    random, times = np.random.default_rng(0), np.arange(round(1e6 * options.scale))[:, None]
    truth = np.sin(times * 2 * np.pi / 24 + np.arange(10)) + random.normal(0, 0.3, (len(times), 10))
    hidden = random.random(truth.shape) < 0.2
    np.save(source := options.work / "long.npy", np.where(hidden, np.nan, truth))
    run = measure(complete_long, source, options.threads, threads=options.threads)
    errors = (np.load(source.with_stem("filled")) - truth)[hidden]
    table = Table("A long series, with noise of 0.3", "rows", "RMSE", "seconds", "peak")
    table.row(len(times), rmse(errors), run.seconds, megabytes(run.peak))


CASES = {"traffic": traffic, "generated": generated, "panel": panel, "long": long}


def main() -> None:
    parser = parser_of(__doc__, CASES)
    parser.add_argument("--traffic", type=Path, help="the Hangzhou metro's passenger flow")
    parser.add_argument("--panel", type=Path, help="a CSV with a header, and the year first")
    warnings.simplefilter("ignore", oi.OocImputeWarning)
    run_cases(CASES, parser.parse_args())


if __name__ == "__main__":
    main()
