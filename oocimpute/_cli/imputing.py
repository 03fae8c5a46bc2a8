"""The command that fills a table."""

from typing import Any

import click

from oocimpute._base.progress import say
from oocimpute._cli import options
from oocimpute._cli.fitting import solver_of


@click.command()
@click.argument("table")
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    required=True,
    help="A file of text, .parquet, .xlsx, .npy or .zarr, or - for the screen.",
)
@click.option("--intervals", metavar="FILE", help="Also list each fill with its 90% interval.")
@click.option("--ordered", is_flag=True, help="The rows are equal steps in time.")
@click.option("--period", type=int, metavar="N", help="Rows in a cycle; by default it is found.")
@options.reading
@options.method("auto", "soft", "hard")
@options.solving
@options.storing
@click.option("--overwrite", is_flag=True, help="Replace an array that is already there.")
@options.progress
def impute(table: str, output: str, intervals: str | None, method: str, **flags: Any) -> None:
    """Fill the holes of a wide table or an array. The same command again resumes.

    TABLE is text, a workbook, Parquet, .npy or Zarr.

    Observed cells, labels and annotation columns are kept. Fills keep to their column's range and
    decimals. A flag of the low-rank model of fit, such as --max-rank, asks for that model;
    with --lam, --no-clip or another method, its predictions are written as they are.
    """
    from oocimpute._tables.api import impute_to

    keywords = options.given(flags)
    solve = solver_of(method, keywords)
    filled = impute_to(table, output, None if method == "auto" else solve, intervals, **keywords)
    where = "" if output == "-" else f"; the table is in {output}"
    say(f"Filled {filled:,} {'cell' if filled == 1 else 'cells'}{where}")
