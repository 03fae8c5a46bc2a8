"""What the user is told: how well each column can be filled, and which fills are guesses."""

import numpy as np

from oocimpute._base.errors import warn
from oocimpute._base.progress import say
from oocimpute._tables.calibration import Calibration
from oocimpute._tables.filler import Filler
from oocimpute._tables.forms import Form

_MOST_LINES = 60  # Of more columns, those that are filled worst are shown.
_NO_BETTER = 0.95  # of the mean's error


def report(form: Form, filler: Filler) -> None:
    """Once the table has been filled."""
    _tell_errors(form, filler.calibration)
    columns = filler.columns
    for col, code in columns.codes[:1]:
        warn_of_code(form.place_of_col(col) + _more(len(columns.codes)), code, "use $missing")
    if len(empty := np.flatnonzero(columns.counts == 0)):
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


def warn_of_code(place: str, code: float, remedy: str) -> None:
    warn(
        f"{place} often has {code:.12g}, far from its other values. Those cells are kept, but do "
        "not steer the fills",
        f"if it marks a missing value, {remedy}",
        missing=f"{code:.12g}",
    )


def _tell_errors(form: Form, calibration: Calibration) -> None:
    ours, of_mean = calibration.errors
    cols = np.flatnonzero(of_mean > 0)
    if not len(cols):
        return
    shares = ours[cols] / of_mean[cols]
    shown = np.sort(np.argsort(-shares, kind="stable")[:_MOST_LINES])
    lines = [("column", "RMSE", "of its mean", "ratio", "")]
    for col, share in zip(cols[shown], shares[shown], strict=True):
        name = (form.names and form.names[col]) or form.place_of_col(col).split()[-1]
        name = " ".join(name.split())[:40]  # A heading may have line breaks.
        remark = "no better than its mean" if share > _NO_BETTER else ""
        lines.append((name, f"{ours[col]:.4g}", f"{of_mean[col]:.4g}", f"{share:.2f}", remark))
    width = max(len(line[0]) for line in lines)
    which = f", in the worst {len(shown)} of {len(cols):,} columns" * (len(shown) < len(cols))
    say(f"Error on {calibration.cells:,} validation cells{which}:")
    for name, error, baseline, ratio, remark in lines:
        say(f"  {name:{width}}  {error:>10}  {baseline:>11}  {ratio:>5}  {remark}".rstrip())


def _more(count: int) -> str:
    return f" (and {count - 1:,} more)" if count > 1 else ""
