"""What the user is told: how well each column can be filled, and which fills are guesses."""

import numpy as np

from oocimpute._base.errors import warn
from oocimpute._base.progress import say
from oocimpute._tables.categories import Decoder
from oocimpute._tables.filler import Filler
from oocimpute._tables.forms import Form
from oocimpute._write.guard import Destination

# With more columns than this, by whether they have names, a summary and the worst few are shown.
_MOST_NAMED, _MOST_NUMBERED, _WORST = 40, 12, 5
_NO_BETTER = 0.95  # of the mean's error


def report(form: Form, filler: Filler, out: Destination, is_drawn: bool = False) -> None:
    """Once the table has been filled."""
    if not is_drawn:
        _tell_errors(form, filler)
    columns = filler.columns
    if columns.codes:
        col, code = columns.codes[0]
        warn_of_code(form.place_of_col(col) + _more(len(columns.codes)), code, "use $missing")
    is_empty = (columns.counts == 0) & ~columns.has_limits
    if len(empty := np.intersect1d(np.flatnonzero(is_empty), filler.wanted)):
        warn(
            f"{form.place_of_col(empty[0])}{_more(len(empty))} has no values at all, so its fills "
            "are only guesses from the other columns",
            "to leave it as it is, name it in $skip_cols" if form.rounds_fills else "",
        )
    if not filler.is_ordered and (rows := form.empty_rows(columns)):
        warn(
            f"{form.title}: {rows[0]}{_more(rows[1])} has no values at all, so its fills are only "
            "what is typical of each column",
            "delete such rows if they should not count as data",
        )
    form.warn_of_losses(out)


def warn_of_code(place: str, code: float, remedy: str) -> None:
    warn(
        f"{place} often has {code:.12g}, far from its other values. Those cells are kept, but do "
        "not steer the fills",
        f"if it marks a missing value, {remedy}",
        missing=f"{code:.12g}",
    )


def _tell_errors(form: Form, filler: Filler) -> None:
    calibration = filler.calibration
    ours, of_mean = errors = calibration.errors.copy()
    for col in filler.categories:
        errors[:, col] = (calibration.decoders or {}).get(col, Decoder()).errors
    cols = np.intersect1d(np.flatnonzero(of_mean > 0), filler.wanted)
    if not len(cols):
        return
    shares = ours[cols] / of_mean[cols]
    heading, shown = f"Error on {calibration.cells:,} validation cells:", np.arange(len(cols))
    if len(cols) > (_MOST_NAMED if form.names else _MOST_NUMBERED):
        heading += (
            f" {np.median(shares):.2f} of the mean's, in the median of {len(cols):,} columns; "
            f"{np.count_nonzero(shares > _NO_BETTER):,} filled no better than by it. The worst:"
        )
        shown = np.argsort(-shares, kind="stable")[:_WORST]
    lines: list[tuple[str, ...]] = [("column", "RMSE", "of its mean", "ratio", "")]
    for col, share in zip(cols[shown], shares[shown], strict=True):
        name = (form.names and form.names[col]) or form.place_of_col(col).split()[-1]
        name = " ".join(name.split())[:40]  # A heading may have line breaks.
        usual, shape = ("mode", "{:.1%} wrong") if col in filler.categories else ("mean", "{:.4g}")
        remark = f"no better than its {usual}" if share > _NO_BETTER else ""
        lines.append((name, *map(shape.format, errors[:, col]), f"{share:.2f}", remark))
    width = max(len(line[0]) for line in lines)
    say(heading)
    for name, error, baseline, ratio, remark in lines:
        say(f"  {name:{width}}  {error:>11}  {baseline:>11}  {ratio:>5}  {remark}".rstrip())


def _more(count: int) -> str:
    return f" (and {count - 1:,} more)" if count > 1 else ""
