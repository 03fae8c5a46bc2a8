"""Seeded ratings in the shape of a shop's review dump: both sides are large, and three users in
four rate once."""

from collections.abc import Iterator

import numpy as np

USERS, ITEMS = 4_200_000, 476_000  # which gives some eight million ratings
_BATCH_USERS = 250_000
_ZIPF, _MOST = 2.5, 500  # of a user's number of ratings
_HEAD = 50  # An item's popularity is 1 / (its place + this).
_MEAN, _OFFSET_SD, _NOISE_SD = 4, 0.5, 0.7
_SPECTRUM = 0.5 / np.arange(1, 9)


def ratings(users: int, items: int, seed: int = 0) -> Iterator[tuple[np.ndarray, ...]]:
    """Batches of (row, column, stars), in row order, with no pair repeated."""
    rng = np.random.default_rng(seed)
    popularity = np.cumsum(1 / (rng.permutation(items) + _HEAD))
    traits = rng.standard_normal((items, 1 + len(_SPECTRUM))) * (_OFFSET_SD, *_SPECTRUM)
    for start in range(0, users, _BATCH_USERS):
        counts = rng.zipf(_ZIPF, min(_BATCH_USERS, users - start)).clip(max=_MOST)
        picks = popularity.searchsorted(rng.random(counts.sum()) * popularity[-1])
        rows, cols = np.divmod(
            np.unique(np.repeat(range(len(counts)), counts) * items + picks), items
        )
        tastes = rng.standard_normal((len(counts), traits.shape[1]))
        score = _MEAN + _OFFSET_SD * tastes[rows, 0] + traits[cols, 0]
        score += np.einsum("ek,ek->e", tastes[rows, 1:], traits[cols, 1:])
        yield start + rows, cols, np.rint(rng.normal(score, _NOISE_SD)).clip(1, 5)
