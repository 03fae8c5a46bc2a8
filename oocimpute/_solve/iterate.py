"""The solver's current point, Z = A Bᵀ, and how it is kept in the form of an SVD."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from oocimpute._base.errors import DataError
from oocimpute._engine import visits
from oocimpute._engine.blocks import Block
from oocimpute._engine.entries import count_weights
from oocimpute._engine.features import Features, LongFeatures
from oocimpute._engine.judging import Judge
from oocimpute._engine.passes import Passes
from oocimpute._engine.rows import Ridges
from oocimpute._engine.shelves import Shelf, TallFactor
from oocimpute._engine.simd import aligned_zeros, padded, product
from oocimpute._engine.spreading import by_rows, rotated
from oocimpute._solve.features import LongBasis, Metric

LONG_OFFSETS, SHORT_OFFSETS = 0, 1
LIGHT = 4  # entries; up to here, solving a line afresh is quicker than improving a stored one
NO_LIGHT_LINES = -1
_NEGLIGIBLE = 1e-8  # of the largest singular value; a dying component would linger below it


@dataclass(frozen=True)
class Workspace:
    """What the solver is lent. A shelf is asked for by the number of values that it will hold."""

    passes: Passes
    tall_shelf: Callable[[int], Shelf]
    residual_shelf: Callable[[int], Shelf]
    max_rank: int
    sum_squares: float  # of the values, as the passes give them
    mean: float = 0.0
    clip: tuple[float, float] | None = None  # the range that predictions are kept in


class Rotation(NamedTuple):
    """What the factors were multiplied by. A gradient turns with the other side's factor."""

    long: np.ndarray
    short: np.ndarray


