"""The command that fills a table."""

from typing import Any

import click

from oocimpute._base.progress import say
from oocimpute._cli import options
from oocimpute._cli.fitting import solver_of


def _listing(flag: str, metavar: str, help: str) -> Any:
    """A flag that takes items with commas between them, and may be repeated."""

    def joined(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
        return ",".join(given) or None

    return click.option(flag, multiple=True, callback=joined, metavar=metavar, help=help)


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
@click.option("--probabilities", metavar="FILE", help="Also list how likely each category is.")
@click.option("--draws", type=int, metavar="N", help="Write N random fills, in mice's long form.")
@_listing("--fill-cols", "A,B", "Fill only these columns, from all of them.")
@_listing("--below", "A=0.5,B=2", "The holes of these columns lie below a limit.")
@_listing("--above", "A=90", "Likewise, above one.")
@click.option("--ordered", is_flag=True, help="The rows are equal steps in time.")
@click.option("--period", type=int, metavar="N", help="Rows in a cycle; by default it is found.")
@options.reading
@options.method("auto", "soft", "hard")
@options.solving
@options.storing
@click.option("--overwrite", is_flag=True, help="Replace an array that is already there.")
@options.progress
def impute(table: str, output: str, method: str, **flags: Any) -> None:
    """Fill the holes of a wide table or an array. The same command again resumes.

    TABLE is text, a workbook, Parquet, .npy or Zarr.

    Numbers, categories and cells such as <0.5 are filled, each in the manner of its column. All
    else is kept. A flag of the low-rank model of fit, such as --max-rank, asks for that model;
    with --lam, --no-clip or another method, its predictions are written as they are.
    """
    from oocimpute._tables.api import impute_to

    keywords = options.given(flags)
    solve = solver_of(method, keywords)
    filled = impute_to(table, output, None if method == "auto" else solve, **keywords)
    where = "" if output == "-" else f"; the table is in {output}"
    say(f"Filled {filled:,} {'cell' if filled == 1 else 'cells'}{where}")
