"""Hide cells for validation as the table's own holes lie: together, in runs, and in certain rows.

A cell that is hidden alone is too easy to guess if its twin column, or the next row, gives it away
and would be missing with it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

Array = np.ndarray

_TURNS = 8  # A row is used this many times, each time with other cells hidden.
_CLEAR = 4.0  # standard errors, by which a pattern is told from chance
_LEAST_TIE = 0.25  # the share of two columns' common holes that chance does not explain
_STRATA = 4
_EDGE = 0.4  # the share of a column's values that is hidden to test an extrapolation
_FEW_BEYOND = 0.15  # That is tested if more than this share of its holes need one.
# New rows may have holes anywhere, so a cell counts a little even in an unlikely row or column.
_LEAST_WEIGHT, _WHOLE_COLUMN = 0.15, 0.01


class Questions(NamedTuple):
    origins: Array  # Which of the given rows each is a copy of.
    hidden: Array  # The cells to hide in each copy.
    asked: Array  # Those of them whose errors count. The rest only go missing with them.


class Patterns:
    """Which columns go missing together, from a mask of the holes in some rows.

    Columns with the same number in `units` always do, as the indicators of one category.
    """

    def __init__(self, holes: Array, units: Array | None = None) -> None:
        units = np.arange(holes.shape[1]) if units is None else units
        _, firsts, self._units = np.unique(units, return_index=True, return_inverse=True)
        self._holes, self._firsts = holes[:, firsts], firsts
        self._ties = _ties(self._holes)

    def questions(self, seen: Array, random: np.random.Generator) -> Questions:
        """Ask for the `seen` cells of some rows, each under the pattern of a row that lacks it."""
        seen = seen[:, self._firsts]
        (height, width), turns = seen.shape, min(_TURNS, seen.shape[1])
        dealt = random.permuted(np.tile(np.arange(width) % turns, (height, 1)), axis=1)
        asked = np.vstack([(dealt == turn) & seen for turn in range(turns)])
        company, leads, leaders = np.zeros_like(asked), *np.zeros((2, len(asked)), int)
        for col in np.flatnonzero(self._ties.any(axis=1)):
            at = np.flatnonzero(asked[:, col])
            donors = random.choice(np.flatnonzero(self._holes[:, col]), len(at))
            laid = self._holes[donors] & self._ties[col]
            at, laid = at[laid.any(axis=1)], laid[laid.any(axis=1)]
            # Several patterns over one row would leave little of it, so one is kept, at random.
            asked[at, col], leads[at] = False, leads[at] + 1
            wins = random.random(len(at)) * leads[at] < 1
            company[at[wins]], leaders[at[wins]] = laid[wins], col
        asked[leads > 0] &= ~company[leads > 0]
        asked[leads > 0, leaders[leads > 0]] = True
        kept = asked.any(axis=1)
        origins = np.tile(np.arange(height), turns)[kept]
        hidden = (asked | company)[kept] & seen[origins]
        return Questions(origins, hidden[:, self._units], asked[kept][:, self._units])


def _ties(holes: Array) -> Array:
    """At [j, k]: whether column k is clearly more often missing where column j is."""
    marks = holes.astype(np.float32)
    both, counts = marks.T @ marks, holes.sum(axis=0)
    by_chance = np.outer(counts, counts) / max(len(holes), 1)
    elsewhere = (counts - both) * (counts / (len(holes) - counts).clip(1))[:, None]
    kept = 1 - counts / max(len(holes), 1)
    is_clear = both - by_chance > _CLEAR * np.sqrt(by_chance * np.outer(kept, kept))
    # In a small table, nothing is clear. Columns with the very same holes are tied even there.
    are_twins = (both == counts) & (both == counts[:, None]) & (both > 1)
    ties = (is_clear & (elsewhere < (1 - _LEAST_TIE) * both)) | are_twins
    np.fill_diagonal(ties, False)
    return ties


def run_length(holes: Array) -> int:
    """The length of the run, down its column, that a typical hole is in; 1 if that is chance."""
    pairs = np.count_nonzero(holes[1:] & holes[:-1])
    by_chance = (holes.mean(axis=0) ** 2).sum() * len(holes)
    if pairs - by_chance <= _CLEAR * np.sqrt(by_chance):
        return 1
    lengths = run_lengths(holes)
    return round(float(lengths @ lengths / lengths.sum()))


def run_lengths(holes: Array) -> Array:
    """Of all the runs of holes down the columns."""
    edges = np.flatnonzero(np.diff(np.pad(holes.T, ((0, 0), (1, 1))).ravel()))
    return edges[1::2] - edges[::2]


def relevance(rows: Array) -> tuple[Array, Array]:
    """For each cell, about 1 on average: how many of the holes it can stand for.

    That is more in a column with many holes, and in rows like those that have them, as far as the
    one other column that tells most of that shows. Holes beyond all the rows that have a value need
    an extrapolation. The second array is for those: cells at that edge, to be hidden all at once.
    """
    holes = np.isnan(rows)
    weights, at_edge, counts = np.ones(rows.shape), np.zeros(rows.shape), holes.sum(axis=0)
    if not counts.any():
        return weights, at_edge
    for col, driver in _drivers(rows):
        lacking, having = (~np.isnan(driver) & side for side in (holes[:, col], ~holes[:, col]))
        if not having.any():
            continue
        weights[having, col] = _odds(driver[having], driver[lacking])
        for values in (driver, -driver):
            beyond = np.mean(values[lacking] > values[having].max())
            edge = having & (values > np.quantile(values[having], 1 - _EDGE))
            if beyond > _FEW_BEYOND and edge.any():
                at_edge[edge, col] = beyond * having.sum() / edge.sum()
                weights[having, col] *= 1 - beyond
    weights = _LEAST_WEIGHT + (1 - _LEAST_WEIGHT) * weights
    if abs(counts - counts.mean()).max() <= _CLEAR * np.sqrt(counts.mean()):
        return weights, at_edge
    by_column = (counts / counts.mean() + _WHOLE_COLUMN) / (len(rows) - counts).clip(1)
    by_column *= len(rows) - counts.mean()
    return weights * by_column, at_edge * by_column


def _drivers(rows: Array) -> Iterator[tuple[int, Array]]:
    """Each column whose holes clearly follow another's ranks, and the values of that other."""
    holes, ranks = np.isnan(rows), np.zeros(rows.shape, np.float32)
    for at, values in enumerate(rows.T):
        ordered = np.sort(seen := values[~holes[:, at]])
        middles = ordered.searchsorted(seen) + ordered.searchsorted(seen, "right") - len(seen)
        ranks[~holes[:, at], at] = middles / max(np.linalg.norm(middles), 1)
    shares = holes.mean(axis=0)
    sums = abs(holes.T.astype(np.float32) @ ranks)
    for col in np.flatnonzero(sums.max(axis=1) > _CLEAR * np.sqrt(shares * (1 - shares)) + 1e-3):
        yield int(col), rows[:, sums[col].argmax()]


def _odds(having: Array, lacking: Array) -> Array:
    """For each of `having`: how much more often its stratum occurs among `lacking`."""
    tops = np.unique(np.quantile(having, np.arange(1, _STRATA + 1) / _STRATA, method="lower"))
    own, others = (tops[:-1].searchsorted(values) for values in (having, lacking))
    shares = [np.bincount(strata, minlength=len(tops)) / len(strata) for strata in (own, others)]
    return (shares[1] / shares[0])[own]
