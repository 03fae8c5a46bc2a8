"""The items, and what the table of features says of them."""

import numpy as np

from oocimpute._job import Job
from oocimpute._ranking.signals import Csr


def items_of(job: Job) -> np.ndarray:
    """The numbers of the columns that have entries or features, ascending."""
    index, side = job.store.axes.col_index, job.features.get("col_features")
    return np.union1d(index, side.lines.cold_numbers) if side else index


def attributes_of(job: Job, items: np.ndarray) -> Csr | None:
    """TF-IDF: a feature weighs more the fewer items have it, and each item's row has length 1."""
    from scipy.sparse import vstack

    if not (side := job.features.get("col_features")):
        return None
    numbers = np.concatenate([job.store.axes.col_index, side.lines.cold_numbers])
    matrix = vstack([side.lines.known, side.lines.cold], format="csr")[np.argsort(numbers)]
    values = matrix.data * np.log1p(len(items) / np.bincount(matrix.indices)[matrix.indices])
    owners = np.repeat(np.arange(len(items)), np.diff(matrix.indptr))
    lengths = np.sqrt(np.bincount(owners, values**2)).clip(1e-30)
    values = (values / lengths[owners]).astype(np.float32)
    return Csr(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), values)
