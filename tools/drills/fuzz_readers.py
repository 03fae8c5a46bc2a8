"""Feed the readers damaged files. Each must give entries or one of our own errors.

A file that is read must also give the same entries in tiny chunks, and without Arrow's parsers.

    python tools/fuzz_readers.py --seconds 120 --seed 1
"""

import argparse
import gzip
import io
import random
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import scipy.sparse as sp
from pyarrow import parquet

from oocimpute import OocImputeError, OocImputeWarning
from oocimpute._read import ReadOptions, open_source
from oocimpute._read.batches import limits
from oocimpute._read.batches.cells import ids_as_text
from oocimpute._read.formats import json_lines, triples

TEXTS = [
    b"userId,movieId,rating,timestamp\r\n1,10,4.5,964982703\r\n2,11,3,964982704\r\n",
    b"1,10,4.5\n2,11,3\n2,10,1\n3,12,-2\n",
    b"1::0010::4::964982703\n2::0011::3::964982704\n",
    b"# remark\n1 10  4.5\n2\t11 3e0\n3 11 1\n",
    b'Title\n\nuser;item;text;rating\n"a;b";1;"x\n""y""";4,5\n\'=c;2;"\\"";3\n',
    b'"","user","item","rating"\n"1","a b",10,4.5\n"2","c",11,NA\n',
    b"1:\n30,3,2005-09-06\n2:\n3:\n31,5,2005-05-13\n",
    b"%%MatrixMarket matrix coordinate real symmetric\n% remark\n3 3 2\n1 1 1.5\n3 2 -2\n",
    b"%%MatrixMarket matrix array integer skew-symmetric\n3 3\n1\n2\n3\n",
    b'{"user":{"id":1},"asin":"a","overall":4.5,"x":[1]}\n{"user":{"id":2},"asin":"b"}\n',
    b"name,a,b,c\nx,5,,1.5\ny,NA,0,2\n",
    b",0,1,2\n0,5,3,\n1,4,,1\n2,,2,1\n",
]
TOKENS = [
    *(bytes([byte]) for byte in b"\n\r\t ,;:|\"'\\#%{}[]-+.e019\0\xa0\xe9\xff"),
    *b':: "" NA nan inf 1e99 null 0x1 \\ud800 \\udc00 sep=; \xef\xbb\xbf \xff\xfe \xc2\xa0'.split(),
    b"9" * 25,
]
OPTIONS: list[dict[str, Any]] = [
    {},
    {},
    {"on_bad": "skip"},
    {"format": "triples", "on_bad": "skip"},
    {"format": "wide"},
    {"format": "wide", "skip_cols": 1, "missing": 5, "on_bad": "skip"},
    {"format": "wide", "row": 0},
    {"format": "netflix", "on_bad": "skip"},
    {"format": "jsonl", "on_bad": "skip"},
    {"row": 1, "col": 0},
    {"delimiter": "::", "encoding": "latin-1"},
]


def binary_seeds() -> list[bytes]:
    def saved(save: Callable[[io.BytesIO], Any]) -> bytes:
        file = io.BytesIO()
        save(file)
        return file.getvalue()

    def save_zip(file: io.BytesIO) -> None:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("ml/ratings.csv", TEXTS[0])

    table = pa.table({"user": ["a", "b"], "item": [1, 2], "rating": [4.5, None]})
    return [
        gzip.compress(TEXTS[0], mtime=0),
        pa.compress(TEXTS[0], "zstd", asbytes=True),
        TEXTS[0].decode().encode("utf-16"),
        saved(save_zip),
        saved(lambda file: np.save(file, np.eye(3))),
        saved(lambda file: sp.save_npz(file, sp.csr_array(np.eye(3)), compressed=False)),
        saved(lambda file: parquet.write_table(table, file)),
    ]


def damaged(seed: bytes, chance: random.Random) -> bytes:
    data = bytearray(seed)
    for _ in range(chance.choice([1, 1, 2, 3, 8])):
        start = chance.randrange(len(data) + 1)
        stop = start + chance.choice([0, 0, 1, 1, 1, 5, 40])
        other = chance.randrange(len(seed))
        data[start:stop] = chance.choice(
            [b"", chance.choice(TOKENS), chance.choice(TOKENS), seed[other : other + 20]]
        )
    return bytes(data)


def outcome(path: Path, options: dict[str, Any], pairs: bool, *patches: Any) -> list[Any] | None:
    """The entries, or None for a refusal."""
    entries: list[Any] = []
    with ExitStack() as stack:
        for change in patches:
            stack.enter_context(change)
        try:
            source = open_source(path, ReadOptions(**options), pairs=pairs)
            for rows, cols, values in source.batches():
                columns = [ids_as_text(rows).to_pylist(), ids_as_text(cols).to_pylist()]
                assert all(all(ids) for ids in columns), "an empty id"
                if not pairs:
                    assert np.isfinite(values).all(), "a value that is not finite"
                    columns.append(values.tolist())
                entries += zip(*columns, strict=True)
        except OocImputeError:
            return None
    return sorted(entries)


def check(path: Path, options: dict[str, Any], pairs: bool) -> bool:
    """Whether the file was read."""
    usual = outcome(path, options, pairs)
    if usual is None:
        return False
    without_arrow = (
        patch.object(triples, "_parse_clean", return_value=None),
        patch.object(json_lines, "_parse_regular", return_value=None),
    )
    assert outcome(path, options, pairs, *without_arrow) == usual, "the two routes differ"
    # How quotes are escaped, and a late decimal mark or code page, are judged chunk by chunk.
    data = path.read_bytes()
    if data.isascii() and b"\\" not in data and "on_bad" not in options:
        tiny = patch.object(limits, "CHUNK_BYTES", 24)
        assert outcome(path, options, pairs, tiny) == usual, "the chunk size matters"
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    chance = random.Random(arguments.seed)
    seeds = TEXTS * 3 + binary_seeds()
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", OocImputeWarning)
    counts: Counter[str] = Counter()
    faults = set()
    deadline = time.monotonic() + arguments.seconds
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input")
        while time.monotonic() < deadline:
            data = damaged(chance.choice(seeds), chance)
            options, pairs = chance.choice(OPTIONS), chance.random() < 0.15
            path.write_bytes(data)
            try:
                counts["read" if check(path, options, pairs) else "refused"] += 1
            except Exception as error:
                counts["faults"] += 1
                frame = traceback.extract_tb(error.__traceback__)[-1]
                fault = f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}"
                if fault not in faults:
                    faults.add(fault)
                    print(f"{fault}: {error}\n  {data[:300]!r} {options} pairs={pairs}")
    print(", ".join(f"{counts[kind]:,} {kind}" for kind in ("read", "refused", "faults")))
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
