"""Views for a panel: few rows for its columns, so that their covariance cannot be estimated."""

import numpy as np

Array = np.ndarray

_ROWS_A_COLUMN, _MOST_ROWS, _FEWEST_COLUMNS = 3, 200, 5
_SWEEPS = 20
_RIDGES = np.geomspace(1e-3, 10, 9)  # in units of the kernel's trace


def is_panel(height: int, width: int) -> bool:
    return width >= _FEWEST_COLUMNS and height <= min(_ROWS_A_COLUMN * width, _MOST_ROWS)


def by_levels(units: Array, cells: Array) -> tuple[Array, Array]:
    """A column's own level, plus how far the others are from theirs, in the table's own units."""
    units = np.where(units > 0, units / units.max(), 1)
    raw, is_seen, shifts = cells * units, cells == cells, np.zeros((len(cells), 1))
    in_rows = is_seen.sum(axis=1, keepdims=True)
    for _ in range(_SWEEPS):
        levels = np.nansum(raw - shifts, axis=0) / is_seen.sum(axis=0).clip(1)
        shifts = np.nansum(raw - levels, axis=1, keepdims=True) / in_rows.clip(1)
    others = (shifts * in_rows - np.nan_to_num(raw - levels)) / (in_rows - is_seen).clip(1)
    means = (levels + others) / units
    return means, np.full(cells.shape, np.nanmean((raw - levels - others) ** 2)) / units**2


def by_regression(cells: Array) -> tuple[Array, Array]:
    """Each column by ridge regression on the rest, fitted to the rows that it has."""
    means, variances, whole = np.zeros(cells.shape), np.ones(cells.shape), np.nan_to_num(cells)
    for col in np.flatnonzero((cells == cells).sum(axis=0) > 1):
        is_seen = cells[:, col] == cells[:, col]
        others, level = np.delete(whole, col, axis=1), whole[is_seen, col].mean()
        others -= others[is_seen].mean(axis=0)
        left, singular, right = np.linalg.svd(others[is_seen], full_matrices=False)
        along, count = left.T @ (target := whole[is_seen, col] - level), is_seen.sum()
        ridges = _RIDGES[:, None] * (singular @ singular + 1e-12)
        kept = singular**2 / (singular**2 + ridges)
        misses = (target - kept * along @ left.T) / (1 - 1 / count - kept @ left.T**2)
        best = (noises := (misses**2).mean(axis=1)).argmin()
        scores, damping = others @ right.T, 1 / (singular**2 + ridges[best])
        means[:, col] = level + scores @ (singular * damping * along)
        means[is_seen, col] = level + target - misses[best]
        variances[:, col] = noises[best] * (1 + scores**2 @ damping)
    return means, variances
