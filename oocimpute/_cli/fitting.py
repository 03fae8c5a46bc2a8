"""Commands that solve: fit and impute."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

import oocimpute
from oocimpute._base.progress import say
from oocimpute._cli import options
from oocimpute._cli.opening import open_model

if TYPE_CHECKING:
    from oocimpute import Run

_FUNCTIONS = {"auto": "fit", "soft": "soft_impute", "hard": "hard_impute", "ranking": "fit_ranking"}


@click.command()
@click.argument("sources", metavar="INPUT", nargs=-1, required=True)
@click.option("-o", "--output", metavar="RUN", required=True, help="The folder or URL to make.")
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
    if "warm_start" in keywords:
        keywords["warm_start"] = open_model(keywords["warm_start"])
    click.echo(repr(solve(options.one_or_many(sources), output, **keywords)))


@click.command()
@click.argument("table")
@click.option("-o", "--output", metavar="OUT", required=True, help="A file, or - for the screen.")
@options.reading
@options.solving
@options.storing
@options.progress
def impute(table: str, output: str, method: str, **flags: Any) -> None:
    """Fill the holes of a wide table.

    Observed cells, labels and annotation columns are kept. Here the auto method standardises the
    columns and does not clip, unless told otherwise.
    """
    from dataclasses import fields

    from oocimpute._read import ReadOptions
    from oocimpute._tables.impute import impute_table

    reading = ReadOptions(**{option.name: flags.pop(option.name) for option in fields(ReadOptions)})
    keywords = options.given(flags)
    if method == "ranking":
        raise click.UsageError("--method ranking gives scores, not values to fill a table with")
    solve = _solver(method, keywords)
    if method == "auto":
        keywords = {"scale": True, "clip": False} | keywords
    filled = impute_table(table, output, reading, lambda data: solve(data, **keywords).best)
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
