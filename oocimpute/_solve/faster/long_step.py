"""A Soft-Impute step of Newton's length, for the nuclear norm."""

import numpy as np

from oocimpute._solve.step import SAME, SparsePlusLowRank, Step


def long_step(filled: SparsePlusLowRank, lam: float, max_rank: int, caution: float) -> Step:
    """Z ← S_tλ(Z + tR) on the weak components and everything outside them.

    The paper's t = 1 suits a matrix with every cell observed. Along u vᵀ the data term's
    curvature is only ‖P_Ω(u vᵀ)‖², so on sparse data its inverse is a far longer step.
    """
    before, curvatures = filled.residual.d, filled.residual.curvatures * caution
    # Below λ, a component's ridge outweighs the data on any line: a long step is stable.
    kept = min(int(np.count_nonzero(before > lam)), max_rank)
    length = 1 / curvatures[min(kept, len(before) - 1) :].max() if len(before) else 1.0
    svd = filled.svd(kept, length)
    d = np.maximum(svd.values - length * lam, 0)

    # One length had to suit them all; each singular value can now take its own.
    shares = np.square(svd.right[: len(before) - kept])
    is_old = shares.sum(axis=0) > SAME
    shares = shares[:, is_old]
    old = before[kept:] @ shares
    relative_curvature = length * curvatures[kept:] @ shares + 1 - shares.sum(axis=0)
    d[is_old] = old + (svd.values[is_old] - length * lam - old) / relative_curvature
    return Step(svd, d, max_rank)
