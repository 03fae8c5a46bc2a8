"""Seeded inputs for the memory drill. Each is a function of a path to write and a scale."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

# Users, items and entries.
RATINGS = {
    "tall": (1_500_000, 100, 3_000_000),
    "wide": (250_000, 120_000, 1_000_000),
    "text": (700_000, 3000, 1_200_000),
}
TABLES = {"tall": (300_000, 15), "wide": (10, 300_000), "text": (30_000, 30)}
ARRAY = (60_000, 200)


def ratings(path: Path, shape: str, scale: float) -> None:
    """In "text", the users' ids are of some 90 characters."""
    users, items, entries = RATINGS[shape]
    random = np.random.default_rng(0)
    cells = random.choice(round(users * scale) * items, round(entries * scale), replace=False)
    rows, cols = np.divmod(cells, items)
    stars = 3 + np.sin(rows) * np.cos(cols) + random.normal(size=len(rows)) / 2
    ids = _text(rows, 90) if shape == "text" else rows
    pyarrow.csv.write_csv(pa.table({"user": ids, "item": cols, "rating": stars.round(1)}), path)


def features(path: Path, shape: str, scale: float) -> None:
    """For the "wide" ratings: many more ids than they have, many columns, or long text."""
    random = np.random.default_rng(1)
    height = round({"tall": 1_000_000, "wide": 60_000, "text": 100_000}[shape] * scale)
    columns = {"item": np.arange(height), "price": random.lognormal(size=height).round(2)}
    if shape == "wide":
        columns |= {f"x{at}": random.normal(size=height).round(2) for at in range(100)}
    else:
        tags = [_text(random.zipf(1.5, height) % 2000, 8) for _ in range(3)]
        columns["tags"] = pc.binary_join_element_wise(*tags, "|")
    if shape == "text":
        columns["description"] = _text(np.arange(height), 800)
    pyarrow.csv.write_csv(pa.table(columns), path)


def table(path: Path, shape: str, scale: float) -> None:
    """With labelled rows. "text" has long labels, and a column of long comments."""
    cells = _holed(*TABLES[shape], scale)
    labels = _text(np.arange(len(cells)), 200 if shape == "text" else 10).to_pylist()
    comment = ["comment"] * (shape == "text")
    with path.open("w") as file:
        print("id", *(f"c{at}" for at in range(cells.shape[1])), *comment, sep=",", file=file)
        for label, row in zip(labels, cells.round(3).tolist(), strict=True):
            line = ",".join([label, *map(str, row), *(label * 10 for _ in comment)])
            print(line.replace("nan", ""), file=file)


def array(path: Path, shape: str, scale: float) -> None:
    """In the format that `shape` names."""
    import zarr

    cells = _holed(*ARRAY, scale).astype(np.float32)
    if shape == "npy":
        np.save(path, cells)
    elif shape == "zarr":
        zarr.create_array(path, data=cells, chunks=(5000, cells.shape[1]), fill_value=np.nan)
    else:
        columns = {f"c{at}": pa.array(x, mask=np.isnan(x)) for at, x in enumerate(cells.T)}
        pyarrow.parquet.write_table(pa.table(columns), path)


def _holed(height: int, width: int, scale: float) -> np.ndarray:
    """Of rank 3 under noise, with a fifth of the cells missing. The longer side is scaled."""
    height, width = (round(x * scale) if x == max(height, width) else x for x in (height, width))
    random = np.random.default_rng(2)
    cells = random.normal(size=(height, 3)) @ random.normal(size=(3, width))
    cells += random.normal(size=cells.shape) / 2
    cells[random.random(cells.shape) < 0.2] = np.nan
    return cells


def _text(numbers: np.ndarray, length: int) -> pa.Array:
    return pc.utf8_lpad(pa.array(numbers).cast(pa.string()), length, "u")