class Iterate:
    """A is `tall`, on the long side, and B is `short`.

    Once balanced, D_r A = U √d and D_c B = V √d, where U d Vᵀ is the SVD of the matrix that
    the penalty sees. Offsets ride in two leading columns, [a, 1] in A and [1, b] in B, so the
    kernels need no second form. With features, K^-½ takes the place of D, and `loadings` is the
    long side's G, in `long_basis`.
    """

    tall: TallFactor

    def __init__(self, workspace: Workspace) -> None:
        self.passes, self._workspace = workspace.passes, workspace
        blocks, problem = self.passes.entries.blocks, self.passes.entries.problem
        self.dtype, self.n_long = np.dtype(blocks.dtype), blocks.n_long
        self.eps, self.data_norm = float(np.finfo(self.dtype).eps), math.sqrt(workspace.sum_squares)
        self.has_mean, self.clip = problem.has_mean, workspace.clip
        has_offsets = problem.long_ridge is not None or problem.short_ridge is not None
        self.first = 2 if problem.has_mean or has_offsets else 0

        self.counts = self.passes.run(visits.Count(blocks.n_short, blocks.has_weights))
        self.entries = int(self.counts.short.sum())
        if not self.entries:
            raise DataError("validation holds out every entry", "lower $validation")
        # A *mass* is a sum of the entries' weights, whose mean is near 1; or else a count.
        masses = self.counts.short_weights if blocks.has_weights else self.counts.short
        self.mass, self.short_masses = float(masses.sum()), masses.astype(self.dtype)
        self.heaviest = 2.0 ** np.flatnonzero(self.counts.weights_by_size).max(initial=0)
        self.passes.entries = replace(self.passes.entries, mean_count=self.mass / self.n_long)
        self.short_counts = (
            self.counts.short.astype(self.dtype, copy=False)
            if blocks.has_weights
            else self.short_masses
        )
        self.short_weights = count_weights(
            self.short_masses, self.mass / blocks.n_short, problem.alpha
        )
        self.residuals = workspace.residual_shelf(int(blocks.sizes.sum()))
        self.set_features(None, None)

    def set_features(self, long: LongFeatures | None, short: Features | None) -> None:
        """Change the penalty, and go to Z = 0."""
        self.long_features = long
        self.long_basis = LongBasis(self.passes, long) if long else None
        self.metric = Metric(self.short_weights, short)
        self.offset_metric = Metric(np.ones_like(self.short_weights), short)
        self.clear(LIGHT)

    @property
    def rank(self) -> int:
        return len(self.d)

    @property
    def components(self) -> slice:
        """The columns of both factors that make up Z."""
        return slice(self.first, self.first + self.rank)

    def clear(self, light: int) -> None:
        """Go to Z = 0, with no offsets."""
        self.d, self.mean = np.zeros(0), self._workspace.mean if self.has_mean else 0.0
        self.short = self.new_factor(len(self.short_weights), LONG_OFFSETS)
        self.fill_tall(light, partial(_repeated, self.new_factor(1, SHORT_OFFSETS)))

    def new_factor(self, rows: int, ones: int) -> np.ndarray:
        factor = aligned_zeros(rows, self.components.stop, self.dtype)
        if self.first:
            factor[:, ones] = 1
        return factor

    def fill_tall(
        self,
        light: int,
        rows_of: Callable[[Block, np.ndarray], np.ndarray],
        is_portable: bool = True,
    ) -> None:
        """Set A from `rows_of(a block, those of its lines that are stored)`.

        `is_portable`: whether a cluster's workers can call that.
        """
        stored = int(self.counts.long_by_count[light + 1 :].sum())
        widest = padded(self.first + min(self._workspace.max_rank, len(self.short)))
        shelf = self._workspace.tall_shelf(stored * widest)
        self.passes.sweep(visits.Fill(shelf, light, rows_of), is_portable)
        self.replace_tall(TallFactor(shelf, light, padded(self.components.stop)))
        count = len(self.long_features.centre) if self.long_features else 0
        self.loadings = aligned_zeros(count, self.components.stop, self.dtype)

    def replace_tall(self, tall: TallFactor) -> None:
        previous, self.tall = vars(self).get("tall"), tall
        if previous is not None:
            previous.shelf.retire()

    def solve_rows(
        self, ridges: Ridges, steps: int, is_measured: bool, keeps_residuals: bool = False
    ) -> visits.RowSums:
        """One pass: bring A to its best for this B, or `steps` nearer to it."""
        target = self.tall.successor(self.short.shape[1])
        residuals = self.residuals.successor() if keeps_residuals else None
        base, mean = self.new_factor(1, SHORT_OFFSETS), self.dtype.type(self.mean)
        entries = self.passes.entries
        visit = visits.SolveRows(
            self.short,
            mean,
            base,
            ridges.stacked(),
            steps,
            self.tall,
            target,
            is_measured,
            residuals,
            self.long_features,
            self.by_feature(self.loadings),
            Judge(entries, self.clip) if keeps_residuals and entries.problem.holdout else None,
        )
        sums = self.passes.run(visit)
        if self.long_basis:
            loadings = self.loadings.astype(np.float64)
            sums.feature_product = self.long_basis.vectors.T @ sums.feature_product
            sums.ridge_cost += float(np.sum((ridges.weighted + ridges.flat) * loadings**2))
            sums.gram += loadings.T @ loadings
            sums.first_squares += float(loadings[:, LONG_OFFSETS] @ loadings[:, LONG_OFFSETS])
        self.replace_tall(target)
        if residuals is not None:
            self.residuals.retire()
            self.residuals = residuals
        return sums

    def by_feature(self, loadings: np.ndarray) -> np.ndarray:
        """From `long_basis` to a row for each feature."""
        return self.long_basis.vectors @ loadings if self.long_basis else loadings

    def short_loadings(self) -> np.ndarray:
        """The short side's G."""
        loadings = self.metric.loadings(self.short)
        if self.first:
            loadings[:, : self.first] = self.offset_metric.loadings(self.short[:, : self.first])
            loadings[:, LONG_OFFSETS] = 0
        return loadings

    def over_roots(self, factor: np.ndarray) -> np.ndarray:
        """The columns of Z in a factor, each divided by its √d."""
        return by_rows(np.divide, factor[:, self.components], np.sqrt(self.d).astype(self.dtype))

    def stretches(self) -> np.ndarray:
        """How many times longer each component is without reweighting than with it."""
        if not self.metric.is_reweighted:
            return np.ones(self.rank)
        plain = self.metric.reweighted(None, np.ones(0)).from_factor(self.over_roots(self.short))
        return np.sqrt(np.einsum("jk,jk->k", plain, plain, dtype=np.float64))

    def stretch(self, stretches: np.ndarray | None) -> None:
        """Reweight the metric by these along the components, or end that. Z stays as it is.

        To begin, the point must be balanced and not reweighted.
        """
        if stretches is None:
            if not self.metric.is_reweighted:
                return
            directions, stretches = None, 1 / self.stretches()
        else:
            directions = np.linalg.qr(self.metric.from_factor(self.over_roots(self.short)))[0]
        self.metric, self.d = self.metric.reweighted(directions, stretches), self.d / stretches
        scales = np.ones(self.short.shape[1])
        scales[self.components] = np.sqrt(stretches)
        self.short = product(self.short, np.diag(scales))
        self.tall = self.tall.times(np.diag(1 / scales))
        self.loadings = product(self.loadings, np.diag(1 / scales))

    def balance(self, gram: np.ndarray, long_mean: float | None = None) -> Rotation:
        """Rewrite Z as its SVD, which gives the factors their least ridge penalty.

        `gram` is Aᵀ W A. Given the mean of the long side's offsets, the overall mean, which has
        no ridge, also takes over what the offsets of each side share.
        """
        own = self.components
        long_root = _square_root(gram[own, own])
        short_root = _square_root(self.metric.gram(self.short)[own, own])
        left, d, right = np.linalg.svd(long_root.T @ short_root)
        rank = int(np.count_nonzero(d > max(4 * self.eps, _NEGLIGIBLE) * d.max(initial=0)))
        self.d = d[:rank]

        # Written without an inverse, so that nearly dependent columns do no harm.
        both = np.zeros((2, self.short.shape[1], padded(self.first + rank)))
        both[:, range(self.first), range(self.first)] = 1
        both[0, own, self.components] = short_root @ right[:rank].T
        both[1, own, self.components] = long_root @ left[:, :rank]
        both[:, :, self.components] /= np.sqrt(self.d)
        rotation = Rotation(*both)
        if long_mean is not None:
            offsets = self.short[:, SHORT_OFFSETS, None]
            short_mean = float(self.offset_metric.unexplained(offsets).mean(dtype=np.float64))
            rotation.long[SHORT_OFFSETS, LONG_OFFSETS] = -long_mean
            rotation.short[LONG_OFFSETS, SHORT_OFFSETS] = -short_mean
            self.mean += long_mean + short_mean
        self.tall, self.short = self.tall.times(rotation.long), rotated(self.short, rotation.short)
        self.loadings = product(self.loadings, rotation.long)
        return rotation


def _repeated(row: np.ndarray, block: Block, lines: np.ndarray) -> np.ndarray:
    rows = aligned_zeros(len(lines), row.shape[1], row.dtype, np.empty)
    rows[:] = row
    return rows


def _square_root(gram: np.ndarray) -> np.ndarray:
    """An L with L Lᵀ = gram, accurate however much the columns' lengths differ."""
    try:
        return np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        lengths = np.sqrt(np.diag(gram))
        safe = np.where(lengths > 0, lengths, 1)
        values, vectors = np.linalg.eigh(gram / np.outer(safe, safe))
        return lengths[:, None] * vectors * np.sqrt(np.maximum(values, 0))
