"""What a log's values mean: as the user says, as they meant before, by their name, or by look."""

import math

import numpy as np

from oocimpute._base.errors import DataError, SettingError
from oocimpute._base.progress import say
from oocimpute._job.options import Options
from oocimpute._read import meaning_of_name
from oocimpute._store import StoredMatrix

MEANINGS = {
    "ratings": "taken as ratings: those from {mean:.4g} up are relevant",
    "counts": "taken as counts: any above 0 shows interest",
    "weights": "taken as weights of interest, as they are: any above 0 shows some",
    "ignore": "ignored: every entry shows the same interest",
}
_LONG_TAIL = 10  # Counts have their mean in the lowest tenth of their range, and ratings do not.


def check(values: str | None) -> None:
    if values is not None and not (isinstance(values, str) and values in MEANINGS):
        raise SettingError(f"values must be one of {', '.join(MEANINGS)}, not {values!r:.60}")


def with_meaning(store: StoredMatrix, options: Options) -> StoredMatrix:
    """The store, with what its values mean in its `reading`, which runs and models copy."""
    reading, (mean, low, high) = store.axes.reading or {}, store.stats[:3]
    name = reading.get("names", {}).get("value", "")
    if meaning := options.values:
        why = ""
    elif meaning := options.earlier_values:
        why = "as in the warm start"
    elif meaning := reading.get("values") or meaning_of_name(name):
        why = f"as their field is {name!r}" if name else "as they were read"
    elif reading.get("counted"):
        meaning, why = "counts", "as they were read"
    elif low == high:  # It makes no difference yet, so a warm start is left free to choose.
        return store
    else:
        meaning, why = "counts" if _look_like_counts(store) else "ratings", "by their look"
    if meaning in ("counts", "weights") and high <= 0:
        problem = f"the values are {meaning}, and none is above 0, so none shows any interest"
        raise DataError(problem, "to count every entry, use $values", values="ignore")
    told = MEANINGS[meaning].format(mean=mean)
    say(f"The values are {told}" + f" ({why}; --values says otherwise)" * bool(why))
    axes = store.axes.with_reading(reading | {"values": meaning})
    return store.under(axes, store.held_bytes)


def meaning_in(store: StoredMatrix) -> str | None:
    return (store.axes.reading or {}).get("values")


def _look_like_counts(store: StoredMatrix) -> bool:
    """A long tail; mostly zeros, or ones as in a shop's quantities; or only yes and no."""
    mean, low, high = store.stats[:3]
    if low >= 0 and (mean - low) * _LONG_TAIL < high - low:
        return True
    is_yes_or_no = high == 1 and low in (0, -1)
    if not is_yes_or_no and (low not in (0, 1) or high <= low + 1 or mean >= (low + high) / 2):
        return False  # This spares ratings the pass.
    least = fractions = 0
    for *_, values in store.entries():
        least += int(np.count_nonzero(values == low))
        fractions += int(np.count_nonzero(values % 1))
    return (is_yes_or_no and not fractions) or (low >= 0 and 2 * least > store.nnz)


def usual_amount(store: StoredMatrix) -> float:
    """The mean of the values, in which one below 0 counts as 0."""
    if store.stats.min >= 0:
        return store.stats.mean
    sums = (values.clip(0).sum(dtype=np.float64) for *_, values in store.entries())
    return math.fsum(sums) / store.nnz
