"""The solver's current point, Z = A Bᵀ, and how it is kept in the form of an SVD."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from oocimpute._base.errors import DataError
from oocimpute._engine import visits
from oocimpute._engine.entries import count_weights
from oocimpute._engine.passes import Passes, Sums, Visit
from oocimpute._engine.simd import aligned, aligned_zeros, padded, product
from oocimpute._solve.penalties import Penalty

LONG_OFFSETS, SHORT_OFFSETS = 0, 1
_NEGLIGIBLE = 1e-8  # of the largest singular value; a dying component would linger below it
_DAMPING = 0.1  # of the curvature that the data gives an average line


class Iterate:
    """A is the tall factor, which `passes` holds, and B is `short`.

    Once balanced, D_r A = U √d and D_c B = V √d, where U d Vᵀ is the SVD of the matrix that
    the penalty sees. Offsets ride in two leading columns, [a, 1] in A and [1, b] in B, so the
    kernels need no second form.
    """

    def __init__(self, passes: Passes, data_norm: float) -> None:
        self.data_norm = data_norm
        self.passes, self.problem = passes, passes.entries.problem
        blocks, problem = passes.entries.blocks, self.problem
        self.dtype = np.dtype(blocks.dtype)
        self.eps = float(np.finfo(self.dtype).eps)
        has_offsets = problem.long_ridge is not None or problem.short_ridge is not None
        self.first = 2 if problem.has_mean or has_offsets else 0
        self.entries, self.short_weights = blocks.nnz, np.ones(blocks.n_short, self.dtype)
        self.clear()
        if problem.holdout is not None or problem.alpha:
            counts = self.short_counts
            self.entries = int(counts.sum())
            if not self.entries:
                raise DataError("validation holds out every entry; give a smaller fraction")
            weights = count_weights(counts, self.entries / blocks.n_short, problem.alpha)
            self.short_weights = weights.astype(self.dtype)
            passes.entries = replace(passes.entries, mean_count=self.entries / blocks.n_long)
        self._short_scales = np.sqrt(self.short_weights)[:, None]

    @cached_property
    def short_counts(self) -> np.ndarray:
        return self.passes.run(visits.count, lines=len(self.short))["counts"]

    @property
    def rank(self) -> int:
        return len(self.d)

    @property
    def components(self) -> slice:
        """The columns of both factors that make up Z."""
        return slice(self.first, self.first + self.rank)

    def clear(self) -> None:
        """Go to Z = 0, with no offsets."""
        self.d, self.mean = np.zeros(0), 0.0
        self.short = self.new_factor(len(self.short_weights), 0, ones=LONG_OFFSETS)
        self.passes.replace_tall(
            lambda start, stop: self.new_factor(stop - start, 0, SHORT_OFFSETS)
        )

    def new_factor(self, rows: int, rank: int, ones: int) -> np.ndarray:
        factor = aligned_zeros(rows, self.first + rank, self.dtype)
        if self.first:
            factor[:, ones] = 1
        return factor

    def run(self, visit: Visit, writes: bool = False, **shared: Any) -> Sums:
        """A pass that needs the residual."""
        mean = self.dtype.type(self.mean)
        return self.passes.run(visit, writes, short=self.short, mean=mean, **shared)

    def ridges(self, penalty: Penalty, side: int) -> np.ndarray:
        """For each column of a side's factor: weighted ridge, flat ridge, if it moves, damping."""
        ridges = np.zeros((4, self.first + self.rank))
        ridges[0, self.components], ridges[2, self.components] = penalty.slope(self.d), 1
        if not penalty.is_convex:
            # With no ridge, a line with fewer entries than the rank could leap anywhere.
            density = self.entries / self.passes.entries.blocks.n_long / len(self.short)
            ridges[3, self.components] = _DAMPING * density * self.d
        offset_ridge = (self.problem.long_ridge, self.problem.short_ridge)[side]
        if offset_ridge is not None:
            ridges[1:3, side] = offset_ridge, 1
        return aligned(ridges, self.dtype)

    def unweighted(self, short_columns: np.ndarray) -> np.ndarray:
        """D_c⁻¹ times a matrix on the short side."""
        return short_columns / self._short_scales if self.problem.alpha else short_columns

    def weighted(self, short_columns: np.ndarray) -> np.ndarray:
        return short_columns * self._short_scales if self.problem.alpha else short_columns

    def over_roots(self, factor: np.ndarray) -> np.ndarray:
        """The columns of Z in a factor, each divided by its √d."""
        return factor[:, self.components] / np.sqrt(self.d).astype(self.dtype)

    def balance(self, sums: Sums) -> None:
        """Rewrite Z as its SVD, which gives the factors their least ridge penalty.

        `sums` has the tall factor's `gram` and `totals`.
        """
        own, short = self.components, self.weighted(self.short)
        long_root = _square_root(sums["gram"][own, own])
        short_root = _square_root((short.T @ short)[own, own].astype(np.float64))
        left, d, right = np.linalg.svd(long_root.T @ short_root)
        rank = int(np.count_nonzero(d > max(4 * self.eps, _NEGLIGIBLE) * d.max(initial=0)))
        self.d = d[:rank]

        # Written without an inverse, so that nearly dependent columns do no harm.
        rotations = np.zeros((2, self.short.shape[1], padded(self.first + rank)))
        rotations[:, range(self.first), range(self.first)] = 1
        rotations[0, own, self.components] = short_root @ right[:rank].T
        rotations[1, own, self.components] = long_root @ left[:, :rank]
        rotations[:, :, self.components] /= np.sqrt(self.d)
        if self.problem.has_mean:
            self._centre_offsets(sums["totals"], rotations)
        self.passes.rotate(rotations[0])
        self.short = product(self.short, rotations[1])

    def _centre_offsets(self, long_totals: np.ndarray, rotations: np.ndarray) -> None:
        """The mean is free and the offsets are not, so it takes over whatever they share."""
        long_shift = long_totals[LONG_OFFSETS] / self.passes.entries.blocks.n_long
        short_shift = self.short[:, SHORT_OFFSETS].mean(dtype=np.float64)
        rotations[0, SHORT_OFFSETS, LONG_OFFSETS] = -long_shift
        rotations[1, LONG_OFFSETS, SHORT_OFFSETS] = -short_shift
        self.mean += float(long_shift + short_shift)


def _square_root(gram: np.ndarray) -> np.ndarray:
    """An L with L Lᵀ = gram, accurate however much the columns' lengths differ."""
    try:
        return np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        lengths = np.sqrt(np.diag(gram))
        safe = np.where(lengths > 0, lengths, 1)
        values, vectors = np.linalg.eigh(gram / np.outer(safe, safe))
        return lengths[:, None] * vectors * np.sqrt(np.maximum(values, 0))
