"""After how many rows a series repeats itself."""

import numpy as np

Array = np.ndarray

FEWEST_CYCLES = 3
_PEAKS = 3  # of the autocorrelation, at each scale
_NEARLY_AS_GOOD = 0.6  # A period that explains this share of what its multiple does is preferred.
# A period must explain this share of the variance within a cycle, and more if cycles are few.
_LEAST_SHARE, _SHARE_BY_CHANCE = 0.03, 1.5
_SLACK = 0.02
_NEGLIGIBLE = 1e-9


def find_periods(cells: Array, given: int | None = None) -> tuple[int, ...]:
    """None, one or two, the main one first. The columns are standardised."""
    first = given or _strongest(cells)
    if not first:
        return ()
    second = _strongest(cells - slot_means(cells - moving_means(cells, first), first))
    if not second or first % second == 0:
        return (first,)
    multiple = first * round(second / first)  # A slow wave's period is inexact; a week's is not.
    return first, multiple if first < multiple and abs(multiple / second - 1) < _SLACK else second


def folded(cells: Array, period: int) -> Array:
    """Cycles x slots x columns, with holes to round off the last cycle."""
    whole = np.pad(cells, [(0, -len(cells) % period), (0, 0)], constant_values=np.nan)
    return whole.reshape(-1, period, cells.shape[1])


def slot_means(cells: Array, period: int) -> Array:
    """For each cell, the mean of its column at the same point of the other cycles, or else 0."""
    cycles = folded(cells, period)
    is_seen = cycles == cycles
    values = np.where(is_seen, cycles, 0)
    means = (values.sum(axis=0) - values) / (is_seen.sum(axis=0) - is_seen).clip(1)
    return means.reshape(-1, cells.shape[1])[: len(cells)]


def _strongest(cells: Array) -> int | None:
    longest, gains = len(cells) // FEWEST_CYCLES, {}

    def gain(period: int) -> float:
        if period not in gains:
            gains[period] = _gain(cells, period) if 2 <= period <= longest else 0.0
        return gains[period]

    best = max(_peaks(cells, longest), key=gain, default=0)
    if not gain(best):
        return None
    while (near := max(best, best - 1, best + 1, key=gain)) != best:  # A broad peak is inexact.
        best = near
    divisors = [part for part in range(2, best + 1) if best % part == 0]
    return next(part for part in divisors if gain(part) >= _NEARLY_AS_GOOD * gain(best))


def _peaks(cells: Array, longest: int) -> list[int]:
    """Lags at which the series is like itself, once slower changes are taken out."""
    pairs, found, scale = _lagged_sums((cells == cells).astype(float)), set(), 8
    while scale < 8 * longest:
        quick = np.nan_to_num(cells - moving_means(cells, min(scale, longest)))
        likeness = (_lagged_sums(quick) / pairs.clip(1))[: min(2 * scale, longest) + 2]
        lags = np.arange(2, len(likeness) - 1)
        lags = lags[(likeness[lags] > likeness[lags - 1]) & (likeness[lags] >= likeness[lags + 1])]
        found |= {*lags[:1].tolist(), *lags[np.argsort(-likeness[lags])[:_PEAKS]].tolist()}
        scale *= 4
    return sorted(found)


def _lagged_sums(cells: Array) -> Array:
    size = 2 << len(cells).bit_length()
    return np.fft.irfft(sum(abs(np.fft.rfft(column, size)) ** 2 for column in cells.T))


def _gain(cells: Array, period: int) -> float:
    """The variance that the other cycles explain, or 0 if chance could account for it."""
    quick = cells - moving_means(cells, period)
    before = np.nansum(quick**2, axis=0)
    gains = before - np.nansum((quick - slot_means(quick, period)) ** 2, axis=0)
    least = _LEAST_SHARE + _SHARE_BY_CHANCE * period / len(cells)
    is_clear = gains > least * before + _NEGLIGIBLE * len(cells)
    return float(gains[is_clear].sum()) if is_clear.mean() >= 1 / 8 else 0.0


def moving_means(cells: Array, length: int) -> Array:
    is_seen, length = cells == cells, min(length, len(cells))
    starts = (np.arange(len(cells)) - length // 2).clip(0, len(cells) - length)
    totals = np.pad([np.where(is_seen, cells, 0), is_seen], [(0, 0), (1, 0), (0, 0)]).cumsum(axis=1)
    sums, counts = totals[:, starts + length] - totals[:, starts]
    return sums / counts.clip(1)
