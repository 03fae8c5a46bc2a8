"""The flags that commands share. Each is the keyword of the same name; None is its default."""

from collections.abc import Callable
from typing import Any

import click

from oocimpute._base.progress import showing

Keywords = dict[str, Any]


def given(keywords: Keywords) -> Keywords:
    """Only the flags that were used, so that every default is the library's own."""
    return {name: value for name, value in keywords.items() if value is not None}


def one_or_many(sources: tuple[str, ...]) -> str | list[str]:
    return sources[0] if len(sources) == 1 else list(sources)


def _together(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _option(*names: str, parse: Callable[[str], Any] | None = None, **settings: Any) -> Any:
    def callback(context: click.Context, option: click.Parameter, value: Any) -> Any:
        if value is None or value == ():
            return None
        if parse is None:
            return value
        try:
            if option.multiple:
                return [parse(part.strip()) for text in value for part in text.split(",")]
            return parse(value)
        except ValueError:
            raise click.BadParameter(f"cannot read {value!r}") from None

    return click.option(*names, default=None, callback=callback, **settings)


def _fraction_or_path(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _set_progress(context: click.Context, option: click.Parameter, value: bool) -> None:
    context.with_resource(showing(value))


progress = click.option(
    "--progress/--no-progress",
    default=True,
    expose_value=False,
    callback=_set_progress,
    help="Show progress on standard error.",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
csv_output = click.option("-o", "--output", metavar="OUT", help="Write to this file.")
memory = _option("--memory", metavar="AMOUNT", help="The most memory to use, such as 500MB.")
scheduler = _option(
    "--scheduler", metavar="ADDRESS", help="Run on the workers of this Dask scheduler."
)

reading = _together(
    _option("--row", metavar="COLUMN", help="Row ids: a name or 0-based position."),
    _option("--col", metavar="COLUMN", help="Column ids, likewise."),
    _option("--value", metavar="COLUMN", help="Values, likewise."),
    _option("--events", metavar="A=1,B=5", help="What each word among the values is worth."),
    _option(
        "--format",
        metavar="NAME",
        help="triples, wide, netflix, mtx, jsonl, parquet, npy, npz, zarr or xlsx.",
    ),
    _option("--sheet", metavar="NAME", help="Of a workbook: a name or 0-based position."),
    _option("--delimiter", metavar="TEXT", help="Such as ';', tab or space."),
    _option("--encoding", metavar="NAME", help="Such as latin-1."),
    _option(
        "--missing",
        parse=str,
        multiple=True,
        metavar="X,Y",
        help="Values that mean a hole; depth=-1 is one for that column.",
    ),
    _option(
        "--skip-cols",
        parse=str,
        multiple=True,
        metavar="A,B",
        help="Annotation columns of a wide table: names, patterns or 0-based positions.",
    ),
    _option(
        "--keep-cols",
        parse=str,
        multiple=True,
        metavar="A,B",
        help="The only columns of values, likewise, such as 'TPM_*'.",
    ),
    _option("--header/--no-header", help="Whether the text has a header. [default: detect it]"),
    _option("--on-bad", type=click.Choice(["error", "skip"]), help="For a line that is malformed."),
    _option("--dtype", type=click.Choice(["float32", "float64"]), help="[default: float32]"),
)

extras = _together(
    _option("--weight", metavar="COLUMN", help="Weights; for a matrix, a file of the same shape."),
    _option("--time", metavar="COLUMN", help="Times: ISO 8601, or numbers in any unit."),
)

storing = _together(
    _option(
        "--duplicates",
        type=click.Choice(["last", "first", "mean", "error", "sum"]),
        help="For a repeated pair. [default: last; sum for bare pairs and events]",
    ),
    _option("--compress", is_flag=True, help="Make the store smaller, and slower to read."),
    memory,
)

_METHODS = {
    "auto": "a model that is chosen by validation",
    "soft": "Soft-Impute on the values as they are",
    "hard": "Hard-Impute",
    "ranking": "scores for recommend, from ratings, counts or bare pairs",
}


def method(*names: str) -> Any:
    told = " ".join(f"{name}: {_METHODS[name]}." for name in names)
    choice = click.Choice(names)
    return click.option("--method", type=choice, default="auto", show_default=True, help=told)


solving = _together(
    _option(
        "--lam",
        "--lams",
        "lams",
        parse=float,
        multiple=True,
        metavar="X",
        help="A penalty; may be repeated. [default: a path down from the largest useful one]",
    ),
    _option("--max-rank", type=int, metavar="R", help="The highest rank allowed."),
    _option("--tol", type=float, metavar="T", help="The relative duality gap to reach."),
    _option("--max-passes", type=int, metavar="N", help="The most passes over the data a model."),
    _option(
        "--validation",
        parse=_fraction_or_path,
        metavar="SHARE|FILE",
        help="The entries that choose the best model: a share, such as 0.1, or a file of others.",
    ),
    _option("--threads", type=int, metavar="N", help="[default: all cores]"),
    scheduler,
    _option("--seed", type=int, metavar="N", help="For the validation split and the solver."),
    _option("--mean/--no-mean", help="auto: fit the overall mean."),
    _option("--row-offsets/--no-row-offsets", help="auto: fit an offset for each row."),
    _option("--col-offsets/--no-col-offsets", help="auto: fit an offset for each column."),
    _option("--alpha", type=float, metavar="A", help="auto, ranking: the power of the counts."),
    _option("--scale/--no-scale", help="auto: standardise the columns."),
    _option("--clip/--no-clip", help="auto: keep predictions in the observed range."),
    _option("--delta", type=float, metavar="D", help="soft: the least norm with SSE at most D."),
    _option("--gamma", type=float, metavar="G", help="soft: use MC+, with this concavity."),
    _option("--unshrink", is_flag=True, help="soft: refit the singular values."),
    _option("--accelerate/--no-accelerate", help="soft: without it, the paper's plain iteration."),
    _option(
        "--ranks",
        "--rank",
        "ranks",
        parse=int,
        multiple=True,
        metavar="R,S",
        help="hard: solve at these ranks.",
    ),
)
