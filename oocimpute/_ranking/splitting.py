"""Hiding entries for validation as the future is hidden: the latest, if there is a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oocimpute._job import Job
from oocimpute._model.judging.relevance import Relevance
from oocimpute._model.judging.timeline import Timeline
from oocimpute._model.predictor import slots_of
from oocimpute._ranking.history import History, Rows
from oocimpute._ranking.interest import Interest
from oocimpute._ranking.turning import kept
from oocimpute._store import StoredMatrix

Array = np.ndarray

PANEL_ENTRIES = 1_000_000  # of its rows' histories
_RANDOM_SHARE, _LATEST_SHARE, _ENOUGH_LATEST = 0.15, 0.05, 2000


def usual_share(store: StoredMatrix) -> float:
    """Of each judged row's entries; or with times, of all entries. None of very few."""
    if store.nnz < 50:
        return 0.0
    if store.blocks.has_times:
        return float(np.clip(_ENOUGH_LATEST / store.nnz, _LATEST_SHARE, _RANDOM_SHARE))
    return _RANDOM_SHARE


class Questions(NamedTuple):
    """Some rows as they were in training, and the relevant items that were hidden from each."""

    histories: Rows
    answers: Rows

    def take(self, rows: Array) -> "Questions":
        return Questions(self.histories.take(rows), self.answers.take(rows))


@dataclass(frozen=True)
class Splitter:
    job: Job
    interest: Interest
    timeline: Timeline | None
    repeats: bool
    items: Array  # the column number of each

    def split(
        self, history: History, most_rows: int, turn: int = 0
    ) -> tuple[History, Questions | None, float]:
        """What is trained on, what is asked, and the latest time that the training may know."""
        validation, cut = self.job.validation, np.inf
        random = np.random.default_rng((self.job.options.seed or 0) + turn)
        if validation.holdout and self.timeline:
            cut = self.timeline.before_latest(validation.holdout.fraction)
        is_asked = self._asked(history, cut, most_rows, random)
        parts: list[Questions] = []

        def training() -> Iterator[Rows]:
            for start, block in zip(history.bounds, history, strict=False):
                asked = is_asked[start : start + block.height]
                if validation.given:
                    known, hidden = self._without_given(block, int(start))
                else:
                    known, hidden = self._hide(block, asked, cut, random)
                answers = hidden.where(self._is_relevant(hidden))
                rows = np.flatnonzero(asked & (answers.lengths > 0))
                parts.append(Questions(known, answers).take(rows))
                yield known

        trained = kept(self.job, training(), history.n_items)
        questions = Questions(*map(Rows.joined, zip(*parts, strict=True)))
        return trained, questions if questions.histories.lengths.any() else None, cut

    def _asked(self, history: History, cut: float, most: int, random: np.random.Generator) -> Array:
        """A sample of the rows that have something to hide."""
        is_eligible, lengths = [], np.concatenate([block.lengths for block in history])
        for start, block in zip(history.bounds, history, strict=False):
            if self.job.validation.given:
                is_eligible.append(self._given(int(start), block.height).lengths > 0)
            elif block.times is not None and cut < np.inf:
                is_eligible.append(block.sums(block.times > cut) > 0)
            else:
                is_eligible.append(block.lengths > (0 if self.repeats else 1))
        sample = random.permutation(np.flatnonzero(np.concatenate(is_eligible)))[:most]
        is_asked = np.zeros(len(lengths), bool)
        is_asked[sample[: lengths[sample].cumsum().searchsorted(PANEL_ENTRIES) + 1]] = True
        return is_asked

    def _hide(
        self, block: Rows, asked: Array, cut: float, random: np.random.Generator
    ) -> tuple[Rows, Rows]:
        """The block's known entries, and its hidden ones."""
        assert self.job.validation.holdout is not None
        is_asked, share = np.repeat(asked, block.lengths), self.job.validation.holdout.fraction
        if not self.repeats or not self.interest.is_logged:
            picks = np.ones(len(is_asked), np.int64)
        else:
            picks = np.rint(self.interest.value_of(block.interests)).clip(1, 1e9).astype(np.int64)
        times = block.times
        if times is None:
            left = picks.copy()
            left[is_asked] = random.binomial(picks[is_asked], 1 - share)
        elif self.timeline:
            left, times = _before(cut, picks, times, self.timeline.start, random)
        else:  # Each row has its own clock, so its last step is hidden.
            ends = np.repeat(block.indptr[1:] - 1, block.lengths)
            is_last, firsts = is_asked & (times == times[ends]), times[block.indptr[block.owners]]
            left = picks - is_last
            earlier = firsts + (times - firsts) * random.random(len(left)) ** (1 / left.clip(1))
            times = np.where(is_last, earlier, times)
        interests = np.where(left < picks, self.interest.of(left), block.interests)
        known = Rows.of(block.lengths, block.items, interests, times).where(left > 0)
        if times is not None and (is_drawn := (left < picks)[left > 0]).any():
            known = _at_known_times(known, is_drawn)
        return known, block.where(left < picks)

    def _without_given(self, block: Rows, start: int) -> tuple[Rows, Rows]:
        given, width = self._given(start, block.height), len(self.items)
        if self.repeats:
            return block, given
        cells, theirs = (rows.owners * width + rows.items for rows in (block, given))
        return block.where(~np.isin(cells, theirs)), given

    def _given(self, start: int, height: int) -> Rows:
        """The user's own validation entries for these rows."""
        numbers, parts = self.job.store.axes.row_index[start : start + height], []
        for rows, cols, values in self.job.validation.batches():
            rows, items = slots_of(numbers, rows), slots_of(self.items, cols)
            parts.append([part[(rows >= 0) & (items >= 0)] for part in (rows, items, values)])
        rows, items, values = map(np.concatenate, zip(*parts, strict=True))
        order, lengths = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=height)
        return Rows.of(lengths, items[order], self.interest.of(values[order]), None)

    def _is_relevant(self, rows: Rows) -> Array:
        least = Relevance.of(self.job.store, self.interest.takes_counts).least
        return (rows.interests >= self.interest.of(np.array(least)).astype(np.float32)) & (
            rows.interests > 0
        )


