"""What a table's columns hold besides plain numbers, and what the user asks of each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from oocimpute._base.censored import ABOVE, BELOW
from oocimpute._base.errors import Either, SettingError
from oocimpute._read.batches.meanings import Meanings
from oocimpute._read.batches.options import column_keys, named_pairs
from oocimpute._read.detect.names import field_name, find_columns, no_column

_SIDES = {"below": BELOW, "above": ABOVE}


@dataclass
class Contents(Meanings):
    """The first three are as the user gave them. `place` finds their columns."""

    fill_cols: Any = None
    below: Any = None
    above: Any = None
    wanted: list[int] | None = None  # the columns to fill, if not all
    holes_beyond: dict[int, tuple[float, int]] = field(default_factory=dict)  # a limit, and a side

    def __post_init__(self) -> None:
        if self.fill_cols is not None:
            self.fill_cols = column_keys("fill_cols", self.fill_cols)
        self.below, self.above = (_limits(name, getattr(self, name)) for name in _SIDES)

    def place(self, names: list[str] | None, width: int, data: Sequence[int], where: str) -> None:
        cols = {at: col for col, at in enumerate(data)}

        def named(keyword: str, key: Any) -> list[int]:
            if not (found := find_columns(key, names, width)):
                raise no_column(key, names, width, keyword, where)
            own = [cols[at] for at in found if at in cols]
            if not own or (keyword in _SIDES and self.categories.keys() & own):
                kind = "numbers" if keyword in _SIDES else "numbers or categories"
                problem = f"{where}: {field_name(names, found[0])} is not a column of {kind}"
                raise SettingError(problem, f"leave it out of ${keyword}")
            return own

        if self.fill_cols is not None:
            self.wanted = sorted({col for key in self.fill_cols for col in named("fill_cols", key)})
        for keyword, side in _SIDES.items():
            for key, limit in getattr(self, keyword).items():
                for col in named(keyword, key):
                    if self.holes_beyond.setdefault(col, (limit, side))[1] != side:
                        problem = f"the holes of {key!r} cannot be both below and above a limit"
                        raise SettingError(problem, "write each as a cell such as <0.5 or >90")


def _limits(keyword: str, given: Any) -> dict[Any, float]:
    try:
        pairs = named_pairs(given)
        limits = {key if isinstance(key, int) else str(key): float(one) for key, one in pairs}
    except (TypeError, ValueError):
        limits = {"": math.nan}
    if not all(abs(limit) < float(np.finfo(np.float32).max) for limit in limits.values()):
        example = Either(f"{keyword}={{'lead': 0.5}}", f"--{keyword} lead=0.5")
        problem = f"{given!r:.80} does not give each column one finite limit"
        raise SettingError(problem, "write them as in $example", example=example)
    return limits
