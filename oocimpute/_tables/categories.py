"""A category as the model has it: an indicator for each of its values but one."""

from dataclasses import dataclass
from itertools import product

import numpy as np

Array = np.ndarray

_MOST_SLOTS = 24  # Rarer values share the last one.
_LEAST_CHANCE = 0.003
_POWERS = 1.0, 0.75, 1.3, 1.7, 2.3, 3.0, 0.5, 0.25, 0.0
_WORTH_A_POWER = 1.0  # log likelihood, by which any other must beat the first
_FEWEST_ROWS = 8  # that show some 0/1 columns to be one category


def slots_of_values(counts: Array) -> Array:
    """Slot 0 has no indicator. With up to two values, the indicator is the code itself."""
    ranks = np.argsort(np.argsort(-counts, kind="stable"))
    return np.arange(len(counts)) if len(counts) <= 2 else ranks.clip(max=_MOST_SLOTS - 1)


def with_first(indicators: Array) -> Array:
    """With a column for slot 0, which has what the others leave."""
    return np.column_stack([1 - indicators.sum(axis=1), indicators])


@dataclass(frozen=True)
class Decoder:
    """From the fills of a category's indicators to the chance of each slot.

    The fills are linear in the rest of the row, and so too timid or too bold. A power of their
    ratio to the usual shares corrects that.
    """

    power: float = 1.0
    base: Array | float = 1.0
    errors: tuple[float, float] = np.nan, np.nan  # the share of wrong fills, and that of the mode

    @classmethod
    def of(cls, fills: Array, answers: Array, weights: Array, shares: Array) -> "Decoder":
        slots, rows = with_first(answers).argmax(axis=1), np.arange(len(answers))
        shares, weights = with_first(shares[None])[0].clip(_LEAST_CHANCE), weights / weights.mean()

        def score(decoder: Decoder) -> float:
            bonus = _WORTH_A_POWER * (decoder.power == 1)
            return float(weights @ np.log(decoder.chances(fills)[rows, slots])) + bonus

        best = max((cls(*pair) for pair in product(_POWERS, (shares, 1.0))), key=score)
        ours, mode = best.chances(fills).argmax(axis=1), shares.argmax()
        wrong = [float(np.average(slots != guess, weights=weights)) for guess in (ours, mode)]
        return cls(best.power, best.base, (wrong[0], wrong[1]))

    def chances(self, fills: Array) -> Array:
        chances = self.base * (with_first(fills).clip(_LEAST_CHANCE) / self.base) ** self.power
        return chances / chances.sum(axis=1, keepdims=True)


def one_hot_sets(flags: Array) -> list[Array]:
    """Among columns of 0, 1 and NaN: the sets of them that have one 1 in every row."""
    ones = (flags == 1).astype(np.float32)
    is_apart, is_free, found = ones.T @ ones == 0, np.ones(flags.shape[1], bool), []
    for first in range(flags.shape[1]):
        members, may_join = [first], is_apart[first] & is_free & is_free[first]
        while may_join[members[-1] :].any():
            members.append(members[-1] + int(may_join[members[-1] :].argmax()))
            may_join &= is_apart[members[-1]]
            sums = flags[:, members].sum(axis=1)
            if np.count_nonzero(sums == 1) >= _FEWEST_ROWS and not (sums == 0).any():
                found.append(np.array(members))
                is_free[members] = False
                break
    return found


def set_one_hot(cells: Array, guesses: Array, cols: Array) -> None:
    """Give each row one 1 among these columns. `guesses` is NaN but at the fills in `cells`."""
    guesses = guesses[:, cols]
    is_filled = ~np.isnan(guesses)
    kept = np.where(is_filled, 0, cells[:, cols])
    is_open = is_filled.any(axis=1) & ~np.isnan(kept).any(axis=1)
    lacking = np.flatnonzero(is_open & (kept.sum(axis=1) == 0))
    kept[lacking, np.nanargmax(guesses[lacking], axis=1)] = 1
    cells[np.ix_(is_open, cols)] = kept[is_open]
