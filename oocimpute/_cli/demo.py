"""The whole job on generated ratings."""

import time

import click

import oocimpute
from oocimpute._cli import options

_ROWS, _COLS, _ENTRIES = 2_000, 1_000, 300_000


@click.command()
@options.progress
def demo() -> None:
    """Generate ratings, fit them, and score the predictions."""
    import numpy as np

    from oocimpute._cli.synthetic import ratings

    click.echo(f"Generating {_ENTRIES:,} ratings by {_ROWS:,} users of {_COLS:,} items.")
    rows, cols, stars = map(np.concatenate, zip(*ratings(_ROWS, _COLS, _ENTRIES), strict=True))
    held = np.random.default_rng(0).random(_ENTRIES) < 0.1
    click.echo(f"Fitting nine tenths of them; {held.sum():,} are held out.")
    click.echo("The first run on a machine also compiles the kernels.")

    started = time.perf_counter()
    training = [(rows[~held], cols[~held], stars[~held])]
    run = oocimpute.fit(oocimpute.ingest(training, dtype="float32", progress=False))
    predictions = run.best.predict(rows[held], cols[held])
    click.echo(f"\n{run!r}\nIngest, fit and predict took {time.perf_counter() - started:.1f} s.")

    click.echo("\nSome held-out ratings:\n  user  item  rating  predicted")
    sample = np.column_stack([rows[held], cols[held], stars[held], predictions])
    for line in sample[:: len(sample) // 5 + 1]:
        click.echo("{:6.0f}{:6.0f}{:8.0f}{:11.2f}".format(*line))

    mean = stars[~held].mean()
    sums, counts = (np.bincount(cols[~held], weights, _COLS) for weights in (stars[~held], None))
    guesses = {
        "baseline: the mean rating": mean,
        "baseline: each item's mean": ((sums + mean) / (counts + 1))[cols[held]],
        "oocimpute": predictions,
    }
    click.echo("\nRMSE on the held-out ratings, lower is better:")
    for name, guess in guesses.items():
        click.echo(f"  {name:<28}{np.sqrt(np.mean((guess - stars[held]) ** 2)):.4f}")
    click.echo("\nNow with your own file:  oocimpute fit ratings.csv -o run")
