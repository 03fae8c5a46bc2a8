"""Commands that solve: fit and impute."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

import oocimpute
from oocimpute._base.progress import say
from oocimpute._cli import options

if TYPE_CHECKING:
    from oocimpute import Run

_FUNCTIONS = {"auto": "fit", "soft": "soft_impute", "hard": "hard_impute", "ranking": "fit_ranking"}


@click.command()
@click.argument("sources", metavar="INPUT", nargs=-1, required=True)
@click.option("-o", "--output", metavar="RUN", required=True, help="The folder or URL to make.")
@options.method(*_FUNCTIONS)
@options.solving
@click.option(
    "--pattern/--no-pattern",
    default=None,
    help="auto: learn from which cells are observed. By default, validation decides.",
)
@click.option("--row-features", metavar="TABLE", help="auto: a row id, then what is known of it.")
@click.option("--col-features", metavar="TABLE", help="auto: the same for columns, such as genres.")
@click.option("--warm-start", metavar="RUN", help="Start from this run's best, or a saved model.")
@options.reading
@options.storing
@click.option("--overwrite", is_flag=True, help="Replace the run there, rather than resume it.")
@options.progress
def fit(sources: tuple[str, ...], output: str, method: str, **flags: Any) -> None:
    """Fit a path of models. The same command again resumes.

    INPUT is a store, or anything that ingest reads.
    """
    keywords = options.given(flags)
    solve = _solver(method, keywords)
    click.echo(repr(solve(options.one_or_many(sources), output, **keywords)))


@click.command()
@click.argument("table")
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    required=True,
    help="A file of text, .parquet or .xlsx, or - for the screen.",
)
@click.option("--intervals", metavar="FILE", help="Also list each fill with its 90% interval.")
@options.reading
@options.method("auto", "soft", "hard")
@options.solving
@options.storing
@options.progress
def impute(table: str, output: str, intervals: str | None, method: str, **flags: Any) -> None:
    """Fill the holes of a wide table.

    Observed cells, labels and annotation columns are kept. Fills keep to their column's range and
    decimals. Any flag of the solver asks for the low-rank model of fit, with standardised columns;
    with --lam, --no-clip or another method, its predictions are written as they are.
    """
    from dataclasses import fields
    from functools import partial

    from oocimpute._base.budget import limited_to
    from oocimpute._job.options import whole
    from oocimpute._read import ReadOptions
    from oocimpute._tables.fitting import fit_low_rank, fit_table, keeps_range
    from oocimpute._tables.impute import impute_table

    reading = {option.name: flags.pop(option.name) for option in fields(ReadOptions)}
    keywords = options.given(flags)
    solve = _solver(method, keywords)
    solve = fit_low_rank if method == "auto" else solve
    if keeps_range(solve, keywords):
        reading["dtype"] = reading["dtype"] or "float64"
    fit = partial(fit_table, solve=solve, **keywords)
    with limited_to(whole("threads", keywords.get("threads"), least=1)):
        filled = impute_table(table, output, ReadOptions(**reading), fit, intervals)
    where = "" if output == "-" else f"; the table is in {output}"
    say(f"Filled {filled:,} {'cell' if filled == 1 else 'cells'}{where}")


def _solver(method: str, keywords: dict[str, Any]) -> Callable[..., "Run"]:
    """The method's function, once no flag is found to belong to other methods only."""
    functions = {name: getattr(oocimpute, function) for name, function in _FUNCTIONS.items()}
    taken = {name: inspect.signature(function).parameters for name, function in functions.items()}
    for keyword in keywords:
        methods = [name for name in taken if keyword in taken[name]]
        if methods and method not in methods:
            flag = "--" + keyword.replace("_", "-")
            raise click.UsageError(f"{flag} needs --method {' or '.join(methods)}, not {method}")
    return functions[method]
