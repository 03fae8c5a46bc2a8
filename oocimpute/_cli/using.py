"""Commands on a fitted model: predict, evaluate, recommend, similar, plot."""

import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

import oocimpute
from oocimpute._base.progress import say
from oocimpute._cli import options
from oocimpute._cli.data import to_json

if TYPE_CHECKING:
    from oocimpute._model import Fitted
    from oocimpute._model.lists import TopColumns


def _filters(command: Any) -> Any:
    ids: dict[str, Any] = {"multiple": True, "metavar": "A,B|FILE"}
    command = click.option("--exclude", **ids, help="Never list these columns.")(command)
    return click.option("--among", **ids, help="List only these columns.")(command)


@click.command()
@click.argument("run")
@click.argument("pairs", metavar="PAIRS", nargs=-1, required=True)
@options.csv_output
@click.option(
    "--unknown",
    type=click.Choice(["fallback", "nan", "error"]),
    default="fallback",
    show_default=True,
    help="For an id that was not in the training data.",
)
@options.reading
@options.progress
def predict(
    run: str, pairs: tuple[str, ...], output: str | None, unknown: str, **reading: Any
) -> None:
    """Predict pairs, as CSV: row,col,prediction.

    RUN is a run, whose best model is used, or a saved model. PAIRS has row and column ids, in any
    format that ingest reads; its order is kept.
    """
    from oocimpute._cli.tables import write_entries
    from oocimpute._model import Scorer
    from oocimpute._read import open_source, options_for
    from oocimpute._write.guard import refuse_own_source

    refuse_own_source(output, pairs)
    model = _model_in(run).__wrapped__
    source = open_source(
        options.one_or_many(pairs), options_for(reading, True), like=model.axes, pairs=True
    )
    scorer, dtype = Scorer(model.axes, model.predictor, unknown), model.predictor.dtype
    batches = ((i, j, scorer(i, j).astype(dtype)) for i, j, _ in source.batches())
    write_entries(output, "row,col,prediction", batches)
    say(source.report.describe())
    scorer.finish()


@click.command()
@click.argument("run")
@click.argument("test", metavar="TEST", nargs=-1, required=True)
@click.option(
    "--top",
    type=click.IntRange(1),
    metavar="N",
    help="Judge each row's first N recommendations too. [default for a ranking model: 10]",
)
@click.option(
    "--include-observed/--no-include-observed",
    default=None,
    help="Let lists repeat a row's own columns. [default: if fitted with --repeats]",
)
@options.as_json
@options.reading
@options.progress
def evaluate(
    run: str, test: tuple[str, ...], top: int | None, as_json: bool, **keywords: Any
) -> None:
    """Measure the error, or the top-N lists, on held-out entries.

    RUN is a run, whose best model is used, or a saved model. TEST is in any format that ingest
    reads.

    With --top, an entry is relevant if it is a bare pair, is above 0 for a ranking model of counts,
    or else reaches the training mean. NDCG and recall are means over the rows that have a relevant
    entry, beside those of simple rules such as the most popular columns. The ideal list is cut at N
    too; recall divides by all of a row's relevant entries.
    """
    model = _model_in(run)
    scores = model.evaluate(options.one_or_many(test), top, **options.given(keywords))
    width = max(map(len, scores)) + 2
    lines = (
        f"{name:{width}}{value:{'.6g' if isinstance(value, float) else ''}}"
        for name, value in scores.items()
    )
    click.echo(to_json(scores) if as_json else "\n".join(lines))
    if top and (advice := model.__wrapped__.kind.advice_on_lists):
        say(advice)


@click.command()
@click.argument("run")
@click.argument("row_ids", metavar="[ROW_ID]...", nargs=-1)
@click.option("-n", type=click.IntRange(1), default=10, show_default=True, help="Columns a row.")
@options.csv_output
@click.option("--include-observed", is_flag=True, help="Rank all columns; needs no store.")
@click.option("--items", metavar="A,B", help="List for a new row that has these, oldest first.")
@_filters
@options.scheduler
@options.progress
def recommend(
    run: str,
    row_ids: tuple[str, ...],
    n: int,
    output: str | None,
    include_observed: bool,
    items: str | None,
    among: tuple[str, ...],
    exclude: tuple[str, ...],
    scheduler: str | None,
) -> None:
    """List the best new columns, as CSV or Parquet: row,col,score.

    RUN is a run, whose best model is used, or a saved model. With no ROW_ID, every row is listed.
    A FILE of columns has an id at the start of each line.

    A model of ratings orders by predicted rating. For what a row will pick next, fit with
    --method ranking.
    """
    import numpy as np

    from oocimpute._cli.tables import write_entries

    if items is not None and row_ids:
        raise click.UsageError("give ROW_ID or --items, not both")
    model, filters = _with_filters(run, output, among, exclude)
    axes, asked = model.axes, np.array(row_ids, object)
    if items is not None:
        top = model.for_items(items.split(","), n, include_observed, *filters)
        write_entries(output, "row,col,score", [_lines(model, "", top)])
        return

    def batches() -> Iterator[tuple[Any, ...]]:
        for top in model.top_columns(row_ids or None, n, include_observed, *filters, scheduler):
            places = np.repeat(np.arange(top.batch.start, top.batch.stop), top.counts)
            rows = asked[places] if row_ids else axes.rows.text(places)
            yield rows, axes.cols.text(top.cols), top.scores.astype(model.predictor.dtype)

    write_entries(output, "row,col,score", batches(), total=n * (len(row_ids) or axes.shape[0]))
    if advice := model.kind.advice_on_lists:
        say(advice)


@click.command()
@click.argument("run")
@click.argument("items", metavar="ITEM...", nargs=-1, required=True)
@click.option("-n", type=click.IntRange(1), default=10, show_default=True, help="For each ITEM.")
@options.csv_output
@_filters
@options.progress
def similar(
    run: str,
    items: tuple[str, ...],
    n: int,
    output: str | None,
    among: tuple[str, ...],
    exclude: tuple[str, ...],
) -> None:
    """List the columns most like each ITEM, as CSV or Parquet: item,similar,score.

    RUN is a run, whose best model is used, or a saved model.
    """
    from oocimpute._cli.tables import write_entries

    model, filters = _with_filters(run, output, among, exclude)
    lines = [_lines(model, item, model.similar(item, n, *filters)) for item in items]
    write_entries(output, "item,similar,score", lines)


@click.command()
@click.argument("run")
@click.option("-o", "--output", metavar="FILE", required=True, help="A .png, .svg or .pdf.")
def plot(run: str, output: str) -> None:
    """Draw errors, rank and singular values along the path."""
    oocimpute.open_run(run).plot(output)


def _with_filters(
    run: str, output: str | None, among: tuple[str, ...], exclude: tuple[str, ...]
) -> tuple["Fitted", tuple[Any, Any]]:
    from oocimpute._cli.tables import listed_ids
    from oocimpute._write.guard import refuse_own_source

    refuse_own_source(output, filter(os.path.isfile, among + exclude))
    model = _model_in(run).__wrapped__
    known = model.axes.cols
    return model, (listed_ids("--among", among, known), listed_ids("--exclude", exclude, known))


def _lines(model: "Fitted", label: str, top: "TopColumns") -> tuple[Any, ...]:
    import numpy as np

    labels, scores = np.full(len(top.cols), label, object), top.scores.astype(model.predictor.dtype)
    return labels, model.axes.cols.text(top.cols), scores


def _model_in(path: str) -> "oocimpute.Model":
    from oocimpute._run.opening import open_model

    return open_model(path)
