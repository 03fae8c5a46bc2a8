"""The signals that a score is a weighted sum of. Each has a name, by which its weight is kept.

| Signals | Score an item by | Names |
| tables, bands of the low-rank part, attributes | a view of the row's history | "follows/last" |
| popularity | itself alone | "popular/0" |
| own | the row's own entry for it | "own/interest" |
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from oocimpute._base.threads import cached_property
from oocimpute._ranking.history import Rows
from oocimpute._ranking.interest import Interest

Array = np.ndarray
Weights = dict[str, float]

SCALED_BACK = 0.15  # times α: the power of an item's count that its low-rank factor is scaled by
_BAND_EDGES = 0, 1, 4, 8, 16, 32, 64, 128  # The eigenvectors between two edges share a weight.
_STEP_DECAY = 0.6  # what an entry keeps of its weight at each step back in a history
_DAMPING, _RARITY = 0.4, 0.3  # powers that divide an entry: of its row's size, of its item's count
POPULAR_HALF_LIVES = 1 / 8, 1 / 2, 2  # in horizons


class Csr(NamedTuple):
    """A sparse matrix, in compressed rows."""

    indptr: Array
    indices: Array
    values: Array


class Clock(NamedTuple):
    """For times that all rows share. The latest twentieth of the entries span one `horizon`."""

    start: float
    now: float
    horizon: float

    def share_since(self, times: Array) -> Array:
        """Of the whole period."""
        return ((self.now - times) / ((self.now - self.start) or self.horizon)).clip(0, 1)

    def decayed(self, times: Array, half_life: float) -> Array:
        return np.exp2((times - self.now).clip(max=0) / (half_life * self.horizon))


@dataclass(frozen=True)
class Signals:
    """What the fit learned of the items, before any weights."""

    interest: Interest
    alpha: float
    counts: Array
    v: Array  # the leading eigenvectors of SᵀS, scaled back
    tables: dict[str, Csr]
    attributes: Csr | None  # a row of unit length for each item
    # Rows of log(1 + count): of all entries; with a clock, of relevant ones at each rate of decay;
    # and for ratings, of all relevant ones.
    popularity: Array
    has_times: bool
    clock: Clock | None
    repeats: bool

    @property
    def bands(self) -> dict[str, slice]:
        edges = [edge for edge in _BAND_EDGES if edge < self.v.shape[1]] + [self.v.shape[1]]
        return {f"rank from {start + 1}": slice(start, stop) for start, stop in pairwise(edges)}

    @cached_property
    def history_scales(self) -> Array:
        """`v` scores with the eigenvectors times a power of the counts. A history is projected on
        the eigenvectors over that power, which is `v` with each item's row times this."""
        return self.counts.clip(1).astype(np.float32) ** (-2 * SCALED_BACK * self.alpha)

    def prior(self, weights: Weights) -> Array:
        """Each item's score for its popularity."""
        mix = [weights.get(f"popular/{k}", 0.0) for k in range(len(self.popularity))]
        return np.array(mix, np.float32) @ self.popularity

    def views(self, rows: Rows) -> dict[str, Array]:
        """Ways to weigh a row's entries."""
        shares: dict[str, Array] = {"all": np.ones(len(rows.items))}
        if self.interest.meaning == "ratings":
            shares["liked"] = rows.interests >= 1  # Ratings are in units of their mean.
        if self.has_times:
            steps = _steps_back(rows)
            shares |= {"last": steps == 0, "recent": _STEP_DECAY**steps}
        views = {name: _normalised(rows, share) for name, share in shares.items()}
        return views | {"rare": views["all"] * self._rarity[rows.items]}

    @cached_property
    def _rarity(self) -> Array:
        """A pick that few have made says more of a user."""
        counts = self.counts.clip(1)
        return ((counts / counts.mean()) ** -_RARITY).astype(np.float32)

    def own(self, rows: Rows) -> dict[str, Array]:
        """What each entry says of the row's wanting that very item again."""
        if not self.repeats:
            return {}
        interests = rows.interests
        found = {"own/had": np.ones(len(interests)), "own/interest": interests}
        found["own/root"] = np.sqrt(interests.clip(0))
        if self.clock:
            times = np.full(len(interests), self.clock.now) if rows.times is None else rows.times
            # The picks that it would have made since the last, had it kept its average pace.
            missed = self.interest.value_of(interests) * self.clock.share_since(times)
            found["own/missed"] = np.log1p(missed.clip(0))
        return found

    def names(self) -> list[str]:
        empty = Rows.of([0], [], [], None)
        linear = [*self.tables, *self.bands, *["attributes"] * (self.attributes is not None)]
        return [
            *(f"{signal}/{view}" for signal in linear for view in self.views(empty)),
            *(f"popular/{k}" for k in range(len(self.popularity))),
            *self.own(empty),
        ]

    def usual_weights(self) -> Weights:
        """Where the fit of the weights starts, and what is used where nothing validates."""
        near = self.tables["neighbours"].values
        unit = 1 / float(near.mean() if len(near) else 1)  # A typical neighbour then adds 0.1.
        weights = dict.fromkeys(self.names(), 0.0)
        view = "recent" if self.has_times else "all"
        weights |= {"neighbours/all": 0.1 * unit, "popular/0": 0.01}
        weights |= {f"{band}/all": 10.0 for band in self.bands}
        if self.has_times:
            weights["follows/recent"] = 2.0
        if self.attributes is not None:
            weights[f"attributes/{view}"] = 0.1
        if self.clock:
            weights |= self.newcomer_weights()
        if self.repeats:
            weights["own/root"] = 5.0
        return weights

    def newcomer_weights(self) -> Weights:
        """For a row with no history. These beat weights that are fitted on a single period."""
        return {"popular/0": 0.01, "popular/2": 1.0} if self.clock else {"popular/0": 1.0}


def _normalised(rows: Rows, shares: Array) -> Array:
    """Damped by the row's total, so that long and short histories score alike beside popularity."""
    totals = np.repeat(rows.sums(shares).clip(1) ** _DAMPING, rows.lengths)
    return (rows.interests * shares / totals).astype(np.float32)


def _steps_back(rows: Rows) -> Array:
    """How many later times its row has. Without times, each entry is a step."""
    if rows.times is None:
        steps = np.arange(len(rows.items))
    else:
        steps = np.cumsum(np.diff(rows.times, prepend=0) != 0)
    return steps[np.repeat(rows.indptr[1:] - 1, rows.lengths)] - steps
