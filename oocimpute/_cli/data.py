"""Commands on what is stored: ingest, export, info, verify."""

import json
import math
from typing import TYPE_CHECKING, Any

import click

import oocimpute
from oocimpute._base.progress import task
from oocimpute._cli import options

if TYPE_CHECKING:
    from oocimpute import Store


@click.command()
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
@click.option("-o", "--output", metavar="STORE", required=True, help="The folder or URL to make.")
@options.reading
@options.extras
@options.storing
@options.scheduler
@click.option("--overwrite", is_flag=True, help="Replace a store that is already there.")
@options.progress
def ingest(sources: tuple[str, ...], output: str, **keywords: Any) -> None:
    """Sort the entries of a matrix into a store.

    A SOURCE is a file, folder, glob, URL or store, or - for standard input. Its format is
    detected. Where sources repeat a pair, the later one wins.
    """
    store = oocimpute.ingest(options.one_or_many(sources), output, **options.given(keywords))
    click.echo(_describe(store))


@click.command()
@click.argument("path", metavar="STORE")
@options.csv_output
@options.progress
def export(path: str, output: str | None) -> None:
    """Write a store's entries as CSV or Parquet: row,col,value, and any weight and time."""
    from oocimpute._cli.tables import write_entries

    store = oocimpute.open_store(path).__wrapped__
    row_ids, col_ids = store.axes.rows, store.axes.cols
    batches = (
        (row_ids.text(i), col_ids.text(j), *(one for one in numbers if one is not None))
        for i, j, *numbers in store.whole_entries()
    )
    header = (
        "row,col,value" + ",weight" * store.blocks.has_weights + ",time" * store.blocks.has_times
    )
    write_entries(output, header, batches, total=store.nnz)


@click.command()
@click.argument("path")
@options.as_json
def info(path: str, as_json: bool) -> None:
    """Describe a store, run or model."""
    from oocimpute._run.opening import open_any

    found = open_any(path)
    if as_json:
        click.echo(to_json(found.__wrapped__.info()))
    else:
        click.echo(_describe(found) if isinstance(found, oocimpute.Store) else repr(found))


@click.command()
@click.argument("path")
@options.progress
def verify(path: str) -> None:
    """Check every file of a store, run or model."""
    from oocimpute._run.opening import open_any

    found = open_any(path)
    with task(f"Checking {path}"):
        found.__wrapped__.verify()
    unfinished = isinstance(found, oocimpute.Run) and not found.__wrapped__.state.complete
    remark = ", though its fit has not finished" if unfinished else ""
    click.echo(f"OK: the {type(found).__name__.lower()} {path} is whole{remark}")


def to_json(facts: dict[str, Any]) -> str:
    """Strict JSON, which has no NaN or infinity."""
    return json.dumps(json.loads(json.dumps(facts), parse_constant=lambda name: None), indent=2)


def _describe(store: "Store") -> str:
    (rows, cols), stats = store.shape, store.__wrapped__.stats
    facts, extras = store.__wrapped__.info(), ""
    if "values" in facts:
        extras += f"\nThe values are {facts['values']}"
    if "total_weight" in facts:
        extras += f"\nWeights that add up to {facts['total_weight']:g}"
    if "first_time" in facts:
        extras += f"\nTimes from {facts['first_time']:.15g} to {facts['last_time']:.15g}"
    return (
        f"Store of {rows:,} rows x {cols:,} columns, at {store.path}\n"
        f"{store.nnz:,} entries ({100 * store.nnz / math.prod(store.shape):.3g}% of the cells), "
        f"{store.dtype}: mean {stats.mean:g}, min {stats.min:g}, max {stats.max:g}{extras}"
    )
