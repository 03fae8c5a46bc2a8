"""When a store's entries were made."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from oocimpute._store import StoredMatrix

RECENT_SHARE = 0.05  # of the entries
_SAMPLED = 500_000
_OWN_CLOCKS = 0.8  # If this share of the rows begin at the very first time, times are positions.
_OUTLIERS = 1e-4  # A few times are often nonsense, such as 1970 or 2099.


@dataclass(frozen=True)
class Timeline:
    times: np.ndarray  # an even sample, ascending

    @classmethod
    def of(cls, store: StoredMatrix) -> "Timeline | None":
        """None unless the entries have times that can be compared between rows."""
        if not store.blocks.has_times:
            return None
        firsts, step, sample = np.full(store.shape[0], np.inf), store.nnz // _SAMPLED + 1, []
        for rows, _, times in timed_entries(store):
            np.minimum.at(firsts, rows, times)
            sample.append(times[::step].copy())
        if np.mean(firsts[store.axes.row_index] == firsts.min()) >= _OWN_CLOCKS:
            return None
        timeline = cls(np.sort(np.concatenate(sample)))
        return timeline if timeline.horizon > 0 else None

    @property
    def start(self) -> float:
        return float(self.times[int(_OUTLIERS * len(self.times))])

    @property
    def end(self) -> float:
        return float(self.times[-1 - int(_OUTLIERS * len(self.times))])

    @property
    def horizon(self) -> float:
        """How long the recent entries took."""
        return self.end - self.before_latest(RECENT_SHARE)

    def before_latest(self, share: float) -> float:
        """The last time that has at least this share of the entries after it, or else the first."""
        first_late = self.times[-max(round(share * len(self.times)), 1)]
        return float(self.times[max(self.times.searchsorted(first_late) - 1, 0)])


def timed_entries(store: StoredMatrix) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Row numbers, column numbers and times, a block at a time."""
    for rows, cols, _, _, times in store.whole_entries():
        assert times is not None
        yield rows, cols, times
