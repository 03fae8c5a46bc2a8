"""Scores: a row's history times the weighted sum of the signals, plus popularity."""

import numpy as np

from oocimpute._base.threads import cached_property
from oocimpute._model import spans
from oocimpute._ranking import kernels
from oocimpute._ranking.history import Rows
from oocimpute._ranking.signals import Csr, Signals, Weights

Array = np.ndarray

SCORE_CELLS = 1 << 23  # Fewer rows at once would not repay reading the items' factor.


class Blend:
    """A table that `weights` does not name is left out, and costs nothing."""

    def __init__(self, signals: Signals, weights: Weights, newcomer: Weights | None = None) -> None:
        """`newcomer` weighs popularity for a row with no history."""
        self.signals, self.weights, self.n_items = signals, weights, len(signals.counts)
        self.most_rows = max(SCORE_CELLS // self.n_items, 1)  # to score at once
        self.prior = signals.prior(weights)
        self.newcomer = signals.prior(newcomer or weights)

    def scores(self, rows: Rows, with_popularity: bool = True) -> Array:
        """Of every item, in float32."""
        signals, views = self.signals, self.signals.views(rows)
        factor = self.factor(rows, views)
        if factor.any():
            scores = factor @ signals.v.T
        else:
            scores = np.zeros((rows.height, self.n_items), np.float32)
        if with_popularity:
            scores += self.prior
            scores[rows.lengths == 0] = self.newcomer
        for name, table in signals.tables.items():
            kernels.spread(rows.indptr, rows.items, self._weighed(name, views), *table, scores)
        if signals.attributes and (weighed := self._weighed("attributes", views)).any():
            tastes = np.zeros((rows.height, len(self._by_attribute.indptr) - 1), np.float32)
            kernels.spread(rows.indptr, rows.items, weighed, *signals.attributes, tastes)
            owners, liked = np.nonzero(tastes)
            sparse = Rows.of(np.bincount(owners, minlength=rows.height), liked, [], None)
            kernels.spread(*sparse[:2], tastes[owners, liked], *self._by_attribute, scores)
        if signals.repeats:
            np.add.at(scores, (rows.owners, rows.items), self._own(rows))
        return scores

    def factor(self, rows: Rows, views: dict[str, Array]) -> Array:
        """What the items' factor is multiplied by: the rows' side of the low-rank part."""
        v, total = self.signals.v, np.zeros((rows.height, self.signals.v.shape[1]), np.float32)
        scales = self.signals.history_scales[rows.items]
        for view, weighed in views.items():
            if (by_band := self._band_weights(view)).any():
                part = np.zeros_like(total)
                kernels.project(rows.indptr, rows.items, weighed * scales, v, part)
                total += part * by_band
        return total

    def best(self, rows: Rows, n: int, banned: Rows | None) -> tuple[Array, Array]:
        """Each row's n best scores and their items, in no order; -inf where it runs out of them."""
        best, items = (
            np.full((rows.height, n), -np.inf, np.float32),
            np.zeros((rows.height, n), int),
        )
        for span in spans(rows.height, self.n_items, SCORE_CELLS):
            some = np.arange(span.start, span.stop)
            scores = self.scores(rows.take(some))
            if banned:
                seen = banned.take(some)
                scores[seen.owners, seen.items] = -np.inf
            kernels.select(scores, best[span], items[span])
        return best, items

    def contributions(self, row: Rows, item: int) -> Array:
        """What each entry of a single row adds to an item's score."""
        signals, views = self.signals, self.signals.views(row)
        found = np.where(row.items == item, self._own(row), 0.0)
        alike = signals.v[row.items] * signals.history_scales[row.items, None] * signals.v[item]
        for view, weighed in views.items():
            found += weighed * (alike @ self._band_weights(view))
        is_item = np.arange(self.n_items) == item
        for name, table in signals.tables.items():
            found += self._weighed(name, views) * _rows_times(table, row.items, is_item)
        if signals.attributes:
            own = np.zeros((1, len(self._by_attribute.indptr) - 1), np.float32)
            single = Rows.of([1], [item], [], None)
            kernels.spread(*single[:2], np.ones(1, np.float32), *signals.attributes, own)
            cosines = _rows_times(signals.attributes, row.items, own[0])
            found += self._weighed("attributes", views) * cosines
        return found

    def _weighed(self, signal: str, views: dict[str, Array]) -> Array:
        """Each entry's weight in this signal."""
        parts = (self.weights.get(f"{signal}/{name}", 0.0) * view for name, view in views.items())
        return np.asarray(sum(parts), np.float32)

    def _own(self, rows: Rows) -> Array:
        parts = (self.weights.get(name, 0.0) * own for name, own in self.signals.own(rows).items())
        return sum(parts, np.zeros(len(rows.items))).astype(np.float32)

    def _band_weights(self, view: str) -> Array:
        """A band's weight holds up to the next band that has one."""
        weights = np.zeros(self.signals.v.shape[1], np.float32)
        for name, band in self.signals.bands.items():
            if (weight := self.weights.get(f"{name}/{view}")) is not None:
                weights[band.start :] = weight
        return weights

    @cached_property
    def _by_attribute(self) -> Csr:
        assert self.signals.attributes is not None
        indptr, attributes, values = self.signals.attributes
        owners = np.repeat(np.arange(self.n_items, dtype=np.int32), np.diff(indptr))
        order = np.argsort(attributes, kind="stable")
        return Csr(np.append(0, np.bincount(attributes).cumsum()), owners[order], values[order])


def _rows_times(table: Csr, rows: Array, vector: Array) -> Array:
    """`table[rows] @ vector`."""
    some = Rows(*table, None).take(rows)
    return some.sums(some.interests * vector[some.items])
