"""Features from which cells are observed: the leading singular vectors of that pattern."""

from typing import NamedTuple

import numpy as np

from oocimpute._engine.features import PatternGram
from oocimpute._engine.passes import Passes
from oocimpute._engine.simd import aligned
from oocimpute._solve.lanczos import Krylov

PATTERN_COUNT = 32
_DEPTH = 3  # Any basis gives a valid problem, and a more exact one predicts no better.
_ROW_POWER, _COL_POWER = 0.5, 0.25


class Pattern(NamedTuple):
    """A line with c entries has the sum of a table's rows at them, divided by √c."""

    long_table: np.ndarray
    short: np.ndarray  # the short lines' own features
    short_table: np.ndarray | None  # if those are rows: its sums over long lines are their table


def find_pattern(passes: Passes, short_counts: np.ndarray, weight: float, seed: int) -> Pattern:
    """With U s Vᵀ from D_r^-½ P D_c^-¼, the rows' features are U s and the columns' D_c^-½ Pᵀ U.

    Each side's are scaled to a mean squared length of `weight`.
    """
    dtype, counts = short_counts.dtype, np.maximum(short_counts, 1)[:, None]
    transposed, n_long = passes.entries.transposed, passes.entries.blocks.n_long
    long_power, short_power = (_COL_POWER, _ROW_POWER) if transposed else (_ROW_POWER, _COL_POWER)
    scales = counts**-short_power

    def gram_product(vectors: np.ndarray) -> np.ndarray:
        image = passes.run(PatternGram(aligned(vectors * scales, dtype), 2 * long_power)).matrix
        return image[:, : vectors.shape[1]] * scales

    start = np.random.default_rng(seed).random((len(counts), PATTERN_COUNT), np.float32)
    start = gram_product(start - np.float32(0.5))
    krylov = Krylov(gram_product, np.empty((len(counts), 0), dtype), start).begun()
    del start
    while krylov.depth < _DEPTH and krylov.extend():
        pass
    squares, coordinates = np.linalg.eigh(krylov.gram)
    kept = np.flatnonzero(squares > np.finfo(dtype).eps ** 0.5 * squares[-1])[::-1][:PATTERN_COUNT]
    vectors = krylov.vectors(coordinates[:, kept])
    del krylov

    long_table = aligned(vectors if transposed else vectors * scales, dtype)
    long_squares = np.vdot(long_table, passes.run(PatternGram(long_table, 1)).matrix)
    long_table *= np.sqrt(weight * n_long / float(long_squares))
    short_table = aligned(vectors * scales / np.sqrt(squares[kept]).astype(dtype), dtype)
    short = passes.run(PatternGram(short_table, 0.5)).matrix
    short /= np.sqrt(counts)
    size = np.sqrt(weight * len(short) / np.einsum("jk,jk->", short, short, dtype=np.float64))
    short *= size
    return Pattern(long_table, short, short_table * dtype.type(size) if transposed else None)
