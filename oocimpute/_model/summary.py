"""The figures of solutions, as records that print as a table."""

from collections.abc import Callable
from html import escape
from typing import Any

from oocimpute._model.kind import Kind, Learned, kind_for
from oocimpute._model.saved import StoredSolution

Record = dict[str, Any]

_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "lam": ("lambda", "{:.6g}".format),
    "rank": ("rank", str),
    "alpha": ("alpha", "{:g}".format),
    "objective": ("objective", "{:.8g}".format),
    "gap": ("gap", "{:.1e}".format),
    "stationarity": ("stationarity", "{:.1e}".format),
    "train_rmse": ("train rmse", "{:#.4g}".format),
    "validation_rmse": ("validation rmse", "{:#.4g}".format),
    "validation_ndcg": ("validation ndcg", "{:.4f}".format),
    "seconds": ("seconds", "{:.2f}".format),
    "remark": ("", str),
}


def kind_in(source: Learned) -> type[Kind[Any]]:
    """Of a solution in memory or on disk."""
    return source.kind if isinstance(source, StoredSolution) else kind_for(source)


def attributes_in(source: Learned) -> dict[str, Any]:
    """A kind's small facts, without reading any array."""
    if isinstance(source, StoredSolution):
        return source.group.attrs
    return kind_for(source).attributes(source)


def figures(solution: Learned) -> Record:
    """Every kind has the same keys first, with None for what it does not measure."""
    report, kind = solution.report, kind_in(solution)
    record = {
        "lam": float(solution.lam),
        "rank": len(solution.d),
        "objective": float(report.objective),
        "gap": report.gap,
        "stationarity": report.stationarity,
        "converged": bool(report.converged),
        "capped": bool(report.capped),
        "train_rmse": None,
        "validation_rmse": report.validation_rmse,
        "passes": report.passes,
        "seconds": report.seconds,
    }
    return record | kind.figures(attributes_in(solution), report)


def one_line(solution: Learned) -> str:
    record = figures(solution)
    keys = [key for key in kind_in(solution).headline if record[key] is not None]
    parts = [f"{_COLUMNS[key][0]} {_COLUMNS[key][1](record[key])}" for key in keys]
    return ", ".join(filter(None, [*parts, _remark(record)]))


class Summary(list[Record]):
    """A list of dicts, one a model, that prints as a table."""

    def __repr__(self) -> str:
        rows = _cells(self)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = (
            "  ".join(
                cell.rjust(width) if title else cell
                for cell, width, title in zip(row, widths, rows[0], strict=True)
            )
            for row in rows
        )
        return "\n".join(line.rstrip() for line in lines) if self else "(no models)"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        return html_table(self)


def html_table(records: list[Record]) -> str:
    titles, *rows = _cells(records)
    body = "".join(_html_row("td", row) for row in rows)
    return f"<table><thead>{_html_row('th', titles)}</thead><tbody>{body}</tbody></table>"


def _cells(records: list[Record]) -> list[list[str]]:
    """The titles and then the rows, without the columns that no model fills."""
    records = [record | {"remark": _remark(record)} for record in records]
    if all(record["gap"] is not None for record in records):
        records = [record | {"stationarity": None} for record in records]
    keys = [key for key in _COLUMNS if any(record.get(key) is not None for record in records)]
    rows = [
        ["" if record[key] is None else _COLUMNS[key][1](record[key]) for key in keys]
        for record in records
    ]
    return [[_COLUMNS[key][0] for key in keys], *rows]


def _remark(record: Record) -> str | None:
    remarks = {
        "best": record.get("best"),
        "capped": record["capped"],
        "not converged": not record["converged"] and not record["capped"],
    }
    return ", ".join(remark for remark, applies in remarks.items() if applies) or None


def _html_row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
