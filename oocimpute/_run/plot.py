"""The picture of a path: errors, rank and singular values."""

import io
import os
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from oocimpute._base.errors import SettingError, import_extra
from oocimpute._disk import Location
from oocimpute._model.metrics import Metric

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BLUE, _ORANGE, _GREY = "#1f6fb2", "#d9690f", "#666666"


def draw_path(
    records: Sequence[dict[str, Any]],
    spectra: Sequence[np.ndarray],
    metric: Metric,
    path: str | os.PathLike[str] | None = None,
) -> "Figure":
    """Draw a run's summary and its models' `d`. Needs no display, and leaves pyplot alone."""
    figure = _figure_class()(figsize=(12, 3.8), layout="constrained")
    errors, ranks, values = figure.subplots(1, 3, sharex=True)
    by_lam = len({record["lam"] for record in records}) == len(records) and records[0]["lam"] > 0
    x = np.array([record["lam" if by_lam else "rank"] for record in records], float)

    for key, label, colour in (
        ("train_rmse", "training", _BLUE),
        (metric.field, "validation", _ORANGE),
    ):
        series = np.array([record[key] for record in records], float)  # None becomes NaN.
        if np.isfinite(series).any():
            errors.plot(x, series, "o-", color=colour, markersize=4, label=label)
    errors.set(title=metric.title, ylabel=metric.label)

    ranks.plot(x, [record["rank"] for record in records], "o-", color=_BLUE, markersize=4)
    ranks.set(title="Rank", ylabel="rank")
    ranks.yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)

    _draw_spectra(values, x, spectra)
    for panel in (errors, ranks, values):
        panel.set_xlabel("λ (the penalty weakens to the right)" if by_lam else "rank")
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
        for place in x[[record["best"] for record in records]]:
            label = f"best, at {place:.4g}"
            panel.axvline(place, color=_GREY, linestyle="--", linewidth=1, label=label)
    if errors.lines:
        errors.legend(frameon=False)
    if by_lam:
        if x.min() > 0:
            errors.set_xscale("log")
            _plain_ticks(errors.xaxis, x)
        errors.invert_xaxis()
    else:
        errors.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    if path is not None:
        _save(figure, Location.of(path))
    return figure


def _draw_spectra(panel: "Axes", x: np.ndarray, spectra: Sequence[np.ndarray]) -> None:
    """One line for the largest value of each model, one for the second, and so on."""
    panel.set(title="Singular values", ylabel="d")
    table = np.full((len(spectra), max(map(len, spectra))), np.nan)
    for line, d in zip(table, spectra, strict=True):
        line[: np.count_nonzero(d > 0)] = np.sort(d[d > 0])[::-1]
    if np.isfinite(table).any():
        panel.plot(x, table, ".-", color=_BLUE, alpha=0.5, linewidth=0.8, markersize=3)
        panel.set_yscale("log")
        _plain_ticks(panel.yaxis, table[np.isfinite(table)])


def _plain_ticks(axis: Any, values: np.ndarray) -> None:
    """Label a logarithmic axis 20, 50, 100, as powers of ten alone are too few on a short one."""
    from matplotlib import ticker

    steps = (1, 2, 5) if values.max() < 300 * values.min() else (1,)
    axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def _save(figure: "Figure", location: Location) -> None:
    kind = location.path.suffix.removeprefix(".").lower() or "png"
    if kind not in figure.canvas.get_supported_filetypes():
        raise SettingError(f"cannot draw a .{kind} file; end the name in .png, .svg or .pdf")
    picture = io.BytesIO()
    figure.savefig(picture, format=kind, dpi=130)
    location.write_bytes(picture.getvalue())


@cache
def _figure_class() -> Any:
    class NotebookFigure(import_extra("matplotlib.figure", "plot").Figure):  # type: ignore[misc]
        """A notebook draws plain figures only once pyplot has been used."""

        def _repr_png_(self) -> bytes:
            picture = io.BytesIO()
            self.savefig(picture, format="png")
            return picture.getvalue()

    return NotebookFigure
