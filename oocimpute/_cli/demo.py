"""The main job, on a generated array: it goes in with holes, and comes back complete."""

import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

import oocimpute
from oocimpute._cli import options

if TYPE_CHECKING:
    import numpy as np

_ROWS, _COLS, _CHUNK_ROWS = 100_000, 200, 5_000
_RANK, _NOISE, _MISSING = 5, 0.5, 0.6


@click.command()
@options.progress
def demo() -> None:
    """Generate an array with holes on disk, complete it, and score the fills."""
    import numpy as np
    import zarr

    click.echo(f"Writing a {_ROWS:,} x {_COLS} array: rank {_RANK}, plus noise of {_NOISE}.")
    click.echo(f"{_MISSING:.0%} of its cells are holes. A first run also compiles the kernels.")
    with tempfile.TemporaryDirectory() as folder:
        source, out = Path(folder, "holes.zarr"), Path(folder, "filled.zarr")
        holes = zarr.create_array(
            source, shape=(_ROWS, _COLS), chunks=(_CHUNK_ROWS, _COLS), dtype="float32"
        )
        for start in range(0, _ROWS, _CHUNK_ROWS):
            holes[start : start + _CHUNK_ROWS] = _chunk(start)[0]

        click.echo('\n>>> oocimpute.complete("holes.zarr", "filled.zarr")')
        started = time.perf_counter()
        fills = oocimpute.complete(source, out)[:_CHUNK_ROWS]
        click.echo(f"That took {time.perf_counter() - started:.1f} s.")

    seen, truth = _chunk(0)
    for title, cells in (("before", seen), ("after", fills), ("without holes or noise", truth)):
        click.echo(f"\nA corner, {title}:")
        for row in cells[:3, :8]:
            click.echo("".join("      ." if np.isnan(cell) else f"{cell:7.2f}" for cell in row))
    click.echo(f"\nRMSE of the fills in the first {_CHUNK_ROWS:,} rows, lower is better:")
    for name, guess in (("each column's mean", np.nanmean(seen, axis=0)), ("oocimpute", fills)):
        error = np.sqrt(np.mean((guess - truth)[np.isnan(seen)] ** 2))
        click.echo(f"  {name:<22}{error:.4f}")
    click.echo("\nNow with your own array or table:  oocimpute impute holes.zarr -o filled.zarr")


def _chunk(start: int) -> tuple["np.ndarray", "np.ndarray"]:
    """The rows from `start`, as they are observed and as they truly are."""
    import numpy as np

    columns = np.random.default_rng(0).normal(size=(_RANK, _COLS))
    random = np.random.default_rng(1 + start)
    truth = random.normal(size=(_CHUNK_ROWS, _RANK)) @ columns
    noisy = truth + random.normal(0, _NOISE, truth.shape)
    return np.where(random.random(truth.shape) < _MISSING, np.nan, noisy), truth
