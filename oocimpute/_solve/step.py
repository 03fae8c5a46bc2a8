"""The Soft-Impute step, Z ← S(Z + tR), on the Lanczos basis."""

import numpy as np

from oocimpute._engine import visits
from oocimpute._engine.simd import aligned, aligned_zeros, padded
from oocimpute._solve.iterate import Iterate
from oocimpute._solve.lanczos import Krylov
from oocimpute._solve.penalties import Penalty


class Step:
    """The thresholded SVD of Y = Z + tR, worked out on the short side and then applied.

    The paper's step has t = 1 and covers all of Z; as the basis holds V, it cannot raise the
    objective. On sparse data it is far too short for the weak components, which sweeps are slow
    on too. Given the `curvatures` along the components, the step therefore keeps the strong
    ones as they are, and gives the rest, with everything outside them, Newton's length.
    """

    def __init__(
        self,
        point: Iterate,
        krylov: Krylov,
        penalty: Penalty,
        max_rank: int,
        curvatures: np.ndarray | None = None,
    ) -> None:
        self._point, self._krylov, self.depth = point, krylov, krylov.depth
        kept, length = 0, 1.0
        if curvatures is not None and point.rank:
            # Below λ, a component's ridge outweighs the data on any line: a long step is stable.
            kept = min(int(np.count_nonzero(point.d > penalty.lam)), max_rank)
            length = 1 / curvatures[min(kept, point.rank - 1) :].max()
        self._kept, self._length = kept, length

        values, right = _svd_on_basis(krylov, point.d, kept, length)
        d = length * penalty.shrink(values / length)
        if curvatures is not None:
            # One length had to suit them all; each singular value can now take its own.
            shares = np.square(right[: point.rank - kept])
            is_old = shares.sum(axis=0) > 0.5
            shares, before = shares[:, is_old], point.d[kept:] @ shares[:, is_old]
            caution = length * curvatures[kept:] @ shares + 1 - shares.sum(axis=0)
            d[is_old] = before + (values[is_old] - length * penalty.lam - before) / caution
        order = np.argsort(-d.clip(0), kind="stable")
        wanted = int(np.count_nonzero(d > 8 * point.eps * values.max(initial=0)))
        self._values, self._right = values[order], right[:, order]
        self._d = d[order[: min(wanted, max_rank - kept)]]
        self.rank = kept + len(self._d)
        self.is_capped = kept + wanted > max_rank

    def keeps_components(self) -> bool:
        """Whether the step adds, drops and swaps no component."""
        overlaps = np.square(self._right[: len(self._d), : len(self._d)]).sum(axis=0)
        return self.rank == self._point.rank and bool(np.all(overlaps > 0.5))

    def runners_up(self, count: int) -> np.ndarray:
        """The next right singular vectors, which the next Lanczos run starts from."""
        return self._krylov.vectors(self._right[:, len(self._d) : len(self._d) + count])

    def take(self) -> None:
        """Set B = V √d and, in one pass, A = Y V √d / σ."""
        point, kept, length = self._point, self._kept, self._length
        right, held = self._right[:, : len(self._d)], point.first + kept
        v = point.unweighted(self._krylov.vectors(right))
        scales = np.sqrt(self._d) / self._values[: len(self._d)]
        new, roots = slice(held, held + len(self._d)), np.sqrt(point.d)[:, None]

        mix = np.zeros((point.short.shape[1], padded(new.stop)))
        mix[range(held), range(held)] = 1
        along_kept = length * self._krylov.core[:kept, kept:] @ right
        mix[point.first : held, new] = -along_kept / roots[:kept] * scales
        mix[held : point.components.stop, new] = roots[kept:] * right[: point.rank - kept] * scales
        vectors = aligned(v * (length * scales).astype(v.dtype), point.dtype)
        sums = point.run(visits.rebuild, True, mix=mix, vectors=vectors, columns=new)

        short = aligned_zeros(len(v), new.stop, point.dtype)
        short[:, :held], short[:, new] = point.short[:, :held], v * np.sqrt(self._d).astype(v.dtype)
        point.short, point.d = short, np.concatenate([point.d[:kept], self._d])
        point.balance(sums)


def _svd_on_basis(
    krylov: Krylov, d: np.ndarray, kept: int, length: float
) -> tuple[np.ndarray, np.ndarray]:
    """Singular values and right vectors of Z + tR, with the kept components projected out."""
    d, core = d[kept:], krylov.core[:, kept:]
    gram = length**2 * (krylov.gram[kept:, kept:] - core[:kept].T @ core[:kept])
    cross = length * d[:, None] * core[kept:]
    gram[: len(d)] += cross
    gram[:, : len(d)] += cross.T
    gram[range(len(d)), range(len(d))] += d**2
    squares, vectors = np.linalg.eigh(gram)
    return np.sqrt(squares[::-1].clip(0)), vectors[:, ::-1]
