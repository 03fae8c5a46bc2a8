"""The command that fits a path of models."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

import oocimpute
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
@click.option(
    "--reweight/--no-reweight",
    default=None,
    help="auto: hardly shrink the strong components. By default, validation decides.",
)
@click.option("--row-features", metavar="TABLE", help="auto: a row id, then what is known of it.")
@click.option("--col-features", metavar="TABLE", help="auto, ranking: the same for columns.")
@click.option(
    "--values",
    type=click.Choice(["ratings", "counts", "weights", "ignore"]),
    help="ranking: what the values mean. [default: by their field's name, or their look]",
)
@click.option(
    "--repeats", is_flag=True, default=None, help="ranking: a row may want a column again."
)
@click.option("--warm-start", metavar="RUN", help="Start from this run's best, or a saved model.")
@options.reading
@options.extras
@options.storing
@click.option("--overwrite", is_flag=True, help="Replace the run there, rather than resume it.")
@options.progress
def fit(sources: tuple[str, ...], output: str, method: str, **flags: Any) -> None:
    """Fit a path of models. The same command again resumes.

    INPUT is a store, or anything that ingest reads.
    """
    keywords = options.given(flags)
    solve = solver_of(method, keywords)
    click.echo(repr(solve(options.one_or_many(sources), output, **keywords)))


def solver_of(method: str, keywords: dict[str, Any]) -> Callable[..., "Run"]:
    """The method's function, once no flag is found to belong to other methods only."""
    functions = {name: getattr(oocimpute, function) for name, function in _FUNCTIONS.items()}
    taken = {name: inspect.signature(function).parameters for name, function in functions.items()}
    for keyword in keywords:
        methods = [name for name in taken if keyword in taken[name]]
        if methods and method not in methods:
            flag = "--" + keyword.replace("_", "-")
            raise click.UsageError(f"{flag} needs --method {' or '.join(methods)}, not {method}")
    return functions[method]
