"""The compiled loops of the ranking model. A sparse matrix comes as indptr, indices, values."""

import numpy as np

from oocimpute._base.jit import helper, kernel

Array = np.ndarray

_STEPS, _DECAY = 10, 0.7  # Entries of a row pair up over so many steps, each of which weighs less.
_MIXER = 2654435761  # Knuth's multiplicative hash
_RUN = 64  # scores that are compared with the bar at once


@helper
def _is_worse(score: float, label: int, other_score: float, other_label: int) -> bool:
    return score < other_score or (score == other_score and label > other_label)


@helper
def _replace_worst(scores: Array, labels: Array, size: int, score: float, label: int) -> None:
    """In a heap of `size`, whose first place holds the worst."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        other = min(child + 1, size - 1)
        if _is_worse(scores[other], labels[other], scores[child], labels[child]):
            child = other
        if not _is_worse(scores[child], labels[child], score, label):
            break
        scores[at], labels[at], at = scores[child], labels[child], child
    scores[at], labels[at] = score, label


@kernel
def spread(
    indptr: Array,
    items: Array,
    weights: Array,
    table_indptr: Array,
    table_indices: Array,
    table_values: Array,
    out: Array,
) -> None:
    """Add the product of the two sparse matrices to the dense `out`."""
    for row in range(len(out)):
        sums = out[row]
        for entry in range(indptr[row], indptr[row + 1]):
            weight = weights[entry]
            if weight:
                start, stop = table_indptr[items[entry]], table_indptr[items[entry] + 1]
                for at in range(np.uint64(start), np.uint64(stop)):
                    sums[np.uint32(table_indices[at])] += weight * table_values[at]


@kernel
def project(indptr: Array, items: Array, weights: Array, v: Array, out: Array) -> None:
    """Add the product of the sparse matrix and `v` to `out`."""
    for row in range(len(out)):
        sums = out[row]
        for entry in range(indptr[row], indptr[row + 1]):
            weight = weights[entry]
            if weight:
                factor = v[items[entry]]
                for k in range(len(sums)):
                    sums[k] += weight * factor[k]


@kernel
def select(scores: Array, best: Array, places: Array) -> None:
    """Each row's largest scores and their places, unsorted. `best` comes filled with -inf."""
    n, width = best.shape[1], scores.shape[1]
    for row in range(len(scores)):
        heap, labels = best[row], places[row]
        for start in range(0, width, _RUN):
            run, bar, above = scores[row, start : start + _RUN], heap[0], 0
            for at in range(len(run)):  # This loop is vectorised, and most runs end with it.
                above += run[at] > bar
            for at in range(len(run) if above else 0):
                if run[at] > heap[0]:
                    _replace_worst(heap, labels, n, run[at], start + at)


@kernel
def entries_by_item(indptr: Array, items: Array, first: int, starts: Array, found: Array) -> None:
    """List the (row, entry) of each item from `first` on. `starts` is moved to the lists' ends."""
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            item = items[entry] - first
            if 0 <= item < len(starts):
                found[starts[item], 0], found[starts[item], 1] = row, entry
                starts[item] += 1


@kernel
def add_pairs(
    indptr: Array,
    items: Array,
    interests: Array,
    times: Array,
    row_weights: Array,
    direction: int,
    window: int,
    first: int,
    ends: Array,
    found: Array,
    scales: Array,
    best: Array,
    partners: Array,
) -> None:
    """Add these rows' pairs to the strongest partners so far of the items from `first` on.

    With `direction` 0, an entry pairs with the rest of its row, or with a random `window` of a
    longer one. With 1 or -1, it pairs with the next few later or earlier entries. `best` and
    `partners` hold a heap for each item, and sums in it are multiplied by the partner's `scales`.
    """
    sums, touched = np.zeros(len(scales), np.float32), np.empty(len(scales) + 1, np.uint32)
    n, tiny = best.shape[1], np.float32(1e-30)
    for own in range(len(ends)):
        start, count = ends[own - 1] if own else 0, 0
        if start == ends[own]:
            continue
        for at in range(start, ends[own]):
            row, entry = found[at, 0], found[at, 1]
            low, high = indptr[row], indptr[row + 1]
            weight, length = interests[entry] * row_weights[row], high - low
            steps, other = min(length, window), low
            if direction:
                steps = min(_STEPS, high - 1 - entry if direction > 0 else entry - low)
                other = entry + direction
            elif length > window:
                weight *= np.float32(length / window)
                other += ((entry * _MIXER) >> 8) % length
            for _ in range(steps):
                if not direction or times[other] != times[entry]:
                    partner = np.uint32(items[other])
                    touched[count] = partner
                    count += sums[partner] == 0
                    sums[partner] += weight * interests[other] + tiny
                if direction:
                    other, weight = other + direction, weight * np.float32(_DECAY)
                else:
                    other = other + 1 if other + 1 < high else low
        heap, labels = best[own], partners[own]
        bar = heap.min() * np.float32(0.999)  # Sums only grow, so a lower one cannot be kept.
        for at in range(n):
            if heap[at] > 0:
                touched[count] = labels[at]
                count += sums[labels[at]] == 0
                sums[labels[at]] += heap[at] / scales[labels[at]]
            heap[at], labels[at] = 0, -1
        sums[first + own] = 0
        for at in range(count):
            label = np.int32(touched[at])
            score, sums[label] = sums[label] * scales[label], 0
            if count <= n:  # All are kept, so their order does not matter.
                heap[at], labels[at] = score, label
            elif score >= bar and _is_worse(heap[0], labels[0], score, label):
                _replace_worst(heap, labels, n, score, label)


@kernel
def add_two_steps(indptr: Array, indices: Array, values: Array, most: int, out: Array) -> None:
    """At each entry of the square matrix, its product with itself. The first step takes only a
    row's `most` largest entries."""
    sums = np.zeros(len(indptr) - 1, np.float32)
    strongest, middles = np.empty(most, np.float32), np.empty(most, np.int32)
    for row in range(len(sums)):
        strongest[:], middles[:] = 0, -1
        for at in range(indptr[row], indptr[row + 1]):
            sums[indices[at]] = 0  # Only these are read, so the rest may hold anything.
            if values[at] > strongest[0]:
                _replace_worst(strongest, middles, most, values[at], indices[at])
        for k in range(most):
            if strongest[k] > 0:
                weight, start, stop = strongest[k], indptr[middles[k]], indptr[middles[k] + 1]
                for at in range(np.uint64(start), np.uint64(stop)):
                    sums[np.uint32(indices[at])] += weight * values[at]
        for at in range(indptr[row], indptr[row + 1]):
            out[at] += sums[indices[at]]
