from typing import NamedTuple

import numpy as np
import pytest

from oocimpute._read import ReadOptions, Source, open_source
from oocimpute._read.batches import limits


class Result(NamedTuple):
    entries: list
    source: Source


def _texts(ids):
    return list(map(str, ids.tolist())) if isinstance(ids, np.ndarray) else ids.to_pylist()


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Read a source into (row, col, value) tuples with text ids. Bytes are put in a file first."""
    path = tmp_path_factory.mktemp("read") / "data"

    def read(data, *, pairs=False, chunk=None, **options):
        if isinstance(data, bytes):
            path.write_bytes(data)
            data = path
        with pytest.MonkeyPatch.context() as patch:
            if chunk:
                patch.setattr(limits, "CHUNK_BYTES", chunk)
                patch.setattr(limits, "BATCH_ENTRIES", chunk)
            source = open_source(data, ReadOptions(**options), pairs=pairs)
            entries = []
            for rows, cols, values in source.batches():
                assert values is None if pairs else values.dtype == source.dtype
                columns = [_texts(rows), _texts(cols)] + ([] if pairs else [values.tolist()])
                entries += zip(*columns, strict=True)
        return Result(entries, source)

    return read


@pytest.fixture(params=[None, 7], ids=["whole", "tiny-chunks"])
def chunk(request):
    return request.param