def _at_known_times(rows: Rows, is_drawn: Array) -> Rows:
    """In time order, with each drawn time moved to its row's next real one, or else its last.

    Left as they are, they would stand alone between the real baskets, and give the answers away.
    """
    assert rows.times is not None
    order, owners = np.lexsort([rows.times, rows.owners]), rows.owners
    places, is_real = np.arange(len(order)), ~is_drawn[order]
    later = np.minimum.accumulate(np.where(is_real, places, len(order))[::-1])[::-1]
    earlier = np.maximum.accumulate(np.where(is_real, places, -1))
    anchors = np.where(earlier >= rows.indptr[owners], earlier, rows.indptr[owners])
    anchors = np.where(later < rows.indptr[owners + 1], later, anchors)
    times = rows.times[order[anchors]]
    return Rows.of(rows.lengths, rows.items[order], rows.interests[order], times)


def _before(
    cut: float, picks: Array, times: Array, start: float, random: np.random.Generator
) -> tuple[Array, Array]:
    """How many of each entry's picks came by the cut, and when the last of those was.

    A store keeps only a pair's count and its latest time. So the earlier picks are drawn as if they
    were spread evenly from the start of the data to that time.
    """
    late, left, earlier = np.flatnonzero(times > cut), picks.copy(), times.copy()
    start = min(start, cut)
    left[late] = random.binomial(picks[late] - 1, (cut - start) / (times[late] - start))
    earlier[late] = start + (cut - start) * random.random(len(late)) ** (1 / left[late].clip(1))
    return left, earlier
