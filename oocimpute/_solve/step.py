"""The Soft-Impute step: the thresholded SVD of a matrix that is sparse plus low-rank."""

from dataclasses import dataclass

import numpy as np

from oocimpute._engine import visits
from oocimpute._engine.simd import aligned, aligned_zeros, padded, product
from oocimpute._solve.lanczos import Krylov
from oocimpute._solve.penalties import Penalty
from oocimpute._solve.residual import Residual

_ROUNDING = 8  # machine epsilons of the largest singular value; a smaller one is not real
SAME = 0.5  # the squared overlap from which a new component is an old one, turned


@dataclass(frozen=True)
class SparsePlusLowRank:
    """Y = P_Ω(X) + P_Ω⊥(Z) = R + Z, the matrix filled in with Z, as seen on a Lanczos basis."""

    residual: Residual
    krylov: Krylov

    def svd(self, kept: int = 0, length: float = 1.0) -> "Svd":
        """Of Z + length · R, with Z's first `kept` components projected out."""
        krylov, d = self.krylov, self.residual.d[kept:]
        core = krylov.coordinates(self.residual.on_left_vectors)[:, kept:]  # UᵀRQ
        gram = length**2 * (krylov.gram[kept:, kept:] - core[:kept].T @ core[:kept])
        cross = length * d[:, None] * core[kept:]
        gram[: len(d)] += cross
        gram[:, : len(d)] += cross.T
        gram[range(len(d)), range(len(d))] += d**2
        squares, vectors = np.linalg.eigh(gram)
        values = np.sqrt(squares[::-1].clip(0))
        return Svd(self, kept, length, values, vectors[:, ::-1], core[:kept])


@dataclass(frozen=True)
class Svd:
    of: SparsePlusLowRank
    kept: int
    length: float
    values: np.ndarray
    right: np.ndarray  # the singular vectors' coordinates in the basis
    along_kept: np.ndarray  # the part of UᵀRQ that was projected out


class Step:
    """The move to the matrix with an SVD's vectors and the singular values `d`."""

    def __init__(self, svd: Svd, d: np.ndarray, max_rank: int) -> None:
        self._svd, self._point = svd, svd.of.residual.point
        order = np.argsort(-d.clip(0), kind="stable")
        wanted = int(np.count_nonzero(d > _ROUNDING * self._point.eps * svd.values.max(initial=0)))
        self._values, self._right = svd.values[order], svd.right[:, order]
        self._d = d[order[: min(wanted, max_rank - svd.kept)]]
        self.rank, self.depth = svd.kept + len(self._d), svd.of.krylov.depth
        self.is_capped = svd.kept + wanted > max_rank

    def keeps_components(self) -> bool:
        """Whether the step adds, drops and swaps no component."""
        overlaps = np.square(self._right[: len(self._d), : len(self._d)]).sum(axis=0)
        return self.rank == self._point.rank and bool(np.all(overlaps > SAME))

    def runners_up(self, count: int) -> np.ndarray:
        """The next right singular vectors, which the next Lanczos run starts from."""
        return self._svd.of.krylov.vectors(self._right[:, len(self._d) : len(self._d) + count])

    def take(self) -> None:
        """Set B = V √d and, in one pass, the stored rows of A = Y V √d / σ."""
        point, svd, kept = self._point, self._svd, self._svd.kept
        right, held = self._right[:, : len(self._d)], point.first + kept
        v = point.metric.to_factor(svd.of.krylov.vectors(right))
        scales = np.sqrt(self._d) / self._values[: len(self._d)]
        new, roots = slice(held, held + len(self._d)), np.sqrt(point.d)[:, None]

        mix = np.zeros((point.short.shape[1], padded(new.stop)))
        mix[range(held), range(held)] = 1
        mix[point.first : held, new] = -svd.length * svd.along_kept @ right / roots[:kept] * scales
        mix[held : point.components.stop, new] = roots[kept:] * right[: point.rank - kept] * scales
        vectors = aligned(v, point.dtype)
        vectors[:, : len(scales)] *= (svd.length * scales).astype(v.dtype)
        target = point.tall.successor(padded(new.stop))
        pushed = svd.of.residual.on_features.T @ vectors
        features = point.long_features, pushed
        point.passes.run(
            visits.Rebuild(point.tall, target, mix, point.residuals, vectors, new, *features)
        )
        point.replace_tall(target)
        point.loadings = product(point.loadings, mix)
        if point.long_basis:
            point.loadings[:, new] += point.long_basis.vectors.T @ pushed[:, : len(self._d)]
        del vectors

        short = aligned_zeros(len(v), new.stop, point.dtype)
        short[:, :held] = point.short[:, :held]
        np.multiply(v, np.sqrt(self._d).astype(v.dtype), out=short[:, new])
        point.short, point.d = short, np.concatenate([point.d[:kept], self._d])


def thresholded(filled: SparsePlusLowRank, penalty: Penalty, max_rank: int) -> Step:
    """The paper's step, Z ← S_λ(Y). As the basis holds V, it cannot raise the objective.

    Where some entries weigh more than 1, that holds only for a step shortened by as much.
    """
    heaviest = filled.residual.point.heaviest
    svd = filled.svd(length=1 / heaviest)
    return Step(svd, penalty.over(heaviest).shrink(svd.values), max_rank)
