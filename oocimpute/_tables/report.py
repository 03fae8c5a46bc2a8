"""What `impute` tells its user: how well each column can be filled, and which fills are guesses."""

import numpy as np

from oocimpute._base.errors import warn
from oocimpute._base.progress import say
from oocimpute._read import Rows
from oocimpute._read.detect.names import field_name
from oocimpute._read.detect.wide_layout import WideLayout
from oocimpute._tables.filler import Filler

_MOST_LINES = 60  # Of more columns, those that are filled worst are shown.
_NO_BETTER = 0.95  # of the mean's error


class Report:
    """It sees each piece of the table as that is filled."""

    def __init__(self, title: str, layout: WideLayout, filler: Filler) -> None:
        self._title, self._layout, self._filler = title, layout, filler
        self.holes = self._empty_rows = self._first_empty_line = 0
        self._other_lines = len(layout.above) + max(layout.header_lines - 1, 0)

    def add(self, rows: Rows) -> None:
        holes, alive = np.isnan(rows.cells), rows.sieve.alive
        empty = np.flatnonzero(alive)[holes.all(axis=1)]
        if len(empty) and not self._empty_rows:
            self._first_empty_line = rows.records.line(int(empty[0]))
        self.holes += int(np.count_nonzero(holes))
        self._empty_rows += len(empty)
        if not alive.all():
            self._other_lines += int(np.count_nonzero(rows.records.used[~alive]))

    def tell(self, keeps_notes: bool) -> None:
        self._tell_errors()
        layout, empty = self._layout, np.flatnonzero(self._filler.columns.counts == 0)
        if len(empty):
            warn(
                f"{field_name(layout.names, layout.columns.data[empty[0]])}{_more(len(empty))} has "
                "no values at all, so its fills are only guesses from the other columns",
                "to leave it as it is, name it in $skip_cols",
            )
        if self._empty_rows:
            warn(
                f"{self._title}: the row on line {self._first_empty_line:,}"
                f"{_more(self._empty_rows)} has no values at all, so its fills are only what is "
                "typical of each column",
                "delete such rows if they should not count as data",
            )
        if self._other_lines and not keeps_notes:
            warn(
                f"{self._title}: {self._other_lines:,} line(s) of titles, units, notes or bad data "
                "are not rows of the table, and are left out",
                "to keep them, give the output a name such as out.csv or out.xlsx",
            )

    def _tell_errors(self) -> None:
        layout, calibration = self._layout, self._filler.calibration
        ours, of_mean = calibration.errors
        cols = np.flatnonzero(of_mean > 0)
        if not len(cols):
            return
        shares = ours[cols] / of_mean[cols]
        shown = np.sort(np.argsort(-shares, kind="stable")[:_MOST_LINES])
        lines = [("column", "RMSE", "of its mean", "ratio", "")]
        for col, share in zip(cols[shown], shares[shown], strict=True):
            field = layout.columns.data[col]
            name = (layout.names and layout.names[field]) or str(field)
            name = " ".join(name.split())  # A heading may have line breaks.
            remark = "no better than its mean" if share > _NO_BETTER else ""
            lines.append(
                (name[:40], f"{ours[col]:.4g}", f"{of_mean[col]:.4g}", f"{share:.2f}", remark)
            )
        width = max(len(line[0]) for line in lines)
        which = f", in the worst {len(shown)} of {len(cols):,} columns" * (len(shown) < len(cols))
        say(f"Error on {calibration.cells:,} validation cells{which}:")
        for name, error, baseline, ratio, remark in lines:
            say(f"  {name:{width}}  {error:>10}  {baseline:>11}  {ratio:>5}  {remark}".rstrip())


def _more(count: int) -> str:
    return f" (and {count - 1:,} more)" if count > 1 else ""
