"""`complete`, from an array with holes to the whole one.

big: 150,000 x 500 of rank 10 in Zarr under memory="400MB", beside Dask's copy of it.
taller: the same, and an array ten times as tall.
traffic: a table of sensors in time (--traffic, a CSV with a header), as xarray and as Zarr.
photograph: scikit-learn's two, in grey, with half of the pixels hidden.
--against adds the `fit` and the `SoftImputer` of another checkout to the last two.
"""

import shutil
import subprocess
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np

from tools._harness import Measured, Table, measure, megabytes, parser_of, run_cases, timed

ROWS, COLUMNS, RANK, SEEN, NOISE, CHUNK = 150_000, 500, 10, 0.8, 0.5, 5000
MEMORY = "400MB"
IN_ANOTHER_CHECKOUT = """
import sys, time, numpy, oocimpute
from oocimpute.sklearn import SoftImputer
holed, threads, found = numpy.load(sys.argv[1]), int(sys.argv[2]), {}
holes = numpy.nonzero(numpy.isnan(holed))
ways = {
    "fit": lambda: oocimpute.fit(holed, threads=threads).best.predict(*holes),
    "SoftImputer": lambda: SoftImputer(threads=threads).fit_transform(holed)[holes],
}
for name, way in ways.items():
    start = time.perf_counter()
    found[name] = numpy.append(way(), time.perf_counter() - start)
numpy.savez(sys.argv[1] + ".npz", **found)
"""


def signal(chunk: int) -> np.ndarray:
    loadings = np.random.default_rng(0).normal(size=(COLUMNS, RANK)) * np.linspace(1, 0.2, RANK)
    return np.random.default_rng([1, chunk]).normal(size=(CHUNK, RANK)) @ loadings.T


def generated(options: Namespace, rows: int) -> Path:
    import zarr

    chunks = max(round(rows * options.scale / CHUNK), 1)
    path = options.work / f"low-rank-{chunks}.zarr"
    if not path.exists():
        shape, draft = (chunks * CHUNK, COLUMNS), path.with_stem("unfinished")
        settings = {"chunks": (CHUNK, COLUMNS), "fill_value": np.nan, "overwrite": True}
        array = zarr.create_array(draft, shape=shape, dtype="f4", **settings)
        for chunk in range(chunks):
            random = np.random.default_rng([2, chunk])
            cells = signal(chunk) + NOISE * random.normal(size=(CHUNK, COLUMNS))
            array.blocks[chunk] = np.where(random.random(cells.shape) < SEEN, cells, np.nan)
        draft.rename(path)
    return path


def copy_with_dask(source: Path, out: Path, threads: int) -> float:
    import dask
    import dask.array

    with dask.config.set(num_workers=threads):
        return timed(lambda: dask.array.from_zarr(str(source)).to_zarr(str(out)))[0]


def complete(source: Path, out: Path, threads: int) -> float:
    import zarr  # noqa: F401  (Imports are left out of Dask's time too.)

    from oocimpute import complete

    return timed(complete, source, out, memory=MEMORY, threads=threads, progress=False)[0]


def run(job: Callable[..., float], source: Path, options: Namespace) -> tuple[Measured, float]:
    """What it cost, and its RMSE on the signal at the holes of the last chunk."""
    import zarr

    shutil.rmtree(out := options.work / "out.zarr", ignore_errors=True)
    cost = measure(job, source, out, options.threads, threads=options.threads)
    holed, filled = (zarr.open_array(path, mode="r") for path in (source, out))
    last = holed.shape[0] // CHUNK - 1
    errors = (filled.blocks[last] - signal(last))[np.isnan(holed.blocks[last])]
    shutil.rmtree(out)
    return cost, float(np.sqrt(np.mean(errors**2)))


def race(title: str, runs: dict[str, tuple[Callable[..., float], int]], options: Namespace) -> None:
    run(complete, generated(options, 2 * CHUNK), options)  # compiles the kernels
    table, first = Table(title, "", "seconds", "over the first", "peak", "RMSE"), None
    for name, (job, rows) in runs.items():
        cost, error = run(job, generated(options, rows), options)
        first = first or cost.result
        error = None if np.isnan(error) else error
        table.row(name, cost.result, cost.result / first, megabytes(cost.peak), error)


def big(options: Namespace) -> None:
    runs = {"Dask's copy": (copy_with_dask, ROWS), "complete": (complete, ROWS)}
    race(f"{ROWS:,} x {COLUMNS} under {MEMORY}", runs, options)


def taller(options: Namespace) -> None:
    runs = {f"{rows:,} rows": (complete, rows) for rows in (ROWS, 10 * ROWS)}
    race(f"complete under {MEMORY}", runs, options)


def compare(title: str, truth: np.ndarray, hidden: float, options: Namespace) -> None:
    import xarray
    import zarr

    import oocimpute as oi

    holes = (np.random.default_rng(0).random(truth.shape) < hidden) & ~np.isnan(truth)
    holed = np.where(holes, np.nan, truth)
    stored = zarr.create_array(options.work / "real.zarr", data=holed, overwrite=True)
    ways = {
        "complete, xarray": (xarray.DataArray(holed), None),
        "complete, Zarr": (stored, options.work / "out.zarr"),
    }
    found = {}
    for name, arguments in ways.items():
        seconds, filled = timed(oi.complete, *arguments, threads=options.threads, overwrite=True)
        found[name] = np.asarray(filled)[holes], seconds
    if options.against:
        np.save(file := options.work / "real.npy", holed)
        command = [sys.executable, "-W", "ignore", "-c", IN_ANOTHER_CHECKOUT, file]
        subprocess.run([*command, str(options.threads)], cwd=options.against, check=True)
        for name, both in np.load(f"{file}.npz").items():
            found[f"the other checkout's {name}"] = both[:-1][holes[np.isnan(holed)]], both[-1]
    shape = "{:,} x {:,}".format(*truth.shape)
    table = Table(f"{title}, {shape}, with {hidden:.0%} hidden", "", "RMSE", "seconds")
    for name, (fills, seconds) in found.items():
        table.row(name, f"{np.sqrt(np.mean((fills - truth[holes]) ** 2)):.2f}", float(seconds))


def traffic(options: Namespace) -> None:
    if options.traffic is None:
        print("\ntraffic needs --traffic FILE")
        return
    compare("Traffic", np.genfromtxt(options.traffic, delimiter=",")[1:], 0.3, options)


def photograph(options: Namespace) -> None:
    from sklearn.datasets import load_sample_image

    for name in ("china.jpg", "flower.jpg"):
        compare(name, load_sample_image(name).mean(axis=2), 0.5, options)


CASES = {"big": big, "taller": taller, "traffic": traffic, "photograph": photograph}


def main() -> None:
    parser = parser_of(__doc__, CASES)
    parser.add_argument("--traffic", type=Path, help="such as the Hangzhou metro's passenger flow")
    parser.add_argument("--against", type=Path, help="the folder of another checkout")
    run_cases(CASES, parser.parse_args())


if __name__ == "__main__":
    main()
